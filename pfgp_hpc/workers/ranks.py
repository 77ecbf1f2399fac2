"""Workers on other MPI ranks.

`mpi4py.futures` cannot send a call to a chosen rank, which a retry elsewhere needs, nor abandon one
that is running. A blocking receive would burn a core, so both sides poll, and nap in between.
"""

import signal
import threading
import time
import traceback
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from queue import Empty, Queue
from typing import Any

from mpi4py import MPI

from pfgp_hpc.errors import PfgpError
from pfgp_hpc.workers import mpi_launcher
from pfgp_hpc.workers.outcome import ServerUnavailable
from pfgp_hpc.workers.threads import ThreadCrew
from pfgp_hpc.workers.worker import ServerWorker

DRIVER = 0
GOODBYE, ALIVE, DRAIN = "goodbye", "alive", "drain"
# MPI does not notice a host that is cut off or frozen, so each worker says that it is still there.
HEARTBEAT_SECONDS, SILENCE_SECONDS = 5.0, 120.0
SHORTEST_NAP = 5e-5
LONGEST_NAP = 0.02
BUSY_NAP = 0.1


def nap_length(quiet_since: float) -> float:
    """Seconds to sleep: so small a share of the wait so far that the delay does not matter."""
    return min(max((time.monotonic() - quiet_since) / 20, SHORTEST_NAP), LONGEST_NAP)


class RankCrew:
    """The driver's end. One thread makes all MPI calls, so they go on while the driver fits."""

    def __init__(self, world: MPI.Intracomm) -> None:
        self.size = world.size - 1
        self._world = world
        # Not a SimpleQueue: its `get` can block for ever once a very short timeout has passed.
        self._outbox: Queue[tuple[int, Any]] = Queue()
        self._calls: dict[int, Future[Any]] = {}
        self.lost: set[int] = set()
        self._is_closing = self._must_drain = False
        self._thread = threading.Thread(target=self._run, name="pfgp-mpi", daemon=True)
        self._thread.start()

    def call(self, worker: int, method: str, *arguments: Any) -> Future[Any]:
        future = self._calls[worker + 1] = Future()
        self._outbox.put((worker + 1, (method, arguments)))
        return future

    def drain(self) -> None:
        self._must_drain = True  # A signal handler must not take the outbox's lock.

    def close(self) -> None:
        self._is_closing = True
        for rank in range(1, self._world.size):
            self._outbox.put((rank, GOODBYE))
        self._thread.join()
        if self.lost:
            mpi_launcher.must_abort.append(self._world)

    def _run(self) -> None:
        try:
            self._exchange()
        except BaseException:
            _abort(self._world)

    def _exchange(self) -> None:
        silence = dict.fromkeys(range(1, self._world.size), 0.0)  # of each rank that is present
        sending: list[MPI.Request] = []
        status, quiet_since = MPI.Status(), time.monotonic()
        last_count, has_drained = quiet_since, False
        while silence or not self._is_closing:
            if (message := _probe(self._world, MPI.ANY_SOURCE, status)) is not None:
                reply, rank = message.recv(), status.source
                if rank in silence:
                    silence[rank] = 0.0
                    if reply == ALIVE:
                        continue
                    if reply == GOODBYE:
                        del silence[rank]
                    else:
                        self._answer(rank, reply)
                quiet_since = time.monotonic()
                continue
            if (now := time.monotonic()) - last_count > 1:
                # A second at a time, as the whole job may have been suspended meanwhile.
                last_count, silence = now, {rank: quiet + 1 for rank, quiet in silence.items()}
                for rank in [rank for rank, quiet in silence.items() if quiet > SILENCE_SECONDS]:
                    del silence[rank]
                    self.lost.add(rank)
                    self._answer(rank, _lost(rank))
            # Not while closing: a rank that has had its goodbye would never receive it.
            if self._must_drain and not has_drained and not self._is_closing:
                has_drained = True
                sending += [self._world.isend(DRAIN, rank) for rank in silence]
            # A blocking send to a host that is gone would never return.
            sending = [request for request in sending if not request.Test()]
            with suppress(Empty):
                rank, order = self._outbox.get(timeout=nap_length(quiet_since))
                if rank in self.lost:
                    self._answer(rank, _lost(rank))
                else:
                    sending.append(self._world.isend(order, rank))
                quiet_since = time.monotonic()

    def _answer(self, rank: int, reply: Any) -> None:
        if call := self._calls.pop(rank, None):
            (call.set_exception if isinstance(reply, Exception) else call.set_result)(reply)


def _lost(rank: int) -> ServerUnavailable:
    return ServerUnavailable(
        f"Nothing has been heard of MPI rank {rank} for {SILENCE_SECONDS:g} s. Its host may be "
        "down or cut off."
    )


def work_for_driver(world: MPI.Intracomm) -> None:
    """A worker rank's whole life: do as the driver says until it says goodbye."""
    # The driver gets the same signal and decides when to stop; running work may finish.
    for number in mpi_launcher.STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    try:
        with closing(ThreadCrew([ServerWorker()])) as crew:
            _obey(world, crew)
        world.send(GOODBYE, DRIVER)
    except BaseException:
        _abort(world)


def _obey(world: MPI.Intracomm, crew: ThreadCrew) -> None:
    running: Future[Any] | None = None
    last_word = quiet_since = time.monotonic()
    while True:
        if time.monotonic() - last_word > HEARTBEAT_SECONDS:
            world.send(ALIVE, DRIVER)
            last_word = time.monotonic()
        if running is not None and wait([running], BUSY_NAP).done:
            world.send(_reply(running), DRIVER)
            running, quiet_since = None, time.monotonic()
        if (message := _probe(world, DRIVER)) is not None:
            if (order := message.recv()) == GOODBYE:
                return
            if order == DRAIN:
                crew.drain()
            else:
                method, arguments = order
                running = crew.call(0, method, *arguments)
        elif running is None:
            time.sleep(nap_length(quiet_since))


def _probe(world: MPI.Intracomm, source: int, status: MPI.Status | None = None) -> Any:
    # The first probe may only pull a message off the network, for the second to find.
    return world.improbe(source, status=status) or world.improbe(source, status=status) or None


def _reply(call: Future[Any]) -> Any:
    error = call.exception()
    if error is None:
        return call.result()
    if isinstance(error, PfgpError):
        return error
    return RuntimeError("".join(traceback.format_exception(error)))


def _abort(world: MPI.Intracomm) -> None:
    """End all ranks, as the others would wait for this one for ever."""
    traceback.print_exc()
    world.Abort(1)
