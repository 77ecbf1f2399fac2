"""A solver that gives up, overflows or scales its numbers, and still exits 0."""

import math
import random

import numpy as np
import pytest
import tomli_w
from files.samples import outcome, plain_job
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from workers.support import PFGP, succeed

import pfgp_hpc
from pfgp_hpc.campaign.short_runs import ShortRuns
from pfgp_hpc.coupling.deck import Deck
from pfgp_hpc.coupling.readers import make_readers
from pfgp_hpc.report.page import write_report
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.tables import export_runs, read_runs
from pfgp_hpc.text import decode
from pfgp_hpc.workers.outcome import RunCrashed
from pfgp_hpc.workers.pool import Outcome


def found(option, text):
    reads, labels = ([], [option[8:]]) if option.startswith("--label") else ([option], [])
    return make_readers(reads, labels, None)[0].from_text(text, Deck([]))


def judged(option, texts, order=None, path=None):
    """The record's runs once all results are in. Half are stored by a later driver."""
    order = order or range(len(texts))
    with Store.open(path, plain_job()) as store:
        store.propose([[k, 0] for k in range(len(texts))], "initial")
        judge = ShortRuns(store.record)
        for turn, row in enumerate(order):
            judge = ShortRuns(store.record) if turn == len(texts) // 2 else judge
            read = found(option, texts[row])
            shapes = {"u": read.shape} if read.shape else {}
            new, overturned = judge.judge(
                [Outcome(**vars(outcome(row, read.values)) | {"shapes": shapes})]
            )
            store.finish([*new, *overturned], anew=bool(overturned))
    return (read_record(path) if path else store.record).evaluations


def history(times, line="{t:g} {u:g}"):
    return "".join(
        line.format(k=k + 1, t=t, u=t * math.sin(3 * t)) + "\n" for k, t in enumerate(times)
    )


def fixed(steps, line="{t:g} {u:g}"):
    return history(0.05 * np.arange(1, steps + 1), line)


def adaptive(seed, end, line="{t:g} {u:g}", *, overshoots=False):
    times = np.cumsum(np.random.default_rng(seed).uniform(0.05, 0.1, 400))
    times = times[: np.searchsorted(times, end) + 1]
    return history(times if overshoots else times.clip(max=end), line)


def iterations(count, line):
    return "".join(line.format(k=k + 1, u=7 + 0.01**k) + "\n" for k in range(count))


COLUMN, TIMED = "u column=2 take=absmax", "step {k} time {t:g} iter 3 u = {u:g}"
LOG = "Time = {t:g}\nNo Iterations 3\nu = {u:g}\nCPU time = {k} s"
NUMBERED = "1 {k} 3 {t:g} {u:g}"
# The reader, a whole result for each seed, and a stump.
STUMPS = {
    "a table": (COLUMN, lambda k: fixed(200), fixed(60)),
    "its last row": (COLUMN, lambda k: fixed(200), fixed(199)),
    "no times": ("u column=1 take=max", lambda k: fixed(50, "{u:g}"), fixed(20, "{u:g}")),
    "adaptive steps": (COLUMN, lambda k: adaptive(k, 10), adaptive(0, 9.5)),
    "a step past the end": (COLUMN, lambda k: adaptive(k, 10, overshoots=True), adaptive(0, 3)),
    "a log": ("u label=u take=max", lambda k: adaptive(k, 10, TIMED), adaptive(0, 3, TIMED)),
    "times above": ("u label=u take=max", lambda k: adaptive(k, 10, LOG), adaptive(0, 3, LOG)),
    "one value below": (
        "u label=peak",
        lambda k: adaptive(k, 10, "t = {t:g}") + "peak = 5",
        adaptive(0, 3, "t = {t:g}") + "peak = 2",
    ),
    "numbered steps": (
        "u column=5 take=max",
        lambda k: adaptive(k, 10, NUMBERED),
        adaptive(0, 9, NUMBERED),
    ),
    "the last step": ("--label S", lambda k: "STEP 1 S 5.0\nSTEP 2 S 9.0", "STEP 1 S 5.5"),
    "a pattern": (r"u pattern='S +([0-9.]+)' take=last", lambda k: "S 5.0\nS 9.0", "S 5.5"),
    "a heading": ("--label peak", lambda k: f"Tank, peak = 100\npeak = {k}", "Tank, peak = 100"),
    "a summary": (
        "--label u",
        lambda k: iterations(3 + k % 4, "iter {k}: u = {u}") + "final: u = 7",
        iterations(9, "iter {k}: u = {u}"),
    ),
    "JSON": ("u json=u take=max", lambda k: f'{{"u": [1, {k}, 2]}}', '{"u": [1, 0]}'),
    "a unit": ("u label=f", lambda k: f"f = 95{k} Hz", "f = 1.2 kHz"),
}


