"""A server that a worker starts, watches and replaces."""

import re
import threading
import time
from contextlib import suppress

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.client import Client, ConnectionLost, TimedOut, Unreachable
from pfgp_hpc.workers.images import USUAL_PORTS, hint_at_registry
from pfgp_hpc.workers.launch import (
    ONE_PORT,
    Assignment,
    hint_at_dot_slash,
    plan_launch,
    reserve_port,
)
from pfgp_hpc.workers.outcome import (
    Fault,
    Interrupted,
    RunCrashed,
    ServerUnavailable,
    Values,
    Weights,
)
from pfgp_hpc.workers.process import ServerProcess
from pfgp_hpc.workers.servers import START_SECONDS, URL_SECONDS, Server

START_TRIES = 3
EXIT_SECONDS = 10.0
"""From a lost connection to the exit code, which a container's runtime gives after clearing up."""
BIND_SECONDS = 2.0
LOOK_SECONDS = 3.0
"""Between looks at where a silent server listens. A proxy before it may start a little later."""
PORT_SECONDS = 31.0
"""Twice this outlasts the minute for which the kernel holds a dead server's port."""
LOG_DELAY_SECONDS = 0.2
_NO_OVERLAY = re.compile("FATAL:|ERROR +:")  # Apptainer's own errors, and its starter's
_PORT_IS_TAKEN = re.compile("address (is )?already in use|EADDRINUSE", re.IGNORECASE)


