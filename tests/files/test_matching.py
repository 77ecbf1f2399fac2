"""Told and imported runs go to the right points, and come back exactly as they were given."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pfgp_hpc import Campaign, load
from pfgp_hpc.errors import InputError
from pfgp_hpc.store import Store, journal, read_record, snapshot
from pfgp_hpc.tables import read_runs

DIRECT = {
    "output": 0,
    "above": 0,
    "settings": {"sampling": {"method": "monte-carlo", "initial": 24}},
}
EXPONENTS = st.integers(-60, 60).map(lambda power: 10.0**power)
INPUT = st.one_of(
    st.builds(lambda s, scale: stats.lognorm(s, scale=scale), st.floats(0.01, 9), EXPONENTS),
    st.builds(lambda x, k: stats.norm(x * 10.0**k, x), EXPONENTS, st.integers(-3, 10)),
    st.builds(lambda x: stats.uniform(x, x), EXPONENTS),
    st.builds(lambda x: stats.cauchy(0, x), EXPONENTS),
)


def pairs(inputs, outputs):
    return sorted((a.tobytes(), b.tobytes()) for a, b in zip(inputs, outputs, strict=True))


def rounded(values, style):
    if style == "single precision":
        return values.astype("f4").astype(float)
    if style == "other units":
        return rounded(values / 25.4, "%.10g") * 25.4
    return np.char.mod(style, values).astype(float)


def import_table(path, points, outputs):
    record = read_record(path)
    titles = [*record.names, *(f"output_{k}" for k in range(outputs.shape[1]))]
    rows = [",".join(map(repr, row)) for row in np.hstack([points, outputs]).tolist()]
    path.with_suffix(".csv").write_text("\n".join([",".join(titles), *rows, ""]))
    with Store.open(path, None) as store:
        store.add_runs(read_runs(path.with_suffix(".csv"), record.job))


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.lists(INPUT, min_size=1, max_size=3), EXPONENTS, st.integers(0, 1000), st.booleans())
def test_runs_in_any_order_and_at_any_scale_come_back_as_given(
    tmp_path_factory, inputs, scale, seed, has_ties
):
    path, rng = tmp_path_factory.mktemp("told") / "a.h5", np.random.default_rng(seed)
    campaign = Campaign(inputs, path=path, seed=seed, **DIRECT)
    unasked = np.column_stack([each.rvs(8, random_state=rng) for each in inputs])
    points = np.vstack([campaign.ask(), unasked])
    outputs = scale * (1 + 1e-9 * rng.normal(size=(len(points), 2)) * (not has_ties))
    outputs[rng.random(len(points)) < 0.1] = np.nan
    # Some come twice, and by both ways.
    parts = np.array_split(rng.permutation(len(points)), 4)
    for turn, part in enumerate([*parts, parts[0], parts[1]]):
        if (turn + turn // 4 + seed) % 2:
            campaign.tell(points[part], outputs[part])
        else:
            import_table(path, points[part], outputs[part])
    result = load(path)
    assert result.pending == 0
    assert pairs(result.inputs, result.outputs) == pairs(points, outputs)


def test_an_input_that_spans_many_orders_of_magnitude():
    campaign = Campaign(
        [stats.lognorm(2.5)], above=11, max_evaluations=40, settings={"sampling": {"batch": 8}}
    )
    for _ in range(8):
        if len(points := campaign.ask()[::-1]):
            campaign.tell(points, np.log(points[:, 0]))
    result = campaign.result()
    assert (result.pending, len(result.inputs) >= 24) == (0, True)
    np.testing.assert_allclose(result.outputs, np.log(result.inputs), rtol=1e-15)


@pytest.mark.parametrize("style", ["%.9g", "%.6g", "%.8f", "single precision", "other units"])
def test_rounded_points_answer_their_own_and_are_kept_as_told(tmp_path, style):
    inputs = [stats.lognorm(2.5), stats.norm(210, 3), stats.uniform(-1, 2)]
    exact, told = Campaign(inputs, max_evaluations=60, **DIRECT), []
    while len(points := exact.ask()):
        campaign = Campaign(inputs, max_evaluations=60, path=tmp_path / "a.h5", **DIRECT)
        np.testing.assert_array_equal(campaign.ask(), points)
        told.append(rounded(points, style))
        exact.tell(points, points[:, 2])
        for each in (told[-1], points):
            campaign.tell(each[::-1], points[::-1, 2])
    result = campaign.result()
    np.testing.assert_array_equal(result.inputs, np.vstack(told))
    assert (result.evaluations, result.upper) == (60, exact.result().upper)


def test_a_run_that_could_be_either_of_two_is_refused_and_its_digits_settle_it(tmp_path):
    campaign = Campaign([stats.norm()], path=tmp_path / "a.h5", **DIRECT)
    with Store.open(tmp_path / "a.h5", None) as store:
        store.propose([[1.23456781], [1.23456784], [0.5]], "initial")
    with pytest.raises(InputError, match=r"\(1.2345678\) in tell could be .*1.23456781"):
        campaign.tell([[0.5], [1.2345678]], [1, 2])
    assert load(tmp_path / "a.h5").evaluations == 0
    campaign.tell([[1.23456784], [1.23456781]], [4, 1])
    assert read_record(tmp_path / "a.h5").evaluations.output[:2, 0].tolist() == [1, 4]


def test_a_round_number_does_not_answer_a_point_that_merely_rounds_to_it(tmp_path, caplog):
    campaign = Campaign([stats.norm(12, 2)], **DIRECT)
    point = campaign.ask()[0].round(1)
    campaign.tell(point, 1)
    assert len(campaign.ask()) == 24
    assert "the 24 points that the campaign waits for" in caplog.text


def test_a_masked_output_is_a_crash():
    campaign = Campaign([stats.norm()], **DIRECT)
    campaign.tell(campaign.ask()[:2], np.ma.array([1, -999], mask=[False, True]))
    np.testing.assert_array_equal(campaign.result().outputs, [[1], [np.nan]])


@pytest.mark.parametrize("method", ["monte-carlo", "qmc"])
def test_a_count_from_shuffled_runs_with_gaps_repeats_only_the_missing_ones(method):
    keys = {"above": 0.5, "max_evaluations": 64, "settings": {"sampling": {"method": method}}}
    whole, mended = (Campaign([stats.norm(), stats.uniform()], **keys) for _ in range(2))
    whole.tell(points := whole.ask(), points[:, 0])
    kept = np.random.default_rng(0).permutation(np.delete(points, [0, 3, 40], axis=0))
    mended.tell(kept, kept[:, 0])
    np.testing.assert_array_equal(missing := mended.ask(), points[[0, 3, 40]])
    mended.tell(missing, missing[:, 0])
    assert (mended.result().estimate, mended.result().upper) == (
        whole.result().estimate,
        whole.result().upper,
    )


def test_replicates_that_differ_only_in_their_last_digits_are_both_kept():
    campaign = Campaign([stats.norm()], **DIRECT)
    for output in (1e9 + 1, 1e9 + 2, 1e9 + 1):
        campaign.tell([0.5], output)
    assert campaign.result().outputs.tolist() == [[1e9 + 1], [1e9 + 2]]


def test_ask_and_tell_read_only_what_is_new(tmp_path, monkeypatch):
    monkeypatch.setattr("pfgp_hpc.store.file._SHORT_JOURNAL_BYTES", 0)
    one = Campaign([stats.norm()], path=tmp_path / "a.h5", **DIRECT)
    points = one.ask()
    one.tell(points[:20], np.ones((20, 1000)))
    other, lines, decode = (
        Campaign([stats.norm()], path=tmp_path / "a.h5", **DIRECT),
        [],
        journal.decode,
    )
    monkeypatch.setattr(snapshot, "load", None)
    monkeypatch.setattr(journal, "decode", lambda line: lines.append(line) or decode(line))
    for turn, point in enumerate(points[20:23]):
        (one, other)[turn % 2].tell(point, np.ones(1000))
    assert other.ask().tolist() == points[23:].tolist()
    assert sum(b'"changed"' in line for line in lines) == 3


def test_a_file_that_was_put_back_from_a_copy_is_read_anew(tmp_path):
    campaign = Campaign([stats.norm()], path=tmp_path / "a.h5", **DIRECT)
    points, copy = campaign.ask(), (tmp_path / "a.h5").read_bytes()
    campaign.tell(points[:5], np.ones(5))
    (tmp_path / "a.h5").write_bytes(copy)
    assert len(campaign.ask()) == 24
