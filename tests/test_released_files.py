"""A campaign file that a release has written must open, resume and report in every later one.

Never make a released file in data/ again. A new format version adds its own. Most are of
sample.toml, and those with longer names were run from Python, with the changes that they store.
"""

import json
import re
import shutil
import subprocess
import time
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from data.sample import layered, respond, roof, slopes
from scipy import stats
from scipy.special import ndtr, ndtri

import pfgp_hpc
from pfgp_hpc.campaign.edits import EditCheck
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.planner import Planner
from pfgp_hpc.job import load_job
from pfgp_hpc.learning.direct.monte_carlo import MonteCarlo
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.store.signature import is_own

DATA = Path(__file__).with_name("data")
# Of a ratio of lognormals. Inputs without an answer take under 1e-5 from it.
TRUTH = ndtr(np.log(1.1 * 3 / 5) / np.sqrt(2 * np.log(1.04)))


@pytest.fixture
def sample(tmp_path):
    return shutil.copytree(DATA, tmp_path / "moved") / "format-1.h5"


def pfgp(*arguments):
    return subprocess.run(["pfgp", *arguments], capture_output=True, text=True, check=True).stdout


def test_it_opens_whole_with_the_result_that_only_its_journal_holds(sample):
    with h5py.File(sample) as file:
        assert file.attrs["format_version"] == 1
        assert (file["evaluations/status"][()] == b"pending").sum() == 8
    result = pfgp_hpc.load(sample)
    assert (result.evaluations, result.failed, result.pending) == (45, 3, 7)
    assert (result.stop_reason, result.iterations) == ("killed", 3)
    stored = 0.06893489433921313, 0.06778222143238506, 0.07008756724604119
    assert (result.estimate, result.lower, result.upper) == stored
    assert (result.audit.evaluations, result.audit.agrees) == (20, True)
    load, strength, factor = result.inputs[np.isfinite(result.outputs[:, 0])].T
    expected = np.column_stack([factor * load / strength, load])
    assert np.array_equal(result.outputs[np.isfinite(result.outputs[:, 0])], expected)


def test_it_resumes_with_its_runs_and_its_learners_state(sample):
    with h5py.File(sample) as file:
        proposed = file["evaluations/input"][()]
    result = json.loads(pfgp("run", sample.with_name("sample.toml"), "-o", sample, "--json"))
    assert (result["stop_reason"], result["pending"]) == ("tolerance", 0)
    assert result["lower"] < TRUTH < result["upper"]
    assert np.array_equal(pfgp_hpc.load(sample).inputs[: len(proposed)], proposed)


def test_it_is_reported_on(sample):
    pfgp("report", sample)
    page = sample.with_suffix(".html").read_text()
    assert all(words in page for words in ("Sample campaign", "0.0689", "The audit agrees"))


# The finished, crashed and pending runs, and the estimate, as the writer of each file read them.
OTHERS = {
    "format-1-monte-carlo-finished": (387, 7, 0, 0.046511627906976744),
    "format-1-monte-carlo-killed": (90, 0, 10, 0.05),
    "format-1-paper-killed": (20, 1, 1, 0.06894945582661963),
    "format-1-qmc-finished": (512, 8, 0, 0.076171875),
    "format-1-qmc-killed": (100, 0, 28, 0.0625),
    "format-1-qmc-killed-early": (10, 0, 54, None),
    "format-1-surrogate-killed-early": (5, 1, 11, None),
    "format-1-system-finished": (24, 2, 0, 0.0695135931726058),
    "format-2-qmc-killed": (100, 1, 28, 0.046875),
    "format-2-surrogate-killed": (20, 1, 4, 0.06856836332512584),
}


def go_on(path, **stop):
    """With the file's own settings. Returns the result, and how many runs that took."""
    calls, settings = [], dict(read_record(path).job.settings)
    inputs, settings["stop"] = settings.pop("inputs"), settings["stop"] | stop

    def sample(load, strength, factor):
        calls.append(load)
        return respond(load, strength, factor)

    return pfgp_hpc.estimate(sample, inputs, settings=settings, path=path), len(calls)


def test_every_sample_file_is_tested():
    assert {file.stem for file in DATA.glob("*.h5")} == {
        "format-1",
        "format-2-levels-killed",
        "format-2-curve",
        "format-2-data",
        "format-2-vector",
        "format-3-history",
        "format-3-vector",
        *OTHERS,
    }


