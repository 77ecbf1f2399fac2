"""Stored runs count only if they are the present model's."""

import json
import math
import os
import signal
import threading
from contextlib import contextmanager
from unittest.mock import Mock

import numpy as np
import pytest
from campaign.harness import INPUTS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pfgp_hpc
from pfgp_hpc import InputError, PfgpError
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.loop import run_campaign
from pfgp_hpc.campaign.reproduction import telling_rows
from pfgp_hpc.coupling.serve import ModelServer
from pfgp_hpc.job import Job
from pfgp_hpc.report.summary import summarise
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.tables import read_runs
from pfgp_hpc.workers.function import BoundFunction
from pfgp_hpc.workers.pool import function_pool

DIRECT = {"sampling": {"method": "monte-carlo"}}
BATCH = 4


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x, y):
        self.calls += 1
        return self.function(x, y)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "c.h5"


def run(function, path, budget=60, tables=DIRECT, **keywords):
    """The result, and how many runs it took."""
    model = Counted(function)
    keywords = {"above": 1, "output": 0, "abs_tol": 0, "max_evaluations": budget} | keywords
    return pfgp_hpc.estimate(model, INPUTS, path=path, settings=tables, **keywords), model.calls


def whole(x, y):
    return x + y


def buggy(x, y):
    return math.nan if x > 1 else x + y


def test_another_function_is_refused_and_a_new_file_gets_its_answer(path):
    def estimate(preload, path):
        return pfgp_hpc.estimate(lambda x: x[0] + x[1] + preload, INPUTS, above=5, path=path)

    estimate(0, path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"changed since the last run: preload\. .* and is now"):
        estimate(3, path)
    assert path.read_bytes() == before
    result = estimate(3, None)
    assert result.lower < stats.norm.sf(2**0.5) < result.upper


@pytest.mark.parametrize(
    ("edited", "shown"),
    [
        (lambda x, y: x + y + 0.02, "output 0 was"),
        (lambda x, y: 1.01 * (x + y), "output 0 was"),
        (lambda x, y: min(x + y, 1.2), "and is now 1.2"),
        (lambda x, y: x + y + 0.1 * (abs(x + y - 1) < 0.2), "output 0 was"),
        (lambda x, y: max(x + y, -1), "and is now -1"),
        (lambda x, y: x + y if x + y < 1 else 1 / 0, "none now: ZeroDivisionError"),
    ],
    ids=["shifted", "scaled", "where it fails", "at the threshold", "far from it", "crashing"],
)
def test_an_edit_that_changes_any_answers_is_refused(path, edited, shown):
    run(whole, path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=rf"At x = .*, y = .*{shown}.*--force"):
        run(edited, path, budget=100)
    assert path.read_bytes() == before
    assert run(whole, path)[1] == 0


def test_an_output_that_the_condition_does_not_read_yet_is_compared_too(path):
    run(lambda x, y: [x, y], path)
    with pytest.raises(InputError, match="output 1 was"):
        run(lambda x, y: [x, 2 * y], path)


@pytest.mark.parametrize(
    "edited", [lambda x, y: y + x, lambda x, y: (x + 1e3) + (y - 1e3), lambda x, y: round(x + y, 5)]
)
def test_an_edit_that_changes_no_answer_costs_one_batch_once(path, edited):
    before, _ = run(whole, path)
    after, calls = run(edited, path)
    assert (calls, after.evaluations, after.estimate) == (BATCH, 60, before.estimate)
    assert "4 repeated runs agreed with the stored ones" in " ".join(str(after).split())
    assert not after.warnings
    assert run(edited, path)[1] == 0


