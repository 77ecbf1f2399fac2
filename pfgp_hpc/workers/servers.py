"""A worker's access to the model, and the kind that reaches a server at a url."""

import random
import threading
import time

from pfgp_hpc.errors import InputError
from pfgp_hpc.result_shape import Shapes
from pfgp_hpc.text import located
from pfgp_hpc.workers import replies
from pfgp_hpc.workers.client import Client, ConnectionLost, Signature, TimedOut, Unreachable
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.outcome import Interrupted, RunCrashed, ServerUnavailable, Values, Weights

START_SECONDS = 600.0
"""Long enough to pull an image."""
URL_SECONDS = 5.0
"""A url that has never answered is probably wrong, and the user should hear so soon."""
RETURN_SECONDS = 30.0
"""A url that has answered before may be restarting."""


class Server:
    """One worker's access to the model."""

    def __init__(self, assignment: Assignment, stopping: threading.Event) -> None:
        self.assignment = assignment
        self.spec = assignment.spec
        self.signature: Signature | None = None
        self.cheaper: dict[int, Signature] = {}  # of the levels that this server has too
        self.known_output: list[float] | None = None
        self._stopping = stopping
        self._client: Client | None = None

    def ensure(self, *, fresh: bool = False) -> None:
        """Have a checked server, if `fresh` a new one, or raise ServerUnavailable."""
        raise NotImplementedError

    def await_turn(self) -> None:
        """Wait until the server would begin a run at once, if it says. May raise Unreachable."""

    def yield_turn(self) -> None:
        if self._client is not None:
            self._client.close()

    def evaluate(
        self, values: Values, weights: Weights | None = None, level: int = 0
    ) -> list[float]:
        """The flat outputs, or with `weights` their gradient; or else RunCrashed."""
        assert self._client is not None and self.signature is not None
        if weights:
            return self._client.gradient(self.signature, values, weights, self.spec.timeout)
        model = self.cheaper[level] if level else self.signature
        return self._client.evaluate(model, values, self.spec.at_level(level).timeout)

    @property
    def shapes(self) -> Shapes:
        """Of the last run's outputs."""
        return self._client.shapes if self._client else {}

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
        self._client = client = Client(url)
        self._pause(0)
        return client

    def _pause(self, seconds: float) -> None:
        if self._stopping.wait(seconds):
            raise Interrupted("The worker is stopping.")

    def _behind_others(self, seconds: float) -> float | None:
        """A limit for a request, allowing for the runs of other workers that it may wait for."""
        others = self.assignment.sharers - 1 if self.signature else 0
        return (
            seconds + others * (self.spec.timeout or 0) if self.spec.timeout or not others else None
        )

    def _check_model(self, client: Client) -> None:
        """Check the name, the sizes and the known run of a server that has just come up."""
        limit = self._behind_others(self.spec.start_timeout or START_SECONDS)
        try:
            found = client.signature(self.spec.name, self.spec.config, limit)
            for level, own in enumerate(self.spec.cheaper, start=1):
                if not own.has_server:
                    name, config = own.name or found.name, self.spec.at_level(level).config
                    with located(f"cheaper level {level}"):
                        self.cheaper[level] = client.signature(name, config, limit)
            if self.spec.gradient and not client.has_gradient(found.name, limit):
                raise InputError(
                    f"The job has model.gradient = true, but the model {found.name!r} does not "
                    "offer UM-Bridge's Gradient. Leave that key out or, with `pfgp serve`, name "
                    "the function that gives it, as --gradient NAME."
                )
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
        self._solved: Values | None = None
        self._may_be_stuck = False
        self._has_turns = assignment.sharers > 1

    def adopt(self, signature: Signature, cheaper: dict[int, Signature]) -> None:
        """Take another worker's word for the server that they share."""
        self.signature, self.cheaper = signature, cheaper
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

    def await_turn(self) -> None:
        assert self._client is not None
        if self._has_turns:
            try:
                self._has_turns = self._client.await_turn(
                    self._behind_others(self.spec.start_timeout or RETURN_SECONDS)
                )
            except Unreachable:
                self.stop()
                raise

    def evaluate(
        self, values: Values, weights: Weights | None = None, level: int = 0
    ) -> list[float]:
        try:
            output = super().evaluate(values, weights, level)
        except (Unreachable, ConnectionLost, TimedOut) as error:
            self._may_be_stuck = isinstance(error, TimedOut)
            self.stop()
            raise
        self._solved = self._solved if level else values
        return output

    def _reach(self, url: str, default_patience: float) -> None:
        patience = self.spec.start_timeout or default_patience
        deadline = time.monotonic() + patience
        client = self._connect(url)
        while True:
            try:
                client.model_names(self._behind_others(patience))
                break
            except RunCrashed as error:
                if time.monotonic() > deadline:
                    raise ServerUnavailable(
                        f"No UM-Bridge server answers at {url}: {error}. Start it, correct "
                        "model.url, or raise model.start_timeout to wait longer."
                    ) from None
            self._pause(random.uniform(0.1, 0.3))  # so that workers do not all come back at once
        if self._may_be_stuck:
            self._check_not_stuck(client, patience)
        self._check_model(client)

    def _check_not_stuck(self, client: Client, patience: float) -> None:
        """A hung solve blocks all later ones, whose points would then be blamed for it."""
        if self._solved is None or self.signature is None or self.spec.timeout is None:
            return
        try:
            self.await_turn()
            client.evaluate(self.signature, self._solved, self.spec.timeout + patience)
        except RunCrashed as crash:
            raise ServerUnavailable(
                f"After a timeout, the server at {client.url} crashes on an input that it "
                f"had solved ({crash}). Restart it, or use model.command or model.image so that "
                "pfgp can."
            ) from None