@pytest.mark.parametrize("name", OTHERS)
def test_every_method_opens_whole_and_goes_on(name, tmp_path):
    path = Path(shutil.copy(DATA / f"{name}.h5", tmp_path))
    before, proposed = pfgp_hpc.load(path), read_record(path).evaluations.input
    assert (before.evaluations, before.failed, before.pending, before.estimate) == OTHERS[name]
    assert before.stop_reason == ("tolerance" if "finished" in name else "killed")
    # The file has no fingerprint of the function, so one batch is repeated, once.
    stop, compared = {}, min(8, before.evaluations - before.failed)
    if "finished" in name:
        same, calls = go_on(path)
        assert (same.estimate, same.upper, calls) == (before.estimate, before.upper, compared)
        assert go_on(path)[1] == (compared := 0)
        stop = {"rel_tol": (before.upper / before.estimate - 1) / 1.3}

    after, calls = go_on(path, **stop)
    assert (after.stop_reason, after.pending) == ("tolerance", 0)
    assert calls == after.evaluations - before.evaluations + compared
    assert np.array_equal(after.inputs[: len(proposed)], proposed)
    assert np.array_equal(after.history[: len(before.history)], before.history)
    assert after.lower < TRUTH < after.upper

    findings = Findings(read_record(path))
    if findings.has_surrogate:  # The states of both formats give their surrogates back.
        assert all(len(stage.posterior.rows) for stage in findings.stages)
    else:
        counter = MonteCarlo(findings.space, Tolerance(findings.options))
        counted = counter.own_rows(findings.evidence)
        assert len(counted) == after.evaluations


def test_levels_gradients_and_text_open_whole_and_go_on(tmp_path):
    path = Path(shutil.copy(DATA / "format-2-levels-killed.h5", tmp_path))
    before, record = pfgp_hpc.load(path), read_record(path)
    (level,) = before.cheaper
    assert (before.evaluations, level.evaluations, level.failed, len(record.gradients)) == (
        10,
        24,
        3,
        10,
    )
    assert before.outputs[:, 0].tolist() == [layered(*each) for each in before.inputs]
    assert Findings(record).latest.posterior.events[0].levels == (1,)

    settings = dict(record.job.settings)
    inputs = settings.pop("inputs")
    after = pfgp_hpc.estimate(layered, inputs, gradient=slopes, settings=settings, path=path)
    assert after.stop_reason == "tolerance"
    assert after.lower < 0.8 * ndtr(-2) + 0.2 * ndtr(-1.6) < after.upper
    assert after.inputs[: before.evaluations].tolist() == before.inputs.tolist()


@pytest.mark.slow
def test_a_curve_over_a_constant_opens_whole_and_goes_on(tmp_path):
    path = Path(shutil.copy(DATA / "format-2-curve.h5", tmp_path))
    before, findings = pfgp_hpc.load(path), Findings(read_record(path))
    stored = [(0.9, 0.013986533793336057), (1.3, 0.1873800937156184)]
    assert [(each.value, each.estimate) for each in before.curve] == stored
    assert findings.sample.cases.probability == pytest.approx(before.estimate, rel=0.01)

    after, calls = go_on(path, max_evaluations=200)
    assert (after.verdict, calls) == ("meets", after.evaluations - 24 + 8)
    crossing = 5 / 3 * np.exp(ndtri(0.03) * np.sqrt(2 * np.log(1.04)))
    assert after.crossing.lower < crossing < after.crossing.upper
    assert np.array_equal(after.history[:2], before.history)


def test_a_campaign_with_data_goes_on_with_its_runs_and_allows_for_the_data_being_few(tmp_path):
    path = Path(shutil.copy(DATA / "format-2-data.h5", tmp_path))
    before, settings = pfgp_hpc.load(path), dict(read_record(path).job.settings)
    assert any("took the inputs' data as exact" in each for each in before.warnings)
    pfgp("report", path)

    after = pfgp_hpc.estimate(roof, inputs := settings.pop("inputs"), settings=settings, path=path)
    assert after.stop_reason == "tolerance" and not any("exact" in x for x in after.warnings)
    assert np.array_equal(after.inputs[: before.evaluations], before.inputs)
    assert np.array_equal(after.outputs[: before.evaluations], before.outputs)
    strength, snow = (np.array(each["data"]) for each in inputs)
    student = stats.t(7, strength.mean(), strength.std(ddof=1) * np.sqrt(1 + 1 / 8))
    assert after.estimate == pytest.approx(student.cdf(10 * snow / 0.25).mean(), rel=0.15)


