"""Getting a server that works: starting one's own, or reaching one at a url."""

import threading
import time
from contextlib import suppress

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers import replies
from pfgp_hpc.workers.client import (
    Client,
    ConnectionLost,
    Signature,
    TimedOut,
    Unreachable,
)
from pfgp_hpc.workers.launch import Assignment, hint_at_dot_slash, plan_launch, reserve_port
from pfgp_hpc.workers.outcome import Fault, Interrupted, RunCrashed, ServerUnavailable
from pfgp_hpc.workers.process import ServerProcess

START_TRIES = 3
START_SECONDS = 600.0
"""Long enough to pull an image."""
URL_SECONDS = 5.0
"""A url that has never answered is probably wrong, and the user should hear so soon."""
RETURN_SECONDS = 30.0
"""A url that has answered before may be restarting."""
EXIT_SECONDS = 10.0
"""From a lost connection to the exit code, which a container's runtime gives after clearing up."""
BIND_SECONDS = 2.0
LOG_DELAY_SECONDS = 0.2


class Server:
    """One worker's access to the model."""

    def __init__(self, assignment: Assignment, stopping: threading.Event) -> None:
        self.assignment = assignment
        self.spec = assignment.spec
        self.signature: Signature | None = None
        self.known_output: list[float] | None = None
        self._stopping = stopping
        self._client: Client | None = None

    def ensure(self, *, fresh: bool = False) -> None:
        """Have a checked server, if `fresh` a new one, or raise ServerUnavailable."""
        raise NotImplementedError

    def evaluate(self, values: list[float]) -> list[float]:
        """The flat outputs, or RunCrashed."""
        assert self._client is not None and self.signature is not None
        return self._client.evaluate(self.signature, values, self.spec.timeout)

    def log(self, *, wait: bool = True) -> str:
        """The end of what the server printed during the last run."""
        return ""

    def abort(self) -> None:
        """From another thread: end whatever is being waited for."""
        if client := self._client:
            client.abort()

    def stop(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None

    def _connect(self, url: str) -> Client:
        self._client = client = Client(url, self.spec.config)
        self._pause(0)
        return client

    def _pause(self, seconds: float) -> None:
        if self._stopping.wait(seconds):
            raise Interrupted("The worker is stopping.")

    def _check_model(self, client: Client) -> None:
        """Check the name, the sizes and the known run of a server that has just come up."""
        try:
            found = client.signature(self.spec.name, self.spec.start_timeout or START_SECONDS)
        except RunCrashed as crash:
            raise ServerUnavailable(
                f"The server at {client.url} did not give its model's sizes: {crash}."
            ) from None
        inputs, wanted = sum(found.input_sizes), len(self.assignment.input_names)
        if inputs != wanted:
            raise InputError(
                f"The model {found.name!r} takes {inputs} inputs (sizes {found.input_sizes}), but "
                f"the job has {wanted}."
            )
        if self.signature not in (None, found):
            raise ServerUnavailable(f"The server at {client.url} now offers a different model.")
        replies.check_sizes(self.spec, inputs, sum(found.output_sizes))
        self.signature = found
        self.known_output = replies.try_known_run(
            self.spec, lambda values: client.evaluate(found, values, self.spec.timeout)
        )


class RemoteServer(Server):
    """A server at a url. It cannot be restarted, only waited for or swapped for the next."""

    def __init__(self, assignment: Assignment, stopping: threading.Event) -> None:
        super().__init__(assignment, stopping)
        self._urls = list(assignment.urls)
        self._solved: list[float] | None = None
        self._may_be_stuck = False

    def adopt(self, signature: Signature) -> None:
        """Take another worker's word for the server that they share."""
        self.signature = signature
        self._connect(self._urls[0])

    def ensure(self, *, fresh: bool = False) -> None:
        first_time = self.signature is None
        while self._client is None:
            try:
                self._reach(self._urls[0], URL_SECONDS if first_time else RETURN_SECONDS)
            except ServerUnavailable:
                self.stop()
                if first_time or len(self._urls) == 1:
                    raise
                del self._urls[0]
                self._may_be_stuck = False

    def evaluate(self, values: list[float]) -> list[float]:
        try:
            output = super().evaluate(values)
        except (Unreachable, ConnectionLost, TimedOut) as error:
            self._may_be_stuck = isinstance(error, TimedOut)
            self.stop()
            raise
        self._solved = values
        return output

    def _reach(self, url: str, default_patience: float) -> None:
        patience = self.spec.start_timeout or default_patience
        deadline = time.monotonic() + patience
        client = self._connect(url)
        while True:
            try:
                client.model_names(patience)
                break
            except RunCrashed as error:
                if time.monotonic() > deadline:
                    raise ServerUnavailable(
                        f"No UM-Bridge server answers at {url}: {error}. Start it, correct "
                        "model.url, or raise model.start_timeout to wait longer."
                    ) from None
            self._pause(0.2)
        if self._may_be_stuck:
            self._check_not_stuck(client, patience)
        self._check_model(client)

    def _check_not_stuck(self, client: Client, patience: float) -> None:
        """A hung solve blocks all later ones, whose points would then be blamed for it."""
        if self._solved is None or self.signature is None or self.spec.timeout is None:
            return
        try:
            client.evaluate(self.signature, self._solved, self.spec.timeout + patience)
        except RunCrashed as crash:
            raise ServerUnavailable(
                f"After a timeout, the server at {client.url} crashes on an input that it "
                f"had solved ({crash}). Restart it, or use model.command or model.image so that "
                "pfgp can."
            ) from None


class OwnServer(Server):
    """A process or container that this worker starts, watches and replaces."""

    _process: ServerProcess | None = None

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
            except ServerUnavailable as error:
                process.refresh()
                _refuse_if_job_ends(process)
                may_pass = has_worked or isinstance(error, _PortLost) or process.has_ended()
                if not (tries_left and may_pass):
                    log = self.log()
                    self.stop()
                    ending = f"Its last output:\n{log}" if log else "It printed nothing."
                    raise ServerUnavailable(f"{error} {ending}") from None

    def evaluate(self, values: list[float]) -> list[float]:
        process = self._process
        assert process is not None
        process.log.take()
        try:
            output = super().evaluate(values)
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
                launch = plan_launch(self.assignment, reservation.getsockname()[1])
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
        began = time.monotonic()
        while not process.has_ended():
            waited = time.monotonic() - began
            if waited > patience:
                raise ServerUnavailable(
                    f"The model's server did not answer within {patience:g} s. Check that it "
                    "listens on the port in $PORT, or raise model.start_timeout." + self._advice()
                )
            with suppress(RunCrashed):
                client.model_names(min(patience, URL_SECONDS))
                if process.owns_port():
                    return client
                # Nobody loses three different ports in a row. A server that is still alive then
                # listens through something that it did not start, such as a container daemon.
                if trust_port and not process.has_ended(BIND_SECONDS):
                    return client
                raise _PortLost(f"Another program took the server's port, {port}.")
            self._pause(min(0.02 + waited / 20, 1.0))
        raise ServerUnavailable(
            f"The model's server {process.describe_exit()} before it answered.{self._advice()}"
        )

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
