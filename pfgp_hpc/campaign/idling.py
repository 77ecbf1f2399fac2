"""Tell when waiting for whole batches idles the workers enough to give up repeatability."""

import time

# Workers may spend this share of their time waiting, which keeps them over 90% busy.
NOTICEABLE_SHARE = 0.08
# A step of the learner takes about this long, so it would hold up quicker runs in any mode.
QUICK_SECONDS = 1.0


class Idling:
    """Adds up the seconds that workers have worked and waited, from the first run on."""

    def __init__(self) -> None:
        self._worked = self._waited = 0.0
        self._running = self._waiting = 0
        self._since = time.monotonic()

    def note(self, running: int, waiting: int) -> None:
        """From now on, so many workers run the model, and so many wait for the next batch."""
        now = time.monotonic()
        self._worked += self._running * (now - self._since)
        if self._worked:
            self._waited += self._waiting * (now - self._since)
        self._running, self._waiting, self._since = running, waiting, now

    def is_noticeable(self, runs: int) -> bool:
        """`runs` counts those under way too, so that the slow ones need not be waited for."""
        is_slow = self._worked > QUICK_SECONDS * max(runs, 1)
        return is_slow and self._waited > NOTICEABLE_SHARE * (self._worked + self._waited)
