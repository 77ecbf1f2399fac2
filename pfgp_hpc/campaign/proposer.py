"""Decide when the learner steps, and let it think while the main thread serves the workers."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from pfgp_hpc.campaign.feeder import Feeder
from pfgp_hpc.campaign.idling import Idling
from pfgp_hpc.campaign.planner import NOTHING, Answer, Planner, Question

# A model counts as cheap when a run takes less than this share of a step.
_CHEAP = 0.25
# What a step is taken to cost until one has been timed.
_FIRST_STEP_SECONDS = 1.0
# Once no more runs seem needed, the next step waits until only this share of the workers is busy.
_STRAGGLERS = 1 / 8


class Proposer:
    """In batch mode the learner steps only when no run is under way.

    In async mode it steps whenever there is a new result. Its proposals wait unrecorded in a
    reserve, from which each free worker is served at once, until the next step replaces them.

    Auto mode begins in batches. Once they idle the workers it turns async, and calls `on_async`.
    """

    def __init__(
        self, planner: Planner, feeder: Feeder, mode: str, on_async: Callable[[], None]
    ) -> None:
        self._planner, self._feeder, self._on_async = planner, feeder, on_async
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="pfgp-learner")
        self._asynchronous = mode == "async"
        self._idling = Idling() if mode == "auto" else None
        self._unfilled = 0  # places of the batch for which the learner had no use
        self._reserve = NOTHING
        self._thinking: Future[Answer] | None = None
        self._step_seconds: deque[float] = deque(maxlen=8)
        self._last_step_end = 0.0
        self._results_seen = -1
        self._had_more = True
        self._was_quiet = False
        self._is_done = False
        self._is_ending = False  # whether all that seemed needed has been sent

    @property
    def is_thinking(self) -> bool:
        return self._thinking is not None

    def attend(self) -> None:
        """Take up a finished step, serve the free workers, and begin another step if one is due."""
        feeder = self._feeder
        if self._thinking and self._thinking.done():
            self._take_answer(self._thinking)
        if self._reserve and (free := feeder.workers - feeder.outstanding) > 0:
            sent, self._reserve = self._reserve[:free], self._reserve[free:]
            feeder.enqueue(self._planner.release(sent))
        feeder.feed()
        if self._idling:
            self._watch(self._idling)
        if not self._thinking and not self._is_done and (question := self._next_question()):
            self._results_seen = feeder.results
            self._was_quiet = not feeder.outstanding
            self._thinking = self._thread.submit(question.answer)
            self._thinking.add_done_callback(lambda _: feeder.wake())

    def conclude(self) -> None:
        """Once no run is under way, make the last row of history account for every result."""
        if self._thinking:
            self._take_answer(self._thinking)
        self._count_storing()
        self._planner.catch_up()

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    def _watch(self, idling: Idling) -> None:
        feeder = self._feeder
        waiting = max(feeder.workers - feeder.running - self._unfilled, 0)
        if waiting:
            waiting = min(waiting, self._planner.room())
        idling.note(feeder.running, waiting)
        if waiting and not self._is_done and idling.is_noticeable(feeder.full_runs):
            self._asynchronous, self._idling = True, None
            self._on_async()

    def _take_answer(self, thinking: Future[Answer]) -> None:
        self._thinking = None
        answer = thinking.result()
        self._count_storing()
        if self._planner.is_overtaken:
            return
        rows, self._reserve = self._planner.accept(answer, hold=self._asynchronous)
        self._feeder.enqueue(rows)
        is_short = len(answer.step.batch) < answer.question.count
        self._unfilled = max(self._feeder.workers - self._feeder.outstanding, 0) if is_short else 0
        if answer.step.assessment:  # a design costs nothing, and says nothing of the fits to come
            self._step_seconds.append(answer.seconds)
        self._last_step_end = time.monotonic()
        self._had_more = bool(rows or self._reserve)
        self._is_done = self._was_quiet and not self._had_more
        self._is_ending = answer.step.is_narrow and not self._had_more

    def _count_storing(self) -> None:
        self._planner.unrecorded_seconds += self._feeder.storing_seconds
        self._feeder.storing_seconds = 0.0

    def _next_question(self) -> Question | None:
        planner, feeder = self._planner, self._feeder
        if not self._asynchronous:
            busy = feeder.outstanding
            return None if busy else planner.question(planner.batch_size(planner.options.batch))

        # An interval near its tolerance wavers, and each time would refill every free worker.
        if self._is_ending and feeder.outstanding > _STRAGGLERS * feeder.workers:
            return None
        free = feeder.workers - feeder.outstanding
        step = max(self._step_seconds, default=_FIRST_STEP_SECONDS)
        run = feeder.model_seconds or math.inf
        expected = feeder.workers * step / run
        is_cheap = run < _CHEAP * step
        # No reserve keeps a cheap model busy, and a long one would only be chosen blindly.
        longest = max(feeder.workers, planner.options.batch) * (1 if is_cheap else 3)
        wanted = free + min(reserve_size(expected), longest)
        if feeder.outstanding:
            has_news = feeder.results != self._results_seen or (free > 0 and self._had_more)
            # A cheap model's runs are soon all back, and a step that has them chooses better.
            lingers = is_cheap and time.monotonic() < self._last_step_end + step / 2
            if wanted <= 0 or not has_news or lingers or not planner.room():
                return None
        # The reserve hides a step that is shorter than a run. After an empty step, or with the
        # budget spent, this one may give the final answer and is never hurried.
        hurry = self._had_more and step > run and planner.room() > 0
        # Each point that is sent during the step will displace one of its proposals.
        wanted += min(round(expected), len(self._reserve))
        return planner.question(planner.batch_size(wanted), hurry=hurry)


def reserve_size(expected: float) -> int:
    """Enough for the result that starts a step, and for those `expected` to come during it."""
    # Results arrive much like a Poisson process, whose deviation is the root of its mean.
    return 1 + round(expected + 2 * math.sqrt(expected))
