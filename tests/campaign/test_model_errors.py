"""When failing simulations end a campaign, and when they must not."""

import threading

import numpy as np
import pytest
from campaign.harness import INPUTS, PATIENCE, Model

import pfgp_hpc
from pfgp_hpc import InputError, PfgpError


def run(model, path=None, *, budget=200, workers=1, method="monte-carlo", **keys):
    settings = {"sampling": {"method": method}, "model": {"retries": 0, **keys}}
    return pfgp_hpc.estimate(
        model,
        INPUTS,
        output=0,
        above=1,
        abs_tol=0,
        max_evaluations=budget,
        workers=workers,
        path=path,
        settings=settings,
    )


def failing(when):
    def before(point, number):
        if when(point, number):
            raise RuntimeError(f"no licence for call {number}")

    return Model(before)


@pytest.mark.parametrize("method", ["surrogate", "monte-carlo"])
def test_a_model_that_always_fails_is_stopped_early_with_its_first_error(tmp_path, method):
    model = failing(lambda *_: True)
    with pytest.raises(PfgpError, match=r"first 8 simulations all crashed.*x = .*call 1\n"):
        run(model, tmp_path / "c.h5", method=method)
    assert len(model.calls) == pfgp_hpc.load(tmp_path / "c.h5").failed == 8


def test_a_tiny_campaign_of_failures_is_an_error_too():
    with pytest.raises(PfgpError, match="Every simulation crashed"):
        run(failing(lambda *_: True), budget=3)


def test_a_model_that_breaks_midway_is_stopped_and_leaves_no_trace_once_mended(tmp_path):
    path = tmp_path / "c.h5"
    with pytest.raises(PfgpError, match=r"last 32 simulations all crashed.*call 51\n"):
        run(failing(lambda _, number: number > 50), path)
    with pytest.raises(InputError, match="timed out"):  # a false start in between changes nothing
        run(Model(), path, timeout=1)
    mended = run(model := Model(), path)
    assert (mended.failed, len(model.calls)) == (0, 150 + 4)  # with those to compare
    assert mended.estimate == run(Model()).estimate


def test_a_model_that_often_crashes_is_not_stopped():
    result = run(failing(lambda point, number: number > 2 and point[0] < 1.3), budget=1500)
    assert (result.evaluations, result.stop_reason) == (1500, "budget")
    assert "Crashed runs" in str(result)


def test_quick_crashes_do_not_condemn_a_model_whose_answers_are_slow():
    many_have_crashed = threading.Event()
    first = tuple(run(Model(), budget=1).inputs[0])

    def model(point):
        if tuple(point) == first:
            assert many_have_crashed.wait(PATIENCE)
            return 0.0
        failures.append(point)
        if len(failures) == 20:
            many_have_crashed.set()
        return np.nan

    failures = []
    result = run(model, budget=24, workers=2)
    assert (result.failed, result.stop_reason) == (23, "budget")


def test_abort_stops_at_the_first_failure_and_repeats_it_when_resumed(tmp_path):
    path, model = tmp_path / "c.h5", failing(lambda _, number: number == 5)
    with pytest.raises(PfgpError, match=r"abort.*call 5"):
        run(model, path, on_error="abort")
    assert len(model.calls) == 5
    assert pfgp_hpc.load(path).stop_reason == "model_error"
    assert run(model, path, budget=20, on_error="abort").failed == 0
    assert model.calls[5] == model.calls[4]


def test_leaving_abort_keeps_the_failure(tmp_path):
    path, model = tmp_path / "c.h5", failing(lambda _, number: number == 5)
    with pytest.raises(PfgpError):
        run(model, path, on_error="abort")
    assert run(model, path, budget=20).failed == 1
    assert len(model.calls) == 20
