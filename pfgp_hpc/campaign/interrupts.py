"""Turn signals and the time limit into a request to stop."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Literal


class Interrupts:
    """Says whether to stop dispatching. The clock starts when this is made."""

    def __init__(self) -> None:
        self.started = time.time()
        self._origin = time.monotonic()
        self._deadline = math.inf
        # From a batch script, in place of the warning signal that its scheduler does not have.
        stop_at = os.environ.get("PFGP_STOP_AT", "")
        self._stop_at = int(stop_at) if stop_at.isdecimal() else math.inf
        # LSF ends a job with an INT to each process, and mpiexec passes its own on as well.
        is_lsf = "LSB_JOBID" in os.environ and os.environ.get("LSB_INTERACTIVE") != "Y"
        self._ctrl_c = None if is_lsf else signal.SIGINT
        self._signals: set[int] = set()
        self.on_signal: Callable[[], None] = lambda: None

    @property
    def reason(self) -> Literal["signal", "time"] | None:
        if self._signals or time.time() >= self._stop_at:
            return "signal"
        return "time" if time.monotonic() >= self._deadline else None

    @property
    def heard_ctrl_c(self) -> bool:
        return self._ctrl_c in self._signals

    def limit(self, seconds: float | None) -> None:
        self._deadline = self._origin + (seconds or math.inf)

    @contextmanager
    def listening(self, *numbers: signal.Signals) -> Iterator[None]:
        """Catch these signals for a while, which Python allows only in the main thread."""
        if threading.current_thread() is not threading.main_thread():
            numbers = ()
        before = {number: signal.signal(number, self.receive) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def receive(self, number: int, frame: FrameType | None = None) -> None:
        """A signal handler. Only Ctrl-C counts twice, as Slurm repeats its TERM unasked."""
        if number == self._ctrl_c and self.heard_ctrl_c:
            raise KeyboardInterrupt
        self._signals.add(number)
        self.on_signal()
