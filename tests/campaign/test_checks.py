"""Several checks, and options, in one campaign."""

import csv
import itertools

import pytest
from scipy import stats
from typer.testing import CliRunner

import pfgp_hpc
from pfgp_hpc.cli import app
from pfgp_hpc.errors import InputError, PfgpError

normal = stats.norm()
INPUTS = {"x": normal, "y": normal}
RARE = {"name": "rare", "above": 3, "target": 3e-3}
COMMON = {"name": "common", "above": 1.5, "target_index": 2}
TRUTHS = {"rare": normal.sf(3), "common": normal.sf(1.5)}
GAINS = {"none": 0.0, "recoat": 0.3, "plate": 1.0}


def margins(x, y):
    return {"rare": 0.6 * x + 0.8 * y, "common": 0.8 * x - 0.6 * y}


def checked(*checks, model=margins, inputs=INPUTS, tables=None, **keywords):
    settings = {"checks": list(checks), "sampling": {"batch": 8}, "model": {"outputs": [*TRUTHS]}}
    return pfgp_hpc.estimate(model, inputs, settings=settings | (tables or {}), **keywords)


def holds(found, truth):
    return found.lower <= truth <= found.upper


@pytest.mark.parametrize("method", ["surrogate", "monte-carlo"])
def test_each_check_has_its_own_verdict_and_the_worst_is_the_headline(method):
    result = checked(RARE, COMMON, tables={"sampling": {"method": method}})
    assert [(each.name, each.verdict) for each in result.checks] == [
        ("rare", "meets"),
        ("common", "exceeds"),
    ]
    assert [each.target for each in result.checks] == pytest.approx([3e-3, normal.sf(2)])
    assert all(holds(each, TRUTHS[each.name]) for each in result.checks)
    assert (result.verdict, result.estimate) == ("exceeds", result.checks[1].estimate)
    assert "Exceeded: 'common'. Met: 'rare'." in " ".join(str(result).split())


def test_the_worst_check_is_not_the_most_probable_and_new_targets_reuse_the_runs(tmp_path):
    before = checked(RARE, COMMON, path=tmp_path / "checks.h5")
    lax = {"name": "common", "above": 1.5}
    result = checked(RARE, lax, tables={"stop": {"target": 0.5}}, path=tmp_path / "checks.h5")
    assert result.verdict == "meets" and holds(result, TRUTHS["rare"])
    assert result.checks[1].target == 0.5
    assert (result.inputs[: before.evaluations] == before.inputs).all()


def test_one_check_on_its_target_leaves_the_design_undecided():
    result = checked(RARE | {"target": TRUTHS["rare"]}, COMMON | {"target_index": 1})
    assert [each.verdict for each in result.checks] == [None, "meets"]
    assert (result.verdict, result.stop_reason) == (None, "tolerance")
    assert result.upper - result.lower <= 0.2 * result.estimate


def test_a_check_may_be_a_system_and_an_audit_tests_each():
    parts = [{"output": "rare", "above": 1}, {"output": "common", "above": 1}]
    result = checked({"name": "both", "all": parts}, {"name": "rare", "above": 2.5})
    both, rare = result.checks
    assert holds(both, normal.sf(1) ** 2) and holds(rare, normal.sf(2.5))
    assert all(holds(each, normal.sf(1)) for each in both.conditions) and len(both.conditions) == 2
    assert result.audit(300).agrees


def test_checks_on_few_discrete_cases_are_summed_exactly():
    die = {"distribution": "discrete", "values": [1, 2, 3, 4]}
    checks = {"name": "sum", "above": 6.5}, {"name": "product", "below": 2.5}
    result = checked(
        *checks,
        model=lambda a, b: {"sum": a + b, "product": a * b},
        inputs={"a": die, "b": die},
        tables={"model": {"outputs": ["sum", "product"]}},
    )
    cases = list(itertools.product([1, 2, 3, 4], repeat=2))
    beyond = [a + b - 6.5 for a, b in cases if a + b > 6.5]
    assert [each.estimate for each in result.checks] == pytest.approx([3 / 16, 3 / 16])
    assert result.checks[0].mean_excess.estimate == pytest.approx(sum(beyond) / len(beyond))