def test_a_function_that_counts_and_caches_has_not_been_edited(path, tmp_path):
    state, log = {"calls": 0, "preload": 0, "cache": {}}, tmp_path / "calls.txt"

    def model(x, y):
        state["calls"] += 1
        with log.open("a") as file:
            print(x, file=file)
        return state["cache"].setdefault(x, x + y) + state["preload"]

    assert [run(model, path, budget)[1] for budget in (20, 20, 30, 30)] == [20, 0, 10, 0]
    state["preload"] = 3
    with pytest.raises(InputError, match=r"state\.preload"):
        run(model, path)


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_setting_in_a_work_array_is_noticed(path, kind):
    work, calls = kind([0.0, 0.0, 0.0]), []

    def model(x, y):
        calls.append(x)
        work[:2] = x, y
        return sum(work)

    assert [run(model, path, budget)[1] for budget in (20, 30, 30)] == [20, 10, 0]
    calls.clear()
    assert run(model, path, 30)[1] == 0
    work[2] = 3.0
    with pytest.raises(InputError, match=r"work\[2\]"):
        run(model, path)


def test_a_setting_in_a_file_that_the_model_rewrites_is_noticed(path, tmp_path):
    def model(x, y):
        deck.write_text(json.dumps(json.loads(deck.read_text()) | {"x": x}))
        return x + y + json.loads(deck.read_text())["preload"]

    (deck := tmp_path / "in.json").write_text('{"x": 0, "preload": 0}')
    assert [run(model, path, budget)[1] for budget in (20, 30, 30)] == [20, 10, 0]
    deck.write_text('{"x": 0, "preload": 3}')
    with pytest.raises(InputError, match=r"in\.json"):
        run(model, path)


def test_a_mended_crash_goes_on_and_its_runs_are_repeated(path):
    crashed = run(buggy, path)[0].failed
    assert run(buggy, path)[1] == 0
    result, calls = run(whole, path)
    assert (result.failed, result.evaluations, calls) == (0, 60, BATCH + crashed)
    assert result.estimate == run(whole, None)[0].estimate


def test_crashed_runs_wait_for_a_budget_that_reaches_them(path, capsys):
    run(buggy, path)
    result, _ = run(whole, path, budget=20, progress=True)
    assert capsys.readouterr().err.count("set stop.max_evaluations to 60") == 1
    assert result.failed > result.pending == 0
    assert run(whole, path)[0].failed == 0


def test_force_goes_on_untested_and_the_result_says_so_for_good(path):
    def shifted(x, y):
        return x + y + 3

    run(whole, path)
    assert run(shifted, path, budget=70, force=True)[1] == 10
    result, calls = run(shifted, path, budget=70)
    assert (
        calls == 0 and "after it had given 60 answers, which are still used" in result.warnings[0]
    )


def test_force_takes_another_name_but_no_other_inputs(path):
    keywords = {"above": 1, "max_evaluations": 9, "path": path, "settings": DIRECT, "force": True}
    pfgp_hpc.estimate(whole, INPUTS, **keywords)
    assert pfgp_hpc.estimate(buggy, INPUTS, **keywords | {"max_evaluations": 12}).evaluations == 12
    with pytest.raises(InputError, match="different problem"):
        pfgp_hpc.estimate(whole, INPUTS | {"y": 1.0}, **keywords)


def noisy(size, shift, seed):
    rng = np.random.default_rng(seed)
    return lambda x, y: x + y + shift + size * rng.normal()


@settings(max_examples=12)
@given(st.sampled_from([1e-6, 1e-3, 0.03, 0.2]), st.booleans(), st.integers(0, 2**32))
def test_noise_is_no_change_and_hides_no_large_one(tmp_path_factory, size, is_stated, seed):
    path = tmp_path_factory.mktemp("noise") / "c.h5"
    tables = DIRECT | ({"surrogate": {"noise": size}} if is_stated else {})
    run(noisy(size, 0, seed), path, tables=tables)
    with pytest.raises(InputError, match="no longer gives"):
        run(noisy(size, max(10 * size, 0.05), seed + 1), path, tables=tables)
    result, calls = run(noisy(size, 1e-300, seed + 2), path, tables=tables)
    assert result.evaluations == 60 and calls in (BATCH, BATCH + 16, BATCH + 17)


def test_a_crash_that_comes_and_goes_is_no_change(path):
    faults = iter([math.nan])
    run(whole, path)
    assert run(lambda x, y: x + y + next(faults, 0), path)[0].evaluations == 60


