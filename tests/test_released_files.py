"""A campaign file that a release has written must open, resume and report in every later one.

Never make the files in data/ again. A new format version adds one.
"""

import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.special import ndtr

import pfgp_hpc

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
