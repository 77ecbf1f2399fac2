"""A worker whose model is a Python function in this process."""

import time
import traceback
from collections.abc import Callable
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers import guards
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.outcome import Attempt, Fault, ModelInfo, RunFailed
from pfgp_hpc.workers.process import LOG_BYTES
from pfgp_hpc.workers.worker import Ready, Worker


class FunctionWorker(Worker):
    """Calls `function` on an array of shape (inputs,)."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        self._spec = spec = assignment.spec
        if spec.timeout is not None:
            raise InputError("A Python function cannot be timed out; serve it with `pfgp serve`.")
        name = spec.name or getattr(self._function, "__name__", "function")
        return Ready(ModelInfo(name, None), known_output=guards.try_known_run(spec, self._call))

    def evaluate(self, values: list[float], fresh: bool) -> Attempt:
        started = time.time()
        try:
            output = self._call(values)
            guards.check_sizes(self._spec, len(values), len(output))
            guards.check_output(self._spec, output)
        except RunFailed as failure:
            cause = failure.__cause__
            log = "".join(traceback.format_exception(cause))[-LOG_BYTES:] if cause else ""
            return Attempt(started, time.time(), None, failure.fault, str(failure), log)
        return Attempt(started, time.time(), output)

    def abort(self) -> None:
        """A running function cannot be stopped; its thread is left to finish."""

    def stop(self) -> None:
        """There is nothing to release."""

    def _call(self, values: list[float]) -> list[float]:
        import numpy as np

        try:
            result = self._function(np.array(values))
        except (Exception, SystemExit) as error:
            raise RunFailed(f"{type(error).__name__}: {error}") from error
        return flat_numbers(result)


def flat_numbers(result: Any) -> list[float]:
    """A function's number, array or nested lists as one list. None becomes NaN."""
    if hasattr(result, "tolist"):
        result = result.tolist()
    if isinstance(result, list | tuple) and result:
        return [number for part in result for number in flat_numbers(part)]
    if result is None:
        return [float("nan")]
    if isinstance(result, bool) or not hasattr(result, "__float__"):
        raise RunFailed(f"the function returned {result!r:.100} in place of a number", Fault.FINAL)
    try:
        return [float(result)]
    except (TypeError, ValueError, OverflowError) as error:
        raise RunFailed(f"the function's result is no real number: {error}", Fault.FINAL) from None
