import asyncio
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from campaign.harness import INPUTS, TRUTH, Model, answer
from scipy import stats
from workers.support import listening

import pfgp_hpc
from pfgp_hpc import Campaign, InputError

QUICK = {"output": 0, "above": 1, "abs_tol": 0.1, "settings": {"sampling": {"method": "qmc"}}}
SMALL = {"output": 0, "above": 1, "max_evaluations": 24, "abs_tol": 0}


def test_one_call_finds_a_known_probability_with_a_constant_among_the_inputs():
    inputs = {"strength": stats.norm(10, 1), "factor": 2.0, "load": stats.norm(3, 0.75)}
    result = pfgp_hpc.estimate(lambda x: x[0] - x[1] * x[2], inputs, below=0)
    assert result.lower <= stats.norm.cdf(-4 / np.hypot(1, 1.5)) <= result.upper
    assert result.reliability_index == pytest.approx(stats.norm.isf(result.estimate))
    assert (result.stop_reason, result.names) == ("tolerance", list(inputs))
    assert np.allclose(result.outputs[:, 0], result.inputs[:, 0] - 2 * result.inputs[:, 2])
    assert json.loads(json.dumps(result.to_dict()))["estimate"] == result.history["estimate"][-1]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    command = [sys.executable, Path(__file__).with_name("server.py"), "umbridge"]
    with listening(command, tmp_path_factory.mktemp("server")) as (url, _):
        yield url


def test_it_works_inside_a_running_event_loop_and_off_the_main_thread(url):
    def call():
        return pfgp_hpc.estimate(url, INPUTS, workers=2, **QUICK)

    async def cell():
        return call()

    in_loop = asyncio.run(cell())
    with ThreadPoolExecutor() as thread:
        in_thread = thread.submit(call).result()
    assert answer(in_loop) == answer(in_thread)
    assert in_loop.lower <= TRUTH <= in_loop.upper


def test_workers_that_queue_at_one_serial_server_are_pointed_out(url):
    settings = {"model": {"config": {"sleep": 0.5}}} | QUICK["settings"]
    result = pfgp_hpc.estimate(
        url, INPUTS, output=0, above=1, workers=3, max_evaluations=9, settings=settings
    )
    assert any("seems to run serially" in warning for warning in result.warnings)
    assert url not in str(result)


def test_it_is_silent_unless_asked_for_progress(capfd):
    pfgp_hpc.estimate(np.sum, INPUTS, **QUICK)
    assert capfd.readouterr() == ("", "")
    pfgp_hpc.estimate(np.sum, INPUTS, progress=True, **QUICK)
    assert "64 simulations, P = " in capfd.readouterr().err


def test_progress_gives_only_a_bound_until_a_failure_is_seen(capfd):
    pfgp_hpc.estimate(np.sum, INPUTS, progress=True, max_evaluations=64, **QUICK | {"above": 50})
    assert "64 simulations, P is at most 0." in capfd.readouterr().err


def test_load_reads_what_the_call_returned(tmp_path):
    result = pfgp_hpc.estimate(np.sum, INPUTS, path=tmp_path / "c.h5", **QUICK)
    loaded = pfgp_hpc.load(str(tmp_path / "c.h5"))
    assert loaded.to_dict() == result.to_dict()
    assert np.array_equal(loaded.inputs, result.inputs)


def test_a_file_is_not_resumed_with_another_function(tmp_path):
    pfgp_hpc.estimate(np.sum, INPUTS, path=tmp_path / "c.h5", **QUICK)
    with pytest.raises(InputError, match="'sum' and is now 'prod'"):
        pfgp_hpc.estimate(np.prod, INPUTS, path=tmp_path / "c.h5", **QUICK)


def test_ask_and_tell_give_the_loops_answer_even_from_a_new_object_each_time(tmp_path):
    model, path = Model(), tmp_path / "c.h5"
    while len(points := Campaign(INPUTS, path=path, **SMALL).ask()):
        for part in np.array_split(points[::-1], 2):
            Campaign(INPUTS, path=path, **SMALL).tell(part, [model(point) for point in part])
    told, looped = pfgp_hpc.load(path), pfgp_hpc.estimate(Model(), INPUTS, **SMALL)
    assert np.array_equal(told.inputs, looped.inputs)
    assert answer(told) == answer(looped)


def test_ask_repeats_untold_points_unless_it_is_asked_for_more():
    campaign = Campaign(INPUTS, above=1)
    first = campaign.ask()
    campaign.tell(first[0], first[0].sum())
    assert np.array_equal(campaign.ask(), first[1:])
    campaign.tell(first[1:], first[1:].sum(axis=1))
    more = np.vstack([campaign.ask(2), campaign.ask(3)])
    assert len(np.unique(more, axis=0)) == 5
    result = campaign.result()
    assert (result.evaluations, result.pending, result.stop_reason) == (len(first), 5, "waiting")


def test_tell_takes_failures_and_unasked_points_and_nothing_twice():
    campaign = Campaign(INPUTS, **QUICK)
    for _ in range(2):
        campaign.tell([[0.1, 0.2], [0.3, 0.4]], [0.3, None])
    result = campaign.result()
    assert (result.evaluations, result.failed) == (2, 1)


@pytest.mark.parametrize(
    ("points", "outputs", "message"),
    [
        ([[0, 0, 0]], [1], r"must be \(k, 2\)"),
        ([[0, 0], [1, 1]], [1], r"They are \(2, 2\) and \(1,\)"),
        ([[0, np.nan]], [1], "y = nan"),
        ([[0, 0]], ["high"], "arrays of numbers"),
        ([[0, 0]], [[1, 2, 3]], "had 1 output and now has 3"),
    ],
)
def test_tell_refuses_what_does_not_fit(points, outputs, message):
    campaign = Campaign(INPUTS, **QUICK)
    campaign.tell([1, 2], 3)
    with pytest.raises(InputError, match=message):
        campaign.tell(points, outputs)
    assert campaign.result().evaluations == 1


@pytest.mark.parametrize(
    ("model", "inputs", "keywords", "message"),
    [
        (np.sum, INPUTS, {}, "above=THRESHOLD"),
        (np.sum, INPUTS, {"above": 1, "below": 0}, "above"),
        (np.sum, stats.norm(), {"above": 1}, "list of distributions"),
        (np.sum, [stats.multivariate_normal([0, 0])], {"above": 1}, "input"),
        (np.sum, INPUTS, {"above": 1, "workers": 0}, "workers"),
        (np.sum, INPUTS, {"above": 1, "settings": {"stop": {"abstol": 1}}}, "abs_tol"),
        (np.sum, INPUTS, {"above": 1, "settings": {"failure": {"output": 3}}}, "has 1 output"),
        (np.sum, INPUTS, {"above": 1, "settings": {"model": {"config": {"n": 1}}}}, "a server"),
        (3, INPUTS, {"above": 1}, "function or a URL"),
        ("model.py", INPUTS, {"above": 1}, "not an address"),
    ],
)
def test_bad_arguments_are_named(model, inputs, keywords, message):
    with pytest.raises(InputError, match=message):
        pfgp_hpc.estimate(model, inputs, **keywords)


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'rel_tol'"):
        pfgp_hpc.estimate(np.sum, INPUTS, above=1, reltol=0.1)


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, pfgp_hpc; print(*{'numpy', 'torch', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
