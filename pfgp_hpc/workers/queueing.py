"""Notice when a server that workers share takes fewer runs at once than there are workers."""

from statistics import median_high

from pfgp_hpc.text import counted
from pfgp_hpc.workers.outcome import Attempt

# A shorter wait, or a smaller share of the run, may be only the network or a busy machine.
_TELLING_SECONDS, _TELLING_SHARE = 0.2, 0.25


class Queueing:
    """The attempts at one url."""

    def __init__(self, url: str, workers: int) -> None:
        self._url, self._workers = url, workers
        self._latest: list[Attempt] = []

    def note(self, attempt: Attempt) -> str | None:
        """A warning, once as many runs have had to wait as the server was seen to take at once."""
        self._latest = [*self._latest[-2 * self._workers :], attempt]
        if not _has_waited(attempt):
            return None
        # Midway through a run, as the clocks at its ends overlap with those of the next.
        middles = [(a.started + a.finished) / 2 for a in self._latest if not _has_waited(a)]
        counts = [sum(a.started <= t <= a.finished for a in self._latest) for t in middles]
        most = median_high(counts or [self._workers])
        if most >= self._workers or sum(map(_has_waited, self._latest)) < max(most, 2):
            return None
        return (
            f"The server at {self._url} takes about {counted(most, 'simulation')} at once, so the "
            f"rest of its {self._workers} workers wait. It has no more threads. If it is "
            "UM-Bridge's load balancer, compile that with a larger CPPHTTPLIB_THREAD_POOL_COUNT."
        )


def _has_waited(attempt: Attempt) -> bool:
    run = attempt.finished - attempt.started
    return attempt.waited > max(_TELLING_SECONDS, _TELLING_SHARE * run)
