"""A worker: it evaluates one point at a time on its server."""

import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.privacy import Secrets
from pfgp_hpc.workers import replies
from pfgp_hpc.workers.client import Signature, Unreachable
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.node import Node, inspect_node
from pfgp_hpc.workers.outcome import (
    Attempt,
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

DELIVERY_TRIES = 10


@dataclass(frozen=True)
class Ready:
    """What a worker found when it started."""

    model: ModelInfo
    signature: Signature | None = None
    known_output: list[float] | None = None


class Worker(Protocol):
    """All methods but `drain` and `abort` are called from one thread."""

    def seat(self) -> Seat:
        return Seat.here()

    def inspect(self, folder: Path, locked: Path) -> Node:
        return inspect_node(folder, locked)

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        """Get ready. `shared` is what another worker found at the same url."""

    def evaluate(self, values: Values, fresh: bool, weights: Weights | None = None) -> Attempt:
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
        self._server: Server | None = None
        self._stopping = threading.Event()
        self._secrets = Secrets({})
        self._draining = False

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        if not assignment.spec.has_server:
            raise InputError("[model] needs one of command, url and image.")
        kind = RemoteServer if assignment.urls else OwnServer
        self._server = server = kind(assignment, self._stopping)
        if isinstance(server, RemoteServer) and shared and shared.signature:
            server.adopt(shared.signature)
        self._secrets = assignment.spec.private_values()
        self._ensure(server)
        signature = server.signature
        assert signature is not None
        model = ModelInfo(signature.name, sum(signature.output_sizes), signature.output_names)
        return Ready(model, signature, server.known_output)

    def evaluate(self, values: Values, fresh: bool, weights: Weights | None = None) -> Attempt:
        server = self._server
        assert server is not None
        for _ in range(DELIVERY_TRIES):
            self._ensure(server, fresh=fresh)
            asked = started = time.time()
            try:
                server.await_turn()
                if self._draining:
                    server.yield_turn()
                    raise Interrupted("The campaign is stopping.")
                started = time.time()
                output = server.evaluate(values, weights)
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
            return Attempt(started, time.time(), output, log=log, waited=started - asked)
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
        if self._server is not None:
            self._server.abort()

    def stop(self) -> None:
        if self._server is not None:
            self._server.stop()
