"""A small process that runs one server and removes every trace of it when its worker has gone.

A rank that gets SIGKILL runs no handler, but the kernel closes its sockets. The supervisor's
standard input is one of them, and the end of that stream is its only order to stop. It writes its
state there as a line of JSON: at the start, for each byte that it is sent, and when the server
exits.

This file is run as a script, and imports nothing from the package so as to start quickly.
"""

import ctypes
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

WORKER = 0
GRACE_SECONDS = 1.0
REMOVE_SECONDS = 60.0
PR_SET_PDEATHSIG = 1
PR_SET_CHILD_SUBREAPER = 36


class Supervisor:
    """Watches a server and its worker until either ends."""

    def __init__(self) -> None:
        self.exit_code: int | None = None
        self.got_term = False
        self.wakeup, wakeup_writer = os.pipe()
        os.set_blocking(wakeup_writer, False)
        signal.set_wakeup_fd(wakeup_writer)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD):
            signal.signal(number, self.note_signal)
        # A scheduler's warning may reach every process of the job. The server inherits this.
        for number in (signal.SIGUSR1, signal.SIGUSR2):
            signal.signal(number, signal.SIG_IGN)

    def note_signal(self, number: int, frame: object) -> None:
        # No Ctrl-C reaches this session, so an INT is LSF's, which ends a job with that first.
        self.got_term |= number in (signal.SIGTERM, signal.SIGINT)

    def launch(self, command: list[str], cpus: list[int]) -> None:
        if cpus and sys.platform == "linux":
            os.sched_setaffinity(0, cpus)
        self.server = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=lambda: prctl(PR_SET_PDEATHSIG, signal.SIGKILL),
        )

    def watch(self) -> None:
        with suppress(OSError):  # A dead worker may show as a reset connection.
            self.report()
            while self.exit_code is None:
                ready = select.select([WORKER, self.wakeup], [], [])[0]
                if self.wakeup in ready:
                    os.read(self.wakeup, 4096)
                    self.reap()
                elif os.read(WORKER, 1):
                    self.report()
                else:
                    return
            self.report()

    def report(self) -> None:
        state = {"pid": os.getpid(), "exit_code": self.exit_code, "got_term": self.got_term}
        os.write(WORKER, json.dumps(state).encode() + b"\n")

    def reap(self) -> None:
        with suppress(ChildProcessError):
            while (child := os.waitpid(-1, os.WNOHANG))[0]:
                if child[0] == self.server.pid:
                    self.exit_code = os.waitstatus_to_exitcode(child[1])

    def stop_descendants(self) -> None:
        """TERM to all that the server started, then KILL until nothing is left."""
        self.signal_descendants(signal.SIGTERM)
        began = time.monotonic()
        while self.has_children() and time.monotonic() - began < 10 * GRACE_SECONDS:
            if time.monotonic() - began > GRACE_SECONDS:
                self.signal_descendants(signal.SIGKILL)
            time.sleep(0.01)
        if sys.platform != "linux":  # Orphans were not adopted, but most keep their group.
            with suppress(OSError):
                os.killpg(self.server.pid, signal.SIGKILL)

    def signal_descendants(self, number: int) -> None:
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                process.send_signal(number)

    def has_children(self) -> bool:
        self.reap()
        return bool(psutil.Process().children())


def prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, int(value), 0, 0, 0)


def supervise(
    command: list[str], scratch: str, remove: list[str], cpus: list[int], folders: list[str]
) -> None:
    """The arguments are those of a `Launch`."""
    if not remove:
        prctl(PR_SET_CHILD_SUBREAPER, 1)  # Children that detach themselves become ours.
    elif os.fork():
        # A container is not in its rank's process tree. Leave the tree too, or a scheduler that
        # kills the tree would leave nobody to remove the container.
        os._exit(0)
    supervisor = Supervisor()
    try:
        Path(scratch).mkdir(mode=0o700)
        for folder in folders:
            Path(scratch, folder).mkdir()
        supervisor.launch(command, cpus)
    except OSError as error:
        shutil.rmtree(scratch, ignore_errors=True)
        sys.exit(f"{error.filename or command[0]}: {error.strerror}")
    supervisor.watch()
    supervisor.stop_descendants()
    if remove:
        with suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run(remove, capture_output=True, timeout=REMOVE_SECONDS, check=False)
    with suppress(OSError):  # An overlay leaves a folder that not even its owner may enter.
        Path(scratch, "overlay/work/work").rmdir()
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    supervise(**json.loads(sys.argv[1]))
