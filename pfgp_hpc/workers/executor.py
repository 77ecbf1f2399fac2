"""Workers that hand each run of a function to a `concurrent.futures.Executor`."""

import importlib
import sys
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from typing import Any

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.workers import replies
from pfgp_hpc.workers.executor_task import Comparison, Functions, SentModel, perform
from pfgp_hpc.workers.function import FunctionWorker
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.outcome import Attempt, Fault, Interrupted, RunCrashed, Values, Weights
from pfgp_hpc.workers.worker import Ready, Worker


class ExecutorWorker(Worker):
    """It has one task in the executor at a time."""

    def __init__(
        self,
        executor: Executor,
        compare: Comparison | None,
        functions: Functions,
        gradient: Callable[..., Any] | None,
    ) -> None:
        self._executor, self._compare = executor, compare
        self._functions, self._gradient = functions, gradient
        self._future: Future[Any] | None = None
        self._is_stopping = False

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        self._model = SentModel(self._functions, self._gradient, assignment, self._compare)
        found = FunctionWorker(self._functions, self._gradient).bind(assignment)
        try:
            # Apart, as a Dask worker that cannot load a task never answers.
            self._call(partial(_load, _module_of(self._functions[0])))
        except ImportError as error:
            raise InputError(
                f"The executor's workers cannot import the model: {_describe(error)}. Put its "
                "folder on their PYTHONPATH, or install it there."
            ) from error
        except Exception as error:
            raise InputError(
                f"The executor takes no work: {_describe(error)}. Call estimate while it is open, "
                'and in a script do so under `if __name__ == "__main__":`.'
            ) from error
        try:
            self._call(self._model.arrive)
        except Exception as error:
            raise InputError(
                f"The executor cannot send the model to its workers: {_describe(error)}. Define "
                "it with `def` at the top of a file, outside any function or "
                '`if __name__ == "__main__":`.'
            ) from error
        return Ready(found, known_output=replies.try_known_run(assignment.spec, self._output))

    def evaluate(
        self, values: Values, fresh: bool, weights: Weights | None = None, level: int = 0
    ) -> Attempt:
        started = time.time()
        try:
            attempt: Attempt = self._call(partial(self._model.run, values, weights, level))
        except InputError:
            raise
        except BaseException as error:  # The model's own are in its attempt.
            if self._is_stopping or isinstance(error, KeyboardInterrupt):
                raise Interrupted("The campaign is stopping.") from None
            self._require_working(error)
            reason = f"the executor lost the run: {_describe(error)}"
            return Attempt(started, time.time(), None, Fault.CUT_OFF, reason)
        return attempt

    def drain(self) -> None:
        self._is_stopping = True

    def abort(self) -> None:
        self._is_stopping = True
        if self._future is not None:
            self._future.cancel()

    def stop(self) -> None:
        """The executor is the caller's to shut down."""

    def _call(self, task: Callable[[], Any]) -> Any:
        self._future = self._executor.submit(perform, task, uuid.uuid4().hex)
        return self._future.result()

    def _output(self, values: Values) -> list[float]:
        attempt = self.evaluate(values, fresh=False)
        if attempt.output is None:
            raise RunCrashed(attempt.reason)
        return attempt.output

    def _require_working(self, cause: BaseException) -> None:
        try:
            self._call(self._model.arrive)
        except Exception:
            advice = ""
            if isinstance(cause, BrokenExecutor):
                advice = (
                    " If the model itself kills its process on some inputs, serve it with "
                    "`pfgp serve`, which records those as crashed runs."
                )
            raise PfgpError(
                f"The executor has stopped working, or was shut down: {_describe(cause)}. With "
                "`path`, every finished simulation is stored, and the same call with a new "
                f"executor goes on.{advice}"
            ) from cause


def size_of(executor: Executor) -> int:
    """How many tasks it runs at once. No public name says so for all executors."""
    if client := getattr(executor, "_client", None):  # Dask's
        size = sum(client.nthreads().values())
    else:
        size = getattr(executor, "num_workers", 0) or getattr(executor, "_max_workers", 0)
    if not size:
        raise InputError("Say how many simulations the executor is to run at once, as workers=N.")
    return size


def _module_of(function: Callable[..., Any]) -> str:
    """The one that a worker must import to find the function; ours, if it is sent whole."""
    name = getattr(function.func if isinstance(function, partial) else function, "__module__", "")
    cloudpickle = sys.modules.get("cloudpickle")
    whole = cloudpickle.list_registry_pickle_by_value() if cloudpickle else set()
    is_whole = name not in sys.modules or {name, name.partition(".")[0]} & whole
    return __name__ if is_whole else name


def _load(module: str) -> None:
    importlib.import_module(module)


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".rstrip(".: ")