@pytest.mark.parametrize(("option", "whole", "stump"), STUMPS.values(), ids=STUMPS)
@given(st.randoms(use_true_random=False), st.integers(1, 4))
@settings(max_examples=4)
def test_a_stump_is_a_crash_in_any_order(option, whole, stump, chance, stumps):
    texts = [stump] * stumps + [*map(whole, range(9))]
    for order in (None, chance.sample(range(len(texts)), len(texts))):
        runs = judged(option, texts, order)
        assert runs.crashed.tolist() == [True] * stumps + [False] * 9
        assert np.isnan(runs.output[:stumps]).all()
    lines = [repr(" ".join(line.split())) for line in stump.splitlines()[-4:]]
    assert "json" in option or any(line in runs.reason[0] for line in lines)


WHOLE = {
    "adaptive steps": (COLUMN, lambda k: adaptive(k, 10)),
    "steps past the end": (COLUMN, lambda k: adaptive(k, 10, overshoots=True)),
    "an event": (COLUMN, lambda k: adaptive(k, random.Random(k).gauss(5, 0.3))),
    "an event in a log": ("u label=u take=max", lambda k: adaptive(k, 5 + k % 7, LOG)),
    "an event between coarse steps": (
        COLUMN,
        lambda k: fixed(round(random.Random(k).gauss(30, 1))),
    ),
    "named iterations": ("--label u", lambda k: iterations(1 + min(k, 2), "iter {k} u = {u}")),
    "converged values": ("u column=2 take=last", lambda k: iterations(4 + min(k, 2), "{k} {u}")),
    "the worst node": ("--label u", lambda k: f"node {min(k, 2) + 7}: u = {k}"),
    "a remark": ("--label u", lambda k: f"u = {k} ok" if k else "NOTE: u = 9 exceeded"),
    "early=ok": (f"{COLUMN} early=ok", lambda k: fixed(200 if k else 60)),
}


@pytest.mark.parametrize(("option", "result"), WHOLE.values(), ids=WHOLE)
def test_results_that_differ_for_good_reasons_pass(option, result):
    texts = [*map(result, range(40))]
    runs = judged(option, texts)
    assert runs.output[:, 0].tolist() == [found(option, text).values[0] for text in texts]


def test_runs_that_only_seemed_short_get_their_answers_back_and_the_file_keeps_the_shapes(tmp_path):
    texts = [fixed(steps) for steps in (50, 50, 50, 30, 70, 20, 90, 40)]
    assert judged(COLUMN, texts[:4]).crashed[3]
    runs = judged(COLUMN, texts, path=tmp_path / "a.h5")
    assert runs.output[:, 0].tolist() == [found(COLUMN, text).values[0] for text in texts]
    assert all(runs.shapes) and not any(runs.reason)


@pytest.mark.parametrize("lost", ["*******", " NaN", " -Infinity"])
@pytest.mark.parametrize(
    "option", ["s pattern='STRESS +([0-9.]+)' take=last", "s pattern='STRESS +([0-9.]+)' take=max"]
)
def test_a_line_whose_number_is_lost_is_not_passed_over(option, lost):
    with pytest.raises(RunCrashed, match=r"STEP 2 STRESS.*is lost"):
        found(option, f"STEP 1 STRESS 55.0\nSTEP 2 STRESS{lost}\n")


def test_an_overflow_matters_only_where_its_number_would():
    text = "**** STRESS ****\nSTEP 1 STRESS ****\nSTEP 2 STRESS 5.0\nSTEP 3 STRESS 6.0"
    assert found("s label=STRESS take=last", text).values == [6]
    with pytest.raises(RunCrashed, match="is lost"):
        found("s label=STRESS take=max", text)


@pytest.mark.parametrize(
    "number", ["3.3m", "2.5K", "4k7", "4R7", "10µ", "1Meg", "2.2uF", "5G", "1mV"]
)
@pytest.mark.parametrize("option", ["--label r", "u label=r", "u pattern='r = ([0-9.]+)'", None])
def test_a_number_with_a_factor_after_it_is_refused(option, number):
    with pytest.raises(RunCrashed, match=f"r = {number}.*may be a factor"):
        if option:
            found(option, f"r = {number}\n")
        make_readers([], [], None)[0].from_text(f"r = {number}\n", Deck([]))