def test_a_stop_during_the_comparison_gives_no_answer_and_changes_nothing(path):
    def stopping(x, y):
        os.kill(os.getpid(), signal.SIGINT)
        release.wait()

    release = threading.Event()
    run(whole, path)
    before = path.read_bytes()
    with pytest.raises(PfgpError, match="Stopped before") as caught:
        run(stopping, path)
    release.set()
    assert (caught.value.exit_code, path.read_bytes()) == (75, before)


def test_runs_that_were_told_are_compared_with_the_function_that_takes_over(path):
    campaign = pfgp_hpc.Campaign(INPUTS, above=1, path=path, max_evaluations=20, settings=DIRECT)
    campaign.tell(points := campaign.ask(), points.sum(axis=1))
    with pytest.raises(InputError, match="no fingerprint"):
        run(lambda x, y: x - y, path)
    assert run(whole, path)[1] == BATCH + 40


def test_an_edited_gradient_or_cheaper_level_is_refused(path):
    def estimate(slope, bias):
        level = {"function": lambda x, y: x + y + bias, "cost": 0.1}
        keywords = {"above": 1, "max_evaluations": 12, "settings": {"model": {"cheaper": [level]}}}
        pfgp_hpc.estimate(whole, INPUTS, gradient=lambda x, y: [1, slope], path=path, **keywords)

    estimate(1, 0.1)
    with pytest.raises(InputError, match=r"slope\. .*its gradient is another"):
        estimate(2, 0.1)
    with pytest.raises(InputError, match=r"Cheaper level 1 has changed .*: bias"):
        estimate(1, 0.5)
    estimate(1 + 1e-9, 0.1)


@given(st.integers(1, 200), st.integers(1, 16), st.integers(0, 2**32))
@settings(max_examples=30)
def test_the_runs_to_repeat_are_the_nearest_a_failing_one_and_far_apart(runs, count, seed):
    job = Job.from_dict(
        {"inputs": [{"distribution": stats.norm(), "count": 2}], "failure": {"above": 1}}
    )
    inputs = np.random.default_rng(seed).normal(size=(runs, 2))
    sums = inputs.sum(axis=1)
    rows = telling_rows(job, inputs, sums[:, None], count)
    assert len(set(rows)) == len(rows) == min(runs, count)
    assert rows[0] == np.abs(sums - 1).argmin()
    assert count < 2 or (sums[rows] > 1).any() == (sums > 1).any()
    if count > 3 and runs > 50:
        assert np.ptp(sums[rows]) > np.ptp(sums) / 3


@contextmanager
def served(model):
    with ModelServer(("127.0.0.1", 0), BoundFunction(model, "f", ["x", "y"]), 2, 1) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_address[1]}"
        server.shutdown()


def test_behind_a_url_a_resume_with_runs_to_do_repeats_one(path):
    def estimate(url, budget):
        before = model.calls
        pfgp_hpc.estimate(url, INPUTS, above=1, max_evaluations=budget, path=path, settings=DIRECT)
        return model.calls - before

    with served(model := Counted(whole)) as url, served(model) as moved:
        assert [estimate(url, budget) for budget in (20, 20, 30)] == [20, 0, 11]
        assert [estimate(moved, 30) for _ in range(2)] == [1, 0]
        model.function, before = lambda x, y: x + y + 3, path.read_bytes()
        with pytest.raises(InputError, match="Check what its server runs"):
            estimate(moved, 40)
        assert path.read_bytes() == before

        # Noise is measured once, and kept.
        path.unlink()
        model.function = noisy(0.1, 0, seed=0)
        assert [estimate(url, budget) for budget in (20, 21)] == [20, 1 + 18]
        assert np.median([estimate(url, budget) for budget in range(22, 27)]) == 1 + 1


def run_job(folder, function, name="c.h5", imports=(), force=False):
    """As `pfgp run` does, with a function in place of the command's server."""
    tables = {
        "model": {"command": ["solver", "deck"], "name": "forward"},
        "inputs": [{"name": name, "distribution": law} for name, law in INPUTS.items()],
        "failure": {"above": 1},
        "stop": {"max_evaluations": 60},
    }
    job, model = Job.from_dict(tables | DIRECT, folder), Counted(function)
    with Store.open(folder / name, job, tentative=True) as store, function_pool(model) as pool:
        pool.functions = ()
        reading = [lambda job, each=each: read_runs(folder / each, job) for each in imports]
        run_campaign(store, pool, Interrupts(), Mock(), reading, force=force)
    return summarise(store.record), model.calls


