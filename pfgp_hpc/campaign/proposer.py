"""Decide when the learner steps, and let it think while the main thread serves the workers."""

import math
import time
from collections import deque
from concurrent.futures import Executor, Future

from pfgp_hpc.campaign.dispatcher import Dispatcher
from pfgp_hpc.campaign.planner import NOTHING, Answer, Planner, Question

# A step counts as slow when it takes this share of a run, and a model as cheap the other way round.
_NOTICEABLE = 0.25


class Proposer:
    """In batch mode the learner steps only when no run is under way.

    In async mode it steps whenever there is a new result. Its proposals wait unrecorded in a
    reserve, from which each free worker is served at once, until the next step replaces them.
    """

    def __init__(
        self, planner: Planner, dispatcher: Dispatcher, thread: Executor, *, asynchronous: bool
    ) -> None:
        self._planner, self._dispatcher, self._thread = planner, dispatcher, thread
        self._asynchronous = asynchronous
        self._reserve = NOTHING
        self._thinking: Future[Answer] | None = None
        self._step_seconds: deque[float] = deque([0.0], maxlen=4)
        self._last_step_end = 0.0
        self._results_seen = -1
        self._had_more = True
        self._was_quiet = False
        self._is_done = False

    @property
    def is_thinking(self) -> bool:
        return self._thinking is not None

    def attend(self) -> None:
        """Take up a finished step, serve the free workers, and begin another step if one is due."""
        dispatcher = self._dispatcher
        if self._thinking and self._thinking.done():
            self._take_answer()
        if self._reserve and (free := dispatcher.workers - dispatcher.outstanding) > 0:
            sent, self._reserve = self._reserve[:free], self._reserve[free:]
            dispatcher.enqueue(self._planner.release(sent))
        dispatcher.feed()
        if not self._thinking and not self._is_done and (question := self._next_question()):
            self._results_seen = dispatcher.results
            self._was_quiet = not dispatcher.outstanding and not self._reserve
            self._thinking = self._thread.submit(question.answer)
            self._thinking.add_done_callback(lambda _: dispatcher.wake())

    def conclude(self) -> None:
        """Once no run is under way, make the last row of history account for every result."""
        if self._thinking:
            self._take_answer()
        self._count_storing()
        self._planner.catch_up()

    def _take_answer(self) -> None:
        thinking, self._thinking = self._thinking, None
        if thinking is None:
            return
        answer = thinking.result()
        self._count_storing()
        rows, self._reserve = self._planner.accept(answer, hold=self._asynchronous)
        self._dispatcher.enqueue(rows)
        self._step_seconds.append(answer.seconds)
        self._last_step_end = time.monotonic()
        self._had_more = bool(len(rows) or self._reserve)
        self._is_done = self._was_quiet and not self._had_more

    def _count_storing(self) -> None:
        self._planner.unrecorded_seconds += self._dispatcher.storing_seconds
        self._dispatcher.storing_seconds = 0.0

    def _next_question(self) -> Question | None:
        planner, dispatcher = self._planner, self._dispatcher
        if not self._asynchronous:
            busy = dispatcher.outstanding
            return None if busy else planner.question(planner.batch_size(planner.options.batch))

        free = dispatcher.workers - dispatcher.outstanding
        wanted = free + self._reserve_size()
        step, run = max(self._step_seconds), dispatcher.model_seconds or math.inf
        if dispatcher.outstanding:
            has_news = dispatcher.results != self._results_seen or (free > 0 and self._had_more)
            # A cheap model's runs are soon all back, and a step that has them chooses better.
            lingers = run < _NOTICEABLE * step and time.monotonic() < self._last_step_end + step / 2
            if wanted <= 0 or not has_news or lingers:
                return None
        # A step that follows an empty one may end the campaign, and so is given its time.
        hurry = self._had_more and step > _NOTICEABLE * run
        return planner.question(planner.batch_size(wanted), self._reserve, hurry=hurry)

    def _reserve_size(self) -> int:
        """Enough for the result that starts the next step, and for those that come while it runs."""
        workers, run = self._dispatcher.workers, self._dispatcher.model_seconds
        expected = 0.0 if run is None else workers * max(self._step_seconds) / max(run, 1e-6)
        # Results arrive much like a Poisson process, whose deviation is the root of its mean.
        size = 1 + round(expected + 2 * math.sqrt(expected))
        return min(size, max(workers, self._planner.options.batch))