@pytest.mark.parametrize("lost", ["1.#INF00", "-1.#IND00e+000", "1.#J"])
def test_an_overflow_as_windows_prints_it_is_not_one(lost):
    assert math.isnan(found("u label=u take=max", f"u = 5\nu = {lost}\n").values[0])


def test_a_garbled_minus_is_not_dropped():
    with pytest.raises(RunCrashed, match="minus sign is garbled"):
        found("u pattern='([0-9.]+)'", decode(b"\xff\n" + "u = \u22123.2".encode()))


@pytest.mark.parametrize("unit", [" m", "mm", "MPa", "kN", "V", "s", "Hz", "%", "kg", " K", "deg"])
def test_a_plain_unit_is_no_factor(unit):
    assert found("u label=r", f"r = 3.3{unit}").values == [3.3]
    assert found("u pattern='r = ([0-9.]+)m'", "r = 3.3m").values == [3.3]


SOLVER = """BEGIN {
    for (step = 1; step <= 200 && !(ARGV[1] > 1.9 && step > 60); step++)
        print step / 20, ARGV[1] / ARGV[2] * sin(3 * step / 20) * step / 200
}"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["batch", "async"])
def test_a_campaign_allows_for_the_runs_in_which_the_solver_gave_up(tmp_path, mode):
    def run(reader):
        command = ["pfgp", "serve", "--read", reader, "--", "awk", SOLVER, "{{a}}", "{{k}}"]
        (tmp_path / "job.toml").write_text(tomli_w.dumps(tables | {"model": {"command": command}}))
        succeed([PFGP, "run", "job.toml", "--workers", "2"], tmp_path)
        return pfgp_hpc.load(tmp_path / "job.h5")

    logs = {"a": (0, 0.3), "k": (0.7, 0.1)}
    inputs = [
        {"name": k, "distribution": "lognormal", "mu": m, "sigma": s} for k, (m, s) in logs.items()
    ]
    tables = {"inputs": inputs, "failure": {"above": 1}, "sampling": {"mode": mode}}
    tables["stop"] = {"max_evaluations": 60}
    result = run(COLUMN)
    assert np.isnan(result.outputs[:, 0]).tolist() == (result.inputs[:, 0] > 1.9).tolist()
    peak = np.abs(np.sin(3 * np.arange(201) / 20) * np.arange(201) / 200).max()
    assert result.lower < stats.norm(math.log(peak) - 0.7, 0.1**0.5).sf(0) < result.upper
    assert "ends at 3" in " ".join(str(result).split())
    assert run(f"{COLUMN} early=ok").failed == 0


def life(x):
    return math.inf if x[0] < 1 else 1e6 / (x[0] - 0.99) ** 2 * math.exp(0.2 * x[1])


@pytest.mark.slow
def test_an_infinite_life_is_an_answer_where_the_valid_range_admits_it(tmp_path):
    keywords = {"inputs": [stats.norm()] * 2, "below": 5e5, "path": tmp_path / "a.h5"}
    with pytest.raises(pfgp_hpc.PfgpError, match=r"is infinite.*valid_range"):
        pfgp_hpc.estimate(
            life, **keywords | {"path": None}, settings={"model": {"on_error": "abort"}}
        )
    admitted = {"model": {"valid_range": [0, math.inf]}}
    result = pfgp_hpc.estimate(life, settings=admitted, **keywords)
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    truth = np.average(stats.norm.sf(0.99 + np.sqrt(2 * np.exp(0.2 * scores))), weights=weights)
    assert (result.failed, result.stop_reason) == (0, "tolerance")
    assert np.isinf(result.outputs).any() and result.lower < truth < result.upper

    assert (
        read_record(keywords["path"]).job.failure.conditions[0].worst(result.outputs).max()
        == math.inf
    )

    edited = lambda x: life(x) + 0  # noqa: E731
    edited.__name__ = "life"
    assert pfgp_hpc.estimate(edited, settings=admitted, **keywords).estimate == result.estimate
    record = read_record(keywords["path"])
    write_report(record, tmp_path / "a.html")
    export_runs(record, tmp_path / "a.csv")
    assert np.array_equal(read_runs(tmp_path / "a.csv", record.job).output, result.outputs)

    told = pfgp_hpc.Campaign(keywords["inputs"], below=5e5, settings=admitted)
    told.tell([[0, 0], [1, 1]], [math.inf, -math.inf])
    assert told.result().failed == 1
