"""The page as headless Chromium shows it."""

import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import pfgp_hpc
from pfgp_hpc.cli import app
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import load_job
from pfgp_hpc.report.page import write_report
from pfgp_hpc.report.summary import summarise
from pfgp_hpc.store import Store, read_record

JOBS = Path(__file__).parents[2] / "jobs"
DRIVERS = ["convergence", "sensitivity", "failing-inputs", "threshold"]
normal = stats.norm()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.h5"


def report(path, **options):
    return write_report(read_record(path), path.with_suffix(".html"), **options)


def told(path, model, inputs, points, **keywords):
    campaign = pfgp_hpc.Campaign(inputs, path=path, **keywords)
    campaign.tell(points, model(points))
    campaign.result()


def drawn_text(page, figure):
    return page.locator(f"#figure-{figure} svg text").all_text_contents()


def test_one_input_run_audited_and_reported_by_the_commands(show, path, tmp_path):
    folder = tmp_path / "new" / "figures"
    for command in (
        ["run", JOBS / "sine.toml", "--output", path, "--workers", 2, "--set", "sampling.seed=3"],
        ["audit", path, "--evaluations", 20],
        ["report", path, "--figures", folder],
    ):
        result = CliRunner().invoke(app, [str(word) for word in command], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert str(path.with_suffix(".html")) in result.output
    names = ["convergence", "failing-inputs", "threshold", "iterations", "predictions", "audit"]
    page, record = show(path.with_suffix(".html"), [*names, "timeline"]), read_record(path)

    summary, top = summarise(record), page.inner_text(".headline")
    assert summary.headline in top and summary.why in top and "reliability index" in top
    assert summary.audit.sentence.replace("`", "") in page.inner_text("#audit")
    assert {"Std", "threshold", "run next"} <= set(drawn_text(page, "iterations"))
    assert {"audit", "restart"} <= set(drawn_text(page, "timeline"))
    assert f"numpy {np.__version__}" in page.inner_text("#job")
    repeated = tomllib.loads(page.inner_text("#job-file")) | tomllib.loads(
        page.inner_text("#settings")
    )
    assert repeated == record.job.settings | {"model": {"name": "sine", "command": "(hidden)"}}
    assert {file.stem for file in folder.iterdir()} == {*names, "timeline"}
    assert all(file.read_bytes().startswith(b"\x89PNG") for file in folder.iterdir())


def test_users_text_stays_text_in_two_inputs_with_a_constant_and_crashed_runs(show, path, tmp_path):
    first, second, output = "<b>a</b> $x^$", "../_&amp; {{ 7*7 }}", r"</svg>$\bad$"
    title, reason = "</title><script>alert(1)</script>", "<img src=x> diverged\x1b[0m"

    def model(x):
        if x[0] > 1.2:
            raise RuntimeError(reason)
        return x[1] * (x[0] - x[2])

    inputs = {first: {"distribution": normal, "unit": "$/$"}, "gravity": 9.81, second: normal}
    settings = {"title": title, "failure": {"name": output}, "model": {"retries": 0}}
    result = pfgp_hpc.estimate(
        model, inputs, above=10, path=path, max_evaluations=20, settings=settings
    )
    with matplotlib.rc_context({"text.usetex": True}):  # as a user's matplotlibrc may say
        file = report(path, figures=tmp_path / "figures", formats=["pdf"])
    names = [*DRIVERS, "iterations", "predictions", "timeline"]
    page = show(file, names)

    assert page.title() == page.inner_text("h1") == title
    assert page.locator("b, img").count() == 0
    assert {f"{first} ($/$)", second, "crashed"} <= set(drawn_text(page, "iterations"))
    assert f"Threshold on {output}" in drawn_text(page, "threshold")
    assert "gravity" not in drawn_text(page, "sensitivity")
    assert "gravity" in page.inner_text("#basis")
    assert "<img src=x> diverged" in page.inner_text("#crashed-runs")
    assert page.inner_text("#crashed-runs strong").startswith(str(result.failed))
    assert page.locator("header .warning").count() == len(result.warnings) > 0
    assert tomllib.loads(page.inner_text("#settings")) == read_record(path).job.settings
    saved = list((tmp_path / "figures").iterdir())
    assert {each.name for each in saved} == {f"{name}.pdf" for name in names}
    assert all(each.read_bytes().startswith(b"%PDF") for each in saved)


@pytest.mark.slow
def test_an_output_with_a_crease_a_plateau_and_a_sentinel_is_drawn_in_its_own_units(show, path):
    def model(x):
        worst = np.maximum(x[:, 0], -2 * x[:, 1]).clip(-0.5)
        return np.where(x[:, 0] > 2.8, 1e30, worst)

    told(path, model, [normal] * 2, 1.6 * np.random.default_rng(0).normal(size=(90, 2)), above=2)
    page = show(report(path), [*DRIVERS, "iterations", "predictions"])
    assert "sentinel on the failing side" in page.inner_text("header")
    for figure in ("threshold", "iterations", "predictions"):
        assert not any("30" in text for text in drawn_text(page, figure)), figure


@pytest.mark.slow
def test_ten_inputs_and_a_rare_event_are_shown_along_those_that_matter(show, path):
    slopes = np.array([0, 0.1, 0, 0, 0.5, 0, 0, 0.8, 0, -0.3])
    points = 3 * np.random.default_rng(0).standard_normal((64, 10))
    told(path, lambda x: x @ slopes, [normal] * 10, points, above=5)
    page = show(report(path), [*DRIVERS, "profiles", "slices", "simulations", "predictions"])

    def named(figure):
        return [text for text in drawn_text(page, figure) if text.startswith("x")]

    assert named("sensitivity")[:4] == named("profiles") == ["x8", "x5", "x10", "x2"]
    assert set(named("slices")) == {"x8", "x5", "x10"}
    name, median, likeliest, _ = page.locator("#likeliest tr").nth(1).inner_text().split("\t")
    assert (name, median) == ("x8", "0")
    assert float(likeliest) == pytest.approx(5 * 0.8 / (slopes @ slopes), abs=0.02)


def test_a_system_shows_each_condition(show, path):
    conditions = [{"name": "sag", "output": 0, "above": 2}]
    conditions += [{"name": "sway", "output": 1, "below": -2}]
    points = 2 * np.random.default_rng(0).standard_normal((24, 2))
    told(path, lambda x: x, [normal] * 2, points, settings={"failure": {"any": conditions}})
    page = show(report(path), [*DRIVERS, "iterations", "conditions", "predictions"])
    assert {"Mean of sag", "Mean of sway"} <= set(drawn_text(page, "conditions"))
    assert "sway is below -2:" in page.inner_text("header")
    assert "Region 2" in page.inner_text("#likeliest")


def test_a_model_that_is_never_near_failure_gets_a_bound_and_no_ranking(show, path):
    points = np.linspace(0.02, 0.98, 16)[:, None]
    told(path, lambda x: np.ones(len(x)), [stats.uniform()], points, above=5)
    page = show(report(path), ["convergence", "threshold", "iterations", "predictions"])
    assert "at most" in page.inner_text(".headline")
    assert "Too few cases of failure" in page.inner_text("#drivers")


def test_thousands_of_direct_runs_need_no_torch(show, path):
    inputs = {"wide": stats.lognorm(2), "wild": stats.cauchy()}
    settings = {"sampling": {"method": "monte-carlo", "initial": 3200}}
    pfgp_hpc.estimate(lambda x: abs(x[1]), inputs, above=3, workers=8, path=path, settings=settings)
    script = (
        "import sys, pathlib, pfgp_hpc.store as s, pfgp_hpc.report.page as p;"
        "f = pathlib.Path(sys.argv[1]); p.write_report(s.read_record(f), f.with_suffix('.html'));"
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
    page = show(path.with_suffix(".html"), [*DRIVERS, "simulations", "timeline"])
    ranked = [text for text in drawn_text(page, "sensitivity") if text in inputs]
    assert ranked == ["wild", "wide"]
    assert "Busy share" in drawn_text(page, "timeline")


def test_a_running_campaign_with_no_results_yet(show, path):
    with Store.open(path, load_job(JOBS / "tsunami.toml")) as store:
        store.propose([[0.0, 0.0]], "initial")
        page = show(report(path), [])
    assert "no estimate yet" in page.inner_text(".headline")
    assert "still running" in page.inner_text(".headline")
    assert [*tomllib.loads(page.inner_text("#settings"))] == ["model"]


def test_a_campaign_in_which_every_run_crashed(show, path):
    points = np.random.default_rng(0).standard_normal((5, 2))
    told(path, lambda x: np.full(len(x), np.nan), [normal] * 2, points, above=1)
    page = show(report(path), ["simulations"])
    assert page.locator("#crashed-runs td:first-child").all_inner_texts() == list("01234")


def test_a_page_that_cannot_be_written_is_refused_and_harms_nothing(path, tmp_path):
    pfgp_hpc.Campaign([normal], above=1, path=path)
    record, before, page = read_record(path), path.read_bytes(), tmp_path / "page.html"
    (job := tmp_path / "job.toml").write_text("title = 'mine'")
    for output, options, words in (
        (path, {}, "would overwrite"),
        (path, {"force": True}, "would overwrite"),
        (job, {}, "did not write it"),
        (tmp_path, {}, "is a folder"),
        (path / "page.html", {}, "Cannot write"),
        (tmp_path / ("long" * 99), {}, "name too long"),
        (page, {"figures": tmp_path / ("long" * 99)}, "name too long"),
        (page, {"figures": path}, "Name a folder"),
        (page, {"formats": ["gif"]}, "one of png, pdf"),
    ):
        with pytest.raises(InputError, match=words):
            write_report(record, output, **options)
    assert path.read_bytes() == before
    assert not page.exists()


@pytest.mark.slow
def test_cheaper_levels_show_their_cost_and_how_well_they_follow(path, show):
    def model(x):
        return x[0] + np.sin(2 * x[1])

    levels = [
        {"function": lambda x: 0.8 * model(x) + 0.1 * x[1], "cost": 0.1},
        {"function": lambda x: np.sin(1e6 * x[0]), "cost": 0.05},
    ]
    settings = {"model": {"cheaper": levels}, "sampling": {"batch": 8}}
    result = pfgp_hpc.estimate(model, [normal] * 2, above=1.5, settings=settings, path=path)
    page = show(report(path), [*DRIVERS, "iterations", "levels-1", "predictions", "timeline"])
    rows = [row.split("\t") for row in page.locator("#levels tr").all_inner_texts()]
    runs = result.cheaper[0].evaluations
    assert rows[2][1:6] == ["It guides the surrogate", str(runs), "0", "0.1", f"{runs / 10:.1f}"]
    assert float(rows[2][6]) > 0.9 > abs(float(rows[3][6])) and "without it" in rows[3][1]


def table_of(page, section):
    return [row.inner_text().split("\t") for row in page.locator(f"#{section} tr").all()]


@pytest.mark.slow
def test_the_tsunami_hazard_curve_stands_at_the_top_and_holds_direct_runs(show, path):
    job = [JOBS / "tsunami-hazard.toml", "--set", "stop.rel_tol=0.4", "--set", "stop.target=0.02"]
    for command in (["run", *job, "--output", path, "--workers", 2], ["report", path]):
        result = CliRunner().invoke(app, [str(word) for word in command], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    names = ["curve", *DRIVERS, "iterations", "predictions", "timeline"]
    page, found = show(path.with_suffix(".html"), names), pfgp_hpc.load(path)

    assert "does NOT meet its target" in page.inner_text("header #verdict")
    assert "The probability is 0.1 at threshold = " in page.inner_text("header #crossing")
    assert found.crossing.lower < 5.097 < found.crossing.upper
    assert page.locator("main h2").all_inner_texts()[:3] == [
        "Basis",
        "Hazard curve",
        "Design points",
    ]
    assert {"crossing", "target"} <= set(drawn_text(page, "curve"))
    assert "by itself" in page.inner_text("#figure-curve figcaption")
    # From `python -m benchmarks.tsunami_reference`.
    direct = {"2": 0.4315, "3": 0.2980, "4": 0.1877, "5": 0.1062, "6": 0.0533}
    rows = table_of(page, "curve")[1:]
    assert [row[0] for row in rows] == list(direct)
    for value, _, _, interval, *_ in rows:
        lower, upper = map(float, interval.split(" to "))
        assert lower <= direct[value] <= upper


@pytest.mark.slow
def test_a_curve_over_a_constant_leaves_the_rest_of_the_page_about_its_own_value(show, path):
    name = "<i>t</i>"
    inputs = {"x": normal, name: {"value": 2, "unit": "mm"}, "y": stats.norm(0, 2)}
    settings = {"curve": {"over": name, "values": [0.1, 5]}, "stop": {"target_index": 0.5}}
    pfgp_hpc.estimate(lambda x: x[0] - x[1] - x[2], inputs, above=0, path=path, settings=settings)
    page = show(report(path), ["curve", *DRIVERS, "iterations", "predictions", "timeline"])

    assert page.inner_text("#verdict").startswith("The design meets its target")
    assert f"{name} (mm)" in drawn_text(page, "curve") and page.locator("i").count() == 0
    assert "<i>t</i> is 2." in page.inner_text("#scope")
    changes = {row[0]: [*map(float, row[1:4])] for row in table_of(page, "change")[1:]}
    assert changes == {
        "y": pytest.approx([2 / 5**0.5, 5**-0.5, -4 / 5**1.5], rel=0.05),
        "x": pytest.approx([-(5**-0.5), -(5**-0.5), -2 / 5**1.5], rel=0.05),
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", ["surrogate", "monte-carlo"])
def test_a_curve_given_a_correlated_input_is_reported(show, path, method):
    settings = {
        "correlation": {"kind": "normal", "pairs": [["x1", "x2", 0.8]]},
        "curve": {"over": "x2", "values": [0.5, 2]},
        "sampling": {"method": method},
    }
    pfgp_hpc.estimate(lambda x: x[0], [normal] * 2, above=1, path=path, settings=settings)
    rest = ["iterations", "predictions"] if method == "surrogate" else ["simulations"]
    page = show(report(path), ["dependence", "curve", *DRIVERS, *rest, "timeline"])
    assert "given each value" in page.inner_text("#curve")
    assert table_of(page, "likeliest")[1][0] == "x1"
    assert float(table_of(page, "likeliest")[1][2]) == pytest.approx(1, abs=0.1)


def test_a_stochastic_model_has_its_chance_of_failure_across_the_inputs(show, path):
    def model(load, size, idle, seed):
        return load - size + 0.5 * np.random.default_rng(seed).normal()

    inputs, settings = dict.fromkeys(["idle", "load", "size"], normal), {"model": {"seed": "seed"}}
    result = pfgp_hpc.estimate(model, inputs, above=3, rel_tol=0.25, path=path, settings=settings)
    result.audit(100)
    names = ["convergence", "sensitivity", "failing-inputs", "chance-profiles", "chance-map"]
    page = show(result.report(), [*names, "simulations", "audit", "timeline"])
    assert "of the risk comes from that randomness" in page.inner_text("header")
    assert {"load", "size"} <= set(drawn_text(page, "chance-map")) and "idle" not in drawn_text(
        page, "chance-map"
    )
