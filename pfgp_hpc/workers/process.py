"""A server process seen from its worker: its state, its ports and the tail of its log."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from pfgp_hpc.workers.client import readable
from pfgp_hpc.workers.launch import Launch
from pfgp_hpc.workers.outcome import LOG_BYTES

SUPERVISOR = Path(__file__).with_name("supervisor.py")
ANSWER_SECONDS = 90.0

_ORDERS = ("command", "scratch", "remove", "cpus", "folders")
_LISTENING = "0A"
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class LogTail:
    """The end of what is written to a pipe. A solver may print for days, so no more is kept."""

    def __init__(self, pipe: int) -> None:
        os.set_blocking(pipe, False)
        self._pipe = pipe
        self._tail = b""
        self._open = True
        self._lock = threading.Lock()
        threading.Thread(target=self._follow, daemon=True).start()

    def take(self) -> str:
        """What has been written since the last call."""
        self._read()
        with self._lock:
            tail, self._tail = self._tail, b""
        return _TERMINAL_CODES.sub("", tail.decode(errors="replace")).strip()

    def _follow(self) -> None:
        while self._open:
            if readable(self._pipe, 3600):
                self._read()
        os.close(self._pipe)

    def _read(self) -> None:
        with self._lock, suppress(BlockingIOError):
            if self._open:
                chunk = os.read(self._pipe, 2**20)
                self._tail = (self._tail + chunk)[-LOG_BYTES:]
                self._open = bool(chunk)


class ServerProcess:
    """One run of a server under a supervisor (see supervisor.py)."""

    def __init__(self, launch: Launch, reservation: socket.socket) -> None:
        """The supervisor inherits the port's `reservation`, and holds it for the server's life."""
        self.launch = launch
        self.exit_code: int | None = None
        self.got_term = False
        """Whether the supervisor got TERM too, as it does when a scheduler ends the job."""
        self._supervisor_pid: int | None = None
        self._container_pid: int | None = None
        self._ended = False

        orders = {name: getattr(launch, name) for name in _ORDERS}
        self._line, supervisors_end = socket.socketpair()
        reader, writer = os.pipe()
        self.log = LogTail(reader)
        try:
            self._supervisor = subprocess.Popen(
                [sys.executable, "-P", str(SUPERVISOR), json.dumps(orders)],
                cwd=launch.folder,
                env=launch.environment,
                stdin=supervisors_end.fileno(),
                stdout=writer,
                stderr=writer,
                pass_fds=[reservation.fileno()],
                start_new_session=True,
            )
        except OSError:
            self._line.close()
            raise
        finally:
            supervisors_end.close()
            os.close(writer)

    def has_ended(self, wait: float = 0.0) -> bool:
        """Whether the server has exited, or does so within `wait` seconds."""
        deadline = time.monotonic() + wait
        while not self._ended and self._listen(max(0.0, deadline - time.monotonic())):
            pass
        return self._ended

    def refresh(self) -> None:
        """Ask the supervisor, so that no signal that it has been sent is still unreported."""
        if not self.has_ended():
            with suppress(OSError):
                self._line.send(b"?")
            self._listen(ANSWER_SECONDS)

    @property
    def terminated(self) -> bool:
        return self.exit_code in (-signal.SIGTERM, 128 + signal.SIGTERM)

    def describe_exit(self) -> str:
        return "ended" if self.exit_code is None else describe_exit(self.exit_code)

    def owns_port(self) -> bool:
        """Whether what listens on the port is this server, and not one that took it first."""
        if self.launch.published:
            return bool(self._first_pid())
        return self.launch.port in self.listening()

    def listening(self) -> dict[int, bool]:
        """Its TCP ports, and whether each is only on a container's loopback, out of our reach."""
        if not (pid := self._first_pid()):
            return {}
        if self.launch.published:
            return _listening_in_namespace(pid)
        with suppress(psutil.Error):
            first = psutil.Process(pid)
            family = [first, *first.children(recursive=True)]
            return {port: False for member in family for port in _listening_ports(member)}
        return {}

    def _first_pid(self) -> int | None:
        if self._supervisor_pid is None:  # A quick server may answer before its supervisor.
            self._listen(ANSWER_SECONDS)
        if not self.launch.print_pid:
            return self._supervisor_pid
        if not self._container_pid:
            printed = subprocess.run(self.launch.print_pid, capture_output=True, check=False).stdout
            self._container_pid = int(printed) if printed.strip().isdigit() else None
        return self._container_pid

    def abort(self) -> None:
        """Tell the supervisor to clear up. Safe from another thread."""
        with suppress(OSError):
            self._line.shutdown(socket.SHUT_WR)

    def stop(self) -> None:
        """Return once the server, its children, its container and its scratch folder are gone."""
        self.abort()
        while self._listen(ANSWER_SECONDS):
            pass
        self._line.close()
        with suppress(subprocess.TimeoutExpired):
            self._supervisor.wait(1)

    def _listen(self, wait: float) -> bool:
        """Take in the supervisor's next report. False if it is silent or gone."""
        if not readable(self._line, wait):
            return False
        try:
            reports = self._line.recv(4096).splitlines()
        except OSError:
            reports = []
        if reports:
            state = json.loads(reports[-1])
            self._supervisor_pid, self.exit_code = state["pid"], state["exit_code"]
            self.got_term = state["got_term"]
        self._ended |= not reports or self.exit_code is not None
        return bool(reports)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"


def _listening_ports(process: psutil.Process) -> list[int]:
    try:
        sockets = process.net_connections("tcp")
    except psutil.Error:
        return []
    return [each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN]


def _listening_in_namespace(pid: int) -> dict[int, bool]:
    """As `listening`, for a whole container. psutil reads only our own network's tables."""
    ports: dict[int, bool] = {}
    for table in ("tcp", "tcp6"):
        with suppress(OSError):
            for line in Path(f"/proc/{pid}/net/{table}").read_text().splitlines()[1:]:
                _, local, _, state = line.split()[:4]
                address, port = local.split(":")
                if state == _LISTENING:  # The address is in hexadecimal, with its last byte first.
                    is_local = address.endswith("7F") or address == f"{0:024}01000000"
                    ports[int(port, 16)] = is_local and ports.get(int(port, 16), True)
    return ports