@pytest.mark.parametrize(
    ("checks", "tables", "words"),
    [
        ([RARE, RARE], {}, "rare"),
        ([RARE, COMMON | {"name": "sag"}], {}, r"checks\[1\] does not say which output"),
        ([{"above": 1}], {}, "each check needs a name"),
        ([RARE | {"target_index": 3}], {}, "not both"),
        ([RARE], {"failure": {"above": 1}}, "checks"),
        ([{"name": f"c{k}", "output": 0, "above": k} for k in range(21)], {}, "20"),
    ],
)
def test_checks_that_make_no_sense_are_refused_before_any_run(checks, tables, words):
    with pytest.raises(InputError, match=words):
        checked(*checks, model=lambda x: pytest.fail("ran"), tables=tables)


def repaired(x, y, repair):
    return 0.6 * x + 0.8 * y - GAINS[repair]


def compared(options, tables, **keywords):
    inputs, settings = INPUTS | {"repair": {"options": options}}, {"stop": {"target": 0.005}}
    return pfgp_hpc.estimate(repaired, inputs, above=2, settings=settings | tables, **keywords)


def test_options_are_compared_and_the_headline_is_the_first_ones(tmp_path):
    path, curve = tmp_path / "options.h5", {"curve": {"over": "repair"}}
    alone = compared(["none", "recoat"], {}, path=path)
    assert set(alone.inputs[:, 2]) == {"none"} and holds(alone, normal.sf(2))
    compared(["none", "recoat"], curve, path=path)
    result = compared(list(GAINS), curve, path=path)
    assert (result.inputs[: alone.evaluations] == alone.inputs).all()
    assert holds(result, normal.sf(2)) and result.verdict == "exceeds"
    assert [point.value for point in result.curve] == list(GAINS)
    assert [point.verdict for point in result.curve] == ["exceeds", "exceeds", "meets"]
    for point in result.curve:
        assert holds(point, truth := normal.sf(2 + GAINS[point.value]))
        assert holds(point.ratio, truth / normal.sf(2))
        assert point.reliability_index == pytest.approx(normal.isf(point.estimate))

    table = tmp_path / "runs.csv"
    done = CliRunner().invoke(app, ["export", str(path), str(table)])
    assert done.exit_code == 0 and "no sample" in " ".join(done.output.split())
    with table.open(encoding="utf-8-sig") as file:
        assert [row["repair"] for row in csv.DictReader(file)] == list(result.inputs[:, 2])
    with pytest.raises(InputError, match="repair"):
        compared(["plate", "none", "recoat"], curve, path=path)


def test_an_option_that_always_crashes_ends_the_campaign_and_is_named(tmp_path):
    path, curve = tmp_path / "options.h5", {"curve": {"over": "repair"}}
    with pytest.raises(PfgpError, match=r"Every simulation with repair = .?Plate.? crashed"):
        compared(["none", "Plate"], curve, path=path)
    assert pfgp_hpc.load(path).failed <= 12


def test_a_curve_never_mixes_checks(tmp_path):
    def model(x, y, shift):
        return {"rare": x + shift, "common": y - shift}

    checks = ({"name": name, "above": 2, "target": 0.05} for name in TRUTHS)
    path, table = tmp_path / "curve.h5", tmp_path / "curve.csv"
    tables, inputs = {"curve": {"over": "shift"}}, INPUTS | {"shift": {"options": [1, -1]}}
    result = checked(*checks, model=model, inputs=inputs, tables=tables, path=path)
    assert [(each.check, each.verdict) for each in result.curve] == [("rare", "exceeds")] * 2
    assert holds(result.curve[1].ratio, normal.sf(3) / normal.sf(1))
    assert CliRunner().invoke(app, ["export", str(path), str(table), "--curve"]).exit_code == 0
    rows = [(r["check"], r["verdict"]) for r in csv.DictReader(table.read_text().splitlines())]
    assert rows == list(
        zip(["rare"] * 2 + ["common"] * 2, ["exceeds", "meets", "meets", "exceeds"], strict=True)
    )