def test_a_qmc_campaign_of_format_1_goes_on_with_the_sequence_that_it_began(tmp_path):
    unbroken = pfgp_hpc.load(DATA / "format-1-qmc-finished.h5")
    for name in ("format-1-qmc-killed", "format-1-qmc-killed-early"):
        result, _ = go_on(Path(shutil.copy(DATA / f"{name}.h5", tmp_path)))
        assert np.allclose(result.inputs[: unbroken.evaluations], unbroken.inputs, rtol=1e-12)


def test_a_surrogate_of_format_1_is_restored_as_it_was(sample):
    findings = Findings(read_record(sample))
    assert findings.sample.cases.probability == pytest.approx(findings.interval.estimate, rel=0.01)
    (surrogate,) = findings.latest.posterior.conditions
    assert surrogate.hyperparameters.transform.bend == 1.338940812654237
    assert surrogate.hyperparameters.prior.lengths == (61.28784165064483, 115.7738874696761)


@pytest.mark.parametrize(("version", "event"), [(2, "stress[0] is above 2 is"), (3, "anywhere")])
def test_a_vector_keeps_its_stored_meaning_and_goes_on_whole_with_no_secret(sample, version, event):
    path, job = sample.with_name(f"format-{version}-vector.h5"), sample.with_name("vector.toml")
    before = pfgp_hpc.load(path)
    assert event in before.headline and before.evaluations == 12
    assert any("(vector.py)" in each for each in before.warnings) == (version == 2)
    assert (b"93f1c07a55" in path.read_bytes()) == (version == 2)
    assert not is_own(read_record(path).starts[-1])

    more = ("--set", "stop.max_evaluations=100", "--json")
    after = json.loads(pfgp("run", job, "-o", path, *more))
    assert after["lower"] < ndtr(-1) < after["upper"]
    assert np.array_equal(pfgp_hpc.load(path).inputs[:12], before.inputs)
    assert not re.search(rb"93f1c07a55|27182818", path.read_bytes())
    assert is_own(read_record(path).starts[-1])
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 3


def test_results_that_stopped_short_stay_crashes_and_later_ones_are_judged_alike(sample):
    path, more = sample.with_name("format-3-history.h5"), ("--set", "stop.max_evaluations=24")
    assert (pfgp_hpc.load(path).evaluations, all(read_record(path).evaluations.shapes)) == (
        16,
        True,
    )
    pfgp("run", sample.with_name("history.toml"), "-o", path, *more)
    result = pfgp_hpc.load(path)
    assert np.isnan(result.outputs[:, 0]).tolist() == (result.inputs[:, 0] > 1).tolist()
    assert np.isnan(result.outputs[:16]).any() and result.evaluations == 24


def test_an_old_file_with_an_edited_model_is_refused_and_stays_as_it_was(sample):
    path, model = sample.with_name("format-2-vector.h5"), sample.with_name("vector.py")
    model.write_text(model.read_text().replace("2 * x", "3 * x"))
    with pytest.raises(subprocess.CalledProcessError) as caught:
        pfgp("run", sample.with_name("vector.toml"), "-o", path)
    assert caught.value.returncode == 2 and "stress[2] was" in caught.value.stderr
    assert path.read_bytes() == (DATA / path.name).read_bytes()


def test_an_old_file_whose_model_is_older_still_needs_no_repeats(sample):
    record, job = read_record(sample), load_job(sample.with_name("sample.toml"))
    store, pool = Mock(record=record), Mock(functions=())
    assert EditCheck(store, job, [0], pool, Interrupts(), print).changes
    record.starts[0]["time"] = time.time() + 1
    assert not EditCheck(store, job, [0], pool, Interrupts(), print).changes


@pytest.mark.parametrize(
    "name", ["format-2-levels-killed", "format-2-curve", "format-2-surrogate-killed"]
)
def test_what_the_learner_knew_in_format_2_is_kept(name, tmp_path):
    path = Path(shutil.copy(DATA / f"{name}.h5", tmp_path))
    record = read_record(path)
    old = next(row.state for row in reversed(record.history) if not row.notes["closing"])
    with Store.open(path, record.job) as store:
        state = Planner(store, workers=1).question(0).state
    assert state.order and len(state.memories[""].histories[0]) == len(old["histories"][0])
    assert state.memories.keys() - {""} == old.get("events", {}).keys()
    assert state.multi_fidelity.keys() == old.get("guided", {}).keys()
    for each in state.multi_fidelity.values():
        assert each["gaussian-process"]["hyperparameters"]["prior"]["covariates"]
