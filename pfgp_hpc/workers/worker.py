"""A worker: it evaluates one point at a time on its server."""

import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.privacy import Secrets
from pfgp_hpc.text import located
from pfgp_hpc.workers import images, replies
from pfgp_hpc.workers.client import Signature, Unreachable
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.node import Node, inspect_node
from pfgp_hpc.workers.outcome import (
    SERVER_LOST,
    Attempt,
    Fault,
    Interrupted,
    ModelInfo,
    RunCrashed,
    ServerUnavailable,
    Values,
    Weights,
)
from pfgp_hpc.workers.own_server import OwnServer
from pfgp_hpc.workers.servers import RemoteServer, Server
from pfgp_hpc.workers.shares import Seat
from pfgp_hpc.workers.spec import ModelSpec

DELIVERY_TRIES = 10


@dataclass(frozen=True)
class Ready:
    """What a worker found when it started."""

    model: ModelInfo
    signature: Signature | None = None
    known_output: list[float] | None = None
    cheaper: dict[int, Signature] = field(default_factory=dict)
    """Of the levels that the same server has."""


class Worker(Protocol):
    """All methods but `drain` and `abort` are called from one thread."""

    def seat(self) -> Seat:
        return Seat.here()

    def inspect(self, folder: Path, locked: Path) -> Node:
        return inspect_node(folder, locked)

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        """Get ready. `shared` is what another worker found at the same url."""

    def evaluate(
        self, values: Values, fresh: bool, weights: Weights | None = None, level: int = 0
    ) -> Attempt:
        """Run one point, if `fresh` on a restarted server. PfgpError means it was not run.

        With `weights`, the attempt's output is their gradient.
        """

    def drain(self) -> None:
        """Begin no run from now on. Safe in a signal handler."""
        return  # Only a worker that waits for a server has anything to do.

    def abort(self) -> None:
        """Make the call in progress return soon."""

    def stop(self) -> None:
        """Release everything."""


class ServerWorker(Worker):
    """A worker whose model is behind a UM-Bridge server."""

    def __init__(self) -> None:
        self._servers: dict[int, Server] = {}  # by level, for those that have their own
        self._lost: dict[int, str] = {}  # why, for the cheaper ones that can no longer be had
        self._stopping = threading.Event()
        self._secrets = Secrets({})
        self._draining = False

    def pull(self, spec: ModelSpec, folder: Path) -> None:
        """One worker does this for all, before any starts."""
        try:
            images.pull(spec, folder, self._stopping)
        except ServerUnavailable as error:
            raise ServerUnavailable(spec.concealer().conceal(str(error))) from None

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        if not assignment.spec.has_server:
            raise InputError("[model] needs one of command, url and image.")
        self._servers = {
            level: (RemoteServer if own.urls else OwnServer)(own, self._stopping)
            for level, own in ({0: assignment} | dict(assignment.cheaper)).items()
        }
        server = self._servers[0]
        if isinstance(server, RemoteServer) and shared and shared.signature:
            server.adopt(shared.signature, shared.cheaper)
        self._secrets = assignment.spec.concealer()
        self._ensure(server)
        signature = server.signature
        assert signature is not None
        for level in range(1, 1 + len(assignment.spec.cheaper)):
            with located(f"cheaper level {level}"):
                replies.check_level(signature, server.cheaper.get(level) or self._reach(level))
        model = ModelInfo(signature.name, sum(signature.output_sizes), signature.output_names)
        return Ready(model, signature, server.known_output, server.cheaper)

    def _reach(self, level: int) -> Signature:
        try:
            self._ensure(server := self._servers[level])
        except ServerUnavailable as error:
            raise InputError(f"{error} Or go on without that level.") from None
        assert server.signature is not None
        return server.signature

    def evaluate(
        self, values: Values, fresh: bool, weights: Weights | None = None, level: int = 0
    ) -> Attempt:
        if not level or level not in self._servers:
            return self._attempt(self._servers[0], values, fresh, weights, level)
        # The campaign can do without a cheaper level, and must not lose a worker over one.
        try:
            if level not in self._lost:
                return self._attempt(self._servers[level], values, fresh, None, 0)
        except (ServerUnavailable, InputError) as error:
            self._lost[level] = f"{SERVER_LOST}. {error}"
        return Attempt(time.time(), time.time(), None, Fault.FINAL, self._lost[level])

    def _attempt(
        self, server: Server, values: Values, fresh: bool, weights: Weights | None, level: int
    ) -> Attempt:
        for _ in range(DELIVERY_TRIES):
            self._ensure(server, fresh=fresh)
            asked = started = time.time()
            try:
                server.await_turn()
                if self._draining:
                    server.yield_turn()
                    raise Interrupted("The campaign is stopping.")
                started = time.time()
                output = server.evaluate(values, weights, level)
                if not weights:
                    replies.check_output(server.spec, output)
            except Unreachable:
                continue  # The model never saw the point, so this was no attempt.
            except RunCrashed as crash:
                finished = time.time()
                reason, log = map(self._secrets.conceal, (str(crash), server.log()))
                return Attempt(started, finished, None, crash.fault, reason, log, started - asked)
            # The driver may yet find the reply stale, and then wants the log.
            log = self._secrets.conceal(server.log(wait=False)) if server.spec.reject_stale else ""
            shapes = {k: each.concealed(self._secrets.conceal) for k, each in server.shapes.items()}
            waited = started - asked
            return Attempt(started, time.time(), output, log=log, waited=waited, shapes=shapes)
        raise ServerUnavailable("The model's server comes up, but then refuses connections.")

    def _ensure(self, server: Server, *, fresh: bool = False) -> None:
        try:
            server.ensure(fresh=fresh)
        except PfgpError as error:
            raise type(error)(self._secrets.conceal(str(error))) from None

    def drain(self) -> None:
        self._draining = True

    def abort(self) -> None:
        self._stopping.set()
        for server in self._servers.values():
            server.abort()

    def stop(self) -> None:
        for server in self._servers.values():
            server.stop()
