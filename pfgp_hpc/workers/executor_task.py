"""What an executor's processes are sent, and do with it."""

import ctypes
import signal
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import FrameType
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.text import abridged
from pfgp_hpc.workers.function import FunctionWorker
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.outcome import Attempt, Fault, Values, Weights

Functions = Sequence[Callable[..., Any]]
# Names the parts in which a process's copies of the functions, gradient last, are not the driver's.
Comparison = Callable[[Sequence[Any]], list[str]]


@dataclass(frozen=True)
class SentModel:
    functions: Functions  # of each level
    gradient: Callable[..., Any] | None
    assignment: Assignment
    compare: Comparison | None

    def arrive(self) -> None:
        """To be called at all, it has had to be sent and loaded."""

    def run(self, values: Values, weights: Weights | None, level: int) -> Attempt:
        worker = FunctionWorker(self.functions, self.gradient)
        worker.bind(self.assignment)
        run = partial(worker.evaluate, values, False, weights, level)
        timeout = self.assignment.spec.at_level(level).timeout
        differs = self._differences()
        attempt = _within(timeout, run) if timeout else run()
        # Only a run shows whether they are the model's own counters and caches.
        if differs and (parts := self._differences()):
            raise InputError(
                f"The executor's workers have another {abridged(parts, 5)} than this process, so "
                "their results are not used. They keep what they had when they started: make a "
                "new executor after changing the model, and set its variables outside "
                '`if __name__ == "__main__":`. If each worker is meant to have its own, give '
                "force=True."
            )
        return attempt

    def _differences(self) -> list[str]:
        return self.compare([*self.functions, self.gradient]) if self.compare else []


def perform(task: Callable[[], Any], token: str) -> Any:
    """The `token` is new each time, or Dask would answer a retry with the first try's result."""
    # Ctrl-C reaches a pool's processes too. One that died of it, even idle, would break the pool.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _let_one_pass)
    return task()


def _let_one_pass(number: int, frame: FrameType | None) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)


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
