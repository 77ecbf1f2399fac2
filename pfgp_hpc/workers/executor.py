"""Workers that hand each run of a function to a `concurrent.futures.Executor`."""

import ctypes
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.workers import replies
from pfgp_hpc.workers.function import FunctionWorker
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.outcome import Attempt, Fault, Interrupted, RunCrashed, Values, Weights
from pfgp_hpc.workers.worker import Ready, Worker


class ExecutorWorker(Worker):
    """It has one task in the executor at a time."""

    def __init__(
        self,
        executor: Executor,
        functions: Sequence[Callable[..., Any]],
        gradient: Callable[..., Any] | None,
    ) -> None:
        self._executor, self._functions, self._gradient = executor, functions, gradient
        self._future: Future[Any] | None = None
        self._is_stopping = False

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        self._model = _Model(self._functions, self._gradient, assignment)
        found = FunctionWorker(self._functions, self._gradient).bind(assignment)
        try:
            self._call(self._model.arrive)
        except Exception as error:
            raise InputError(
                f"The executor cannot run the model: {_describe(error)}. It must be able to pickle "
                "it, as a function at the top of a module, and its workers must have that module "
                'and pfgp_hpc. In a script, call estimate under `if __name__ == "__main__":`.'
            ) from error
        return Ready(found, known_output=replies.try_known_run(assignment.spec, self._output))

    def evaluate(
        self, values: Values, fresh: bool, weights: Weights | None = None, level: int = 0
    ) -> Attempt:
        started = time.time()
        try:
            attempt: Attempt = self._call(partial(self._model.run, values, weights, level))
        except BaseException as error:  # The model's own are in its attempt.
            # Ctrl-C reaches the processes of a pool too.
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
        # Dask would answer a retry with the result of the first try, if they looked the same.
        self._future = self._executor.submit(_perform, task, uuid.uuid4().hex)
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
            raise PfgpError(
                f"The executor has stopped working: {_describe(cause)}. With `path`, every "
                "finished simulation is stored, and the same call with a new executor goes on. If "
                "the model itself kills its process on some inputs, serve it with `pfgp serve`, "
                "which records those as crashed runs."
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


@dataclass(frozen=True)
class _Model:
    """All that is sent with each task. Its methods run in the executor."""

    functions: Sequence[Callable[..., Any]]
    gradient: Callable[..., Any] | None
    assignment: Assignment

    def arrive(self) -> None:
        """To be called at all, it has had to be sent and loaded."""

    def run(self, values: Values, weights: Weights | None, level: int) -> Attempt:
        worker = FunctionWorker(self.functions, self.gradient)
        worker.bind(self.assignment)
        run = partial(worker.evaluate, values, False, weights, level)
        timeout = self.assignment.spec.at_level(level).timeout
        return _within(timeout, run) if timeout else run()


def _perform(task: Callable[[], Any], token: str) -> Any:
    return task()


def _within(seconds: float, run: Callable[[], Attempt]) -> Attempt:
    """Timed where it runs, so that no wait in a queue counts, and its place comes free again."""
    started, attempts = time.time(), list[Attempt]()
    thread = threading.Thread(target=lambda: attempts.append(run()), daemon=True)
    thread.start()
    thread.join(seconds)
    if not thread.is_alive() and attempts:
        return attempts[0]
    # An endless loop in Python would otherwise slow the later runs, until they timed out too.
    ident, stop = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, stop)
    reason = f"no result within the timeout of {seconds:g} s"
    return Attempt(started, time.time(), None, Fault.RETRY, reason)


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".rstrip(".: ")