def test_another_campaign_is_imported_only_if_it_is_this_models(tmp_path):
    (tmp_path / "deck").write_text("first")
    run_job(tmp_path, whole, "old.h5")
    assert run_job(tmp_path, whole, "same.h5", ["old.h5"])[1] == 0
    (tmp_path / "deck").write_text("second")
    assert [run_job(tmp_path, whole, "alike.h5", ["old.h5"])[1] for _ in range(2)] == [BATCH, 0]
    with pytest.raises(InputError, match=r"old\.h5 are another model's\. At x = "):
        run_job(tmp_path, lambda x, y: x + y + 3, "other.h5", ["old.h5"])
    assert len(read_record(tmp_path / "other.h5").evaluations) == 0
    result, calls = run_job(tmp_path, lambda x, y: x + y + 3, "other.h5", ["old.h5"], force=True)
    assert (result.evaluations, calls) == (60, 0) and "old.h5" in result.warnings[0]
    with pytest.raises(InputError, match="another model's"):
        run_job(tmp_path, lambda x, y: x + y + 3, "next.h5", ["other.h5"])


@pytest.mark.parametrize("shift", [0, 3])
def test_an_edit_that_takes_effect_during_a_campaign_is_found_at_its_end(tmp_path, shift):
    def model(x, y):
        calls.append(x)
        if len(calls) == 30:
            (tmp_path / "deck").write_text("second")
        return x + y + shift * (len(calls) >= 30)

    calls = []
    (tmp_path / "deck").write_text("first")
    if not shift:
        assert run_job(tmp_path, model)[0].stop_reason == "budget"
        return
    with pytest.raises(InputError, match=r"edited while the campaign ran \(deck\)"):
        run_job(tmp_path, model)
    (tmp_path / "deck").write_text("first")
    with pytest.raises(InputError, match="two models"):
        run_job(tmp_path, whole)
    for force in (True, False):
        assert "(deck)" in run_job(tmp_path, whole, force=force)[0].warnings[0]


MODEL = """\
from loads import PRELOAD

def stress(x, y):
    with open("calls.txt", "a") as calls:
        print(x, y, file=calls)
    return x + y + PRELOAD
"""


@pytest.mark.slow
def test_an_edited_module_is_refused_by_the_commands(site):
    def calls():
        return len((site.folder / "calls.txt").read_text().splitlines())

    (site.folder / "model.py").write_text(MODEL)
    (site.folder / "loads.py").write_text("PRELOAD = 0")
    job = site.job.read_text().partition("[[inputs]]")[2].partition("[failure]")[0]
    model = '[model]\ncommand = ["pfgp", "serve", "model.py:stress"]\n'
    site.job.write_text(f"{model}[[inputs]]{job}[failure]\nabove = 5\n[stop]\ntarget = 1e-3")
    first = site.run()
    (site.folder / "loads.py").write_text("PRELOAD = 0  # kN")
    assert (site.run()["verdict"], calls()) == ("meets", first["evaluations"])

    (site.folder / "loads.py").write_text("PRELOAD = 3.0")
    before = site.file.read_bytes()
    for words in (["run", "job.toml"], ["audit", "job.h5", "--evaluations", 8]):
        refused = site.pfgp(*words, "--json", ranks=3, code=2)
        assert "loads.py" in refused.stderr and not refused.stdout
    assert site.file.read_bytes() == before
    refused = site.pfgp("run", "job.toml", "--import", "job.h5", "-o", "new.h5", code=2)
    assert "another model's" in refused.stderr and not (site.folder / "new.h5").exists()

    new = site.run("-o", "new.h5")
    assert new["verdict"] == "exceeds" and new["lower"] < stats.norm.sf(2**0.5) < new["upper"]
    assert "loads.py" in json.dumps(site.run("--force")["warnings"])