class OwnServer(Server):
    """A process or container that this worker starts, watches and replaces."""

    def __init__(self, assignment: Assignment, stopping: threading.Event) -> None:
        super().__init__(assignment, stopping)
        self._process: ServerProcess | None = None
        self._fixed_port, self._overlay = self.spec.port, True

    def ensure(self, *, fresh: bool = False) -> None:
        if self._process is not None:
            ended = self._process.has_ended()
            _refuse_if_job_ends(self._process)
            if not fresh and not ended and self._client is not None:
                return
        has_worked = self.signature is not None
        for tries_left in reversed(range(START_TRIES)):
            self.stop()
            self._process = process = self._launch()
            try:
                self._check_model(self._wait_until_up(process, trust_port=not tries_left))
                return
            except InputError as error:
                raise InputError(f"{error}{self._other_server(process)}") from None
            except ServerUnavailable as error:
                process.refresh()
                _refuse_if_job_ends(process)
                may_pass = has_worked or isinstance(error, _PortLost) or process.has_ended()
                log = self.log()
                is_taken = _PORT_IS_TAKEN.search(log) is not None
                if not (tries_left and may_pass):
                    self.stop()
                    ending = f"Its last output:\n{log}" if log else "It printed nothing."
                    is_shared = is_taken and self.assignment.share.neighbours
                    advice = f" {ONE_PORT}" if is_shared and ONE_PORT not in str(error) else ""
                    advice += hint_at_registry(self.spec, log)
                    raise ServerUnavailable(f"{error}{advice} {ending}") from None
                # Not every node allows Apptainer an overlay, and only trying tells.
                self._overlay &= has_worked or not _NO_OVERLAY.search(log)
                if is_taken and has_worked and self._fixed_port:
                    self._pause(PORT_SECONDS)

    def evaluate(
        self, values: Values, weights: Weights | None = None, level: int = 0
    ) -> list[float]:
        process = self._process
        assert process is not None
        process.log.take()
        try:
            output = super().evaluate(values, weights, level)
        except (Unreachable, ConnectionLost, TimedOut) as error:
            died = not isinstance(error, TimedOut) and process.has_ended(EXIT_SECONDS)
            _distrust_if_job_ends(process)
            process.abort()  # A hung solver must not hold its cores until the next point comes.
            super().stop()
            if died and not isinstance(error, Unreachable):
                fault = Fault.CUT_OFF if process.terminated else Fault.RETRY
                raise RunCrashed(f"the server {process.describe_exit()}", fault) from None
            raise
        except RunCrashed:
            _distrust_if_job_ends(process)
            raise
        _distrust_if_job_ends(process)
        return output

    def log(self, *, wait: bool = True) -> str:
        if self._process is None:
            return ""
        if wait and self._process.launch.remove:  # A container's output comes via its runtime.
            self._stopping.wait(LOG_DELAY_SECONDS)
        return self._process.log.take()

    def abort(self) -> None:
        super().abort()
        if process := self._process:
            process.abort()

    def stop(self) -> None:
        super().stop()
        if self._process is not None:
            self._process.stop()
        self._process = None

    def _launch(self) -> ServerProcess:
        try:
            with reserve_port() as reservation:
                port = reservation.getsockname()[1]
                launch = plan_launch(self.assignment, port, self._fixed_port, overlay=self._overlay)
                return ServerProcess(launch, reservation)
        except OSError as error:
            raise ServerUnavailable(
                f"The model's server cannot be started in {self.assignment.folder}: "
                f"{error.strerror}."
            ) from None

    def _wait_until_up(self, process: ServerProcess, *, trust_port: bool) -> Client:
        port = process.launch.port
        client = self._connect(f"http://127.0.0.1:{port}")
        patience = self.spec.start_timeout or START_SECONDS
        began, next_look, seen = time.monotonic(), LOOK_SECONDS, set[int]()
        while not process.has_ended():
            waited = time.monotonic() - began
            if waited > patience:
                ports = ", ".join(map(str, process.listening()))
                if ports:
                    advice = f" It listens on {ports}; to use such a port, set model.port."
                else:
                    advice = self._advice()
                raise ServerUnavailable(
                    f"The model's server did not answer within {patience:g} s. Check that it "
                    f"listens on the port in $PORT, or raise model.start_timeout.{advice}"
                )
            if waited > next_look:
                next_look, seen = waited + LOOK_SECONDS, self._check_ports(process, seen)
            with suppress(RunCrashed):
                client.model_names(min(patience, URL_SECONDS))
                if process.owns_port():
                    return client
                # Nobody loses three different ports in a row. A server that is still alive then
                # listens through something that it did not start, such as a container daemon.
                if trust_port and not self._fixed_port and not process.has_ended(BIND_SECONDS):
                    return client
                fix = (
                    " End that program, or run one campaign on a node." if self._fixed_port else ""
                )
                raise _PortLost(f"Another program took the server's port, {port}.{fix}")
            self._pause(min(0.02 + waited / 20, 1.0))
        raise ServerUnavailable(
            f"The model's server {process.describe_exit()} before it answered.{self._advice()}"
        )

    def _check_ports(self, process: ServerProcess, seen: set[int]) -> set[int]:
        """Those on which it listens. Raises if it has listened only elsewhere since `seen`."""
        ports, wanted = process.listening(), process.launch.inner_port
        if ports.get(wanted):
            raise ServerUnavailable(
                f"The model's server listens on port {wanted} of its container's loopback, where "
                "nothing can reach it. Make it listen on 0.0.0.0."
            )
        others = [port for port in USUAL_PORTS if port in ports and port in seen]
        if others and wanted not in ports and not self.spec.port:
            found = f"The model's server ignores $PORT, and listens on {others[-1]}."
            if self.assignment.share.neighbours and not process.launch.published:
                raise ServerUnavailable(f"{found} {ONE_PORT}")
            if not self.spec.image:
                raise ServerUnavailable(f"{found} Mend that, or set model.port = {others[-1]}.")
            self._fixed_port = others[-1]
            raise _PortLost(found)
        return set(ports)

    def _other_server(self, process: ServerProcess) -> str:
        """Some of UM-Bridge's benchmarks serve an inner model on 4242, and their own on 4243."""
        wanted = process.launch.inner_port
        others = [port for port in USUAL_PORTS if port != wanted and port in process.listening()]
        return "".join(f" It also listens on {port}; for that, set model.port." for port in others)

    def _advice(self) -> str:
        """For a command that has never answered, and so may be no server at all."""
        command = self.spec.command
        if not command or self.signature is not None or "serve" in command:
            return ""
        return hint_at_dot_slash(command[0], self.assignment.folder) + (
            " model.command must start a UM-Bridge server. `pfgp serve` makes one of a plain "
            'function or program, as in command = ["pfgp", "serve", "model.py:function"].'
        )


class _PortLost(ServerUnavailable):
    """A port is free when it is chosen, but the server takes a while to claim it."""


def _refuse_if_job_ends(process: ServerProcess) -> None:
    if process.got_term:
        raise Interrupted("The job is being terminated.")


def _distrust_if_job_ends(process: ServerProcess) -> None:
    """A solver that is cut off may answer anything: an error, NaN or a half-converged number."""
    process.refresh()
    if process.got_term:
        raise Interrupted("The job was terminated during this run.")
