import math
import threading

import numpy as np
import pytest
from workers.support import PATIENCE

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.pool import Interrupted, ModelInfo, function_pool
from pfgp_hpc.workers.spec import ModelSpec


def outcomes(function, points, workers=1, **settings):
    with function_pool(function, workers) as pool:
        pool.start(ModelSpec(**settings), None, ["a", "b"])
        futures = [pool.submit(index, point) for index, point in enumerate(points)]
        return [future.result(PATIENCE) for future in futures]


@pytest.mark.parametrize(
    ("function", "output"),
    [
        (np.sum, [3.0]),
        (lambda b, a: 10 * a + b, [12.0]),
        (lambda b=0, a=0: 10 * a + b, [12.0]),
        (lambda p, q: 10 * p + q, [12.0]),
        (lambda x: 2 * x, [2.0, 4.0]),
        (lambda x: (7, [x[:1], np.float32(0.5)]), [7.0, 1.0, 0.5]),
    ],
)
def test_results_are_flattened(function, output):
    assert outcomes(function, [[1, 2]])[0].output == output


@pytest.mark.parametrize(
    ("function", "reason", "attempts"),
    [
        (lambda x: math.nan, "output 0 is NaN", 1),
        (lambda x: None, "output 0 is NaN", 1),
        (lambda x: "1.5", "returned '1.5' in place of a number", 1),
        (lambda x: 1j, "returned 1j in place of a number", 1),
        (lambda x: [], "returned [] in place of a number", 1),
        (lambda x: math.sqrt(-1), "ValueError", 3),
    ],
)
def test_a_bad_result_is_a_crashed_run(function, reason, attempts):
    (outcome,) = outcomes(function, [[1, 2]])
    assert (outcome.output, outcome.attempts) == (None, attempts)
    assert reason in outcome.reason
    assert ("Traceback" in outcome.log) == (attempts == 3)


def test_the_first_result_fixes_the_size():
    results = outcomes(lambda x: [1.0] * int(x[0]), [[2, 0], [3, 0]])
    assert [each.reason for each in results] == ["", "the result has 3 values, not 2"]


def test_workers_run_side_by_side():
    meeting = threading.Barrier(3, timeout=PATIENCE)
    results = outcomes(lambda x: meeting.wait(), [[0, 0]] * 3, workers=3)
    assert {each.worker for each in results} == {0, 1, 2}


def test_leaving_does_not_wait_for_the_function():
    release = threading.Event()
    with function_pool(lambda x: float(release.wait(PATIENCE))) as pool:
        assert pool.start(ModelSpec(name="slow"), None, ["a"]) == ModelInfo("slow", None)
        future = pool.submit(0, [0])
    assert not future.done()
    release.set()


def test_one_parameter_gets_an_array_even_if_named_after_the_only_input():
    with function_pool(lambda x: x[0]) as pool:
        pool.start(ModelSpec(), None, ["x"])
        assert pool.submit(0, [3]).result(PATIENCE).output == [3]


def test_what_cannot_be_done_is_refused():
    with pytest.raises(InputError, match="takes 3 arguments"):
        outcomes(lambda p, q, r: 0, [])
    with pytest.raises(InputError, match="cannot be timed out"):
        outcomes(np.sum, [], timeout=1)
    with pytest.raises(InputError, match="workers must be from 1"):
        outcomes(np.sum, [], workers=0)


def test_a_nan_while_stopping_may_be_the_signals_doing_and_stays_pending():
    with function_pool(lambda x: pool.drain()) as pool:
        pool.start(ModelSpec(), None, ["a"])
        with pytest.raises(Interrupted):
            pool.submit(0, [0]).result(PATIENCE)
