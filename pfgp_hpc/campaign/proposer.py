"""Decide when the learner steps, and let it think while the main thread serves the workers."""

import math
import time
from collections import deque
from concurrent.futures import Executor, Future

from pfgp_hpc.campaign.dispatcher import Dispatcher
from pfgp_hpc.campaign.planner import NOTHING, Answer, Planner, Question

# A step counts as slow when it takes this share of a run, and a model as cheap the other way round.
_NOTICEABLE = 0.25
# What a step is taken to cost until some have been timed.
_FIRST_STEP_SECONDS = 1.0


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
        self._step_seconds: deque[float] = deque([_FIRST_STEP_SECONDS], maxlen=6)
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
        if answer.step.assessment:  # a design costs nothing, and says nothing of the fits to come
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
        step, run = max(self._step_seconds), dispatcher.model_seconds or math.inf
        is_cheap = run < _NOTICEABLE * step
        # No reserve keeps a cheap model busy, and a long one would only be chosen blindly.
        longest = max(dispatcher.workers, planner.options.batch) * (1 if is_cheap else 3)
        wanted = free + min(reserve_size(dispatcher.workers * step / run), longest)
        if dispatcher.outstanding:
            has_news = dispatcher.results != self._results_seen or (free > 0 and self._had_more)
            # A cheap model's runs are soon all back, and a step that has them chooses better.
            lingers = is_cheap and time.monotonic() < self._last_step_end + step / 2
            if wanted <= 0 or not has_news or lingers:
                return None
        # After an empty step, or with the budget spent, this one may give the final answer.
        hurry = self._had_more and step > _NOTICEABLE * run and planner.room() > 0
        return planner.question(planner.batch_size(wanted), self._reserve, hurry=hurry)


def reserve_size(expected: float) -> int:
    """Enough for the result that starts a step, and for those `expected` to come during it."""
    # Results arrive much like a Poisson process, whose deviation is the root of its mean.
    return 1 + round(expected + 2 * math.sqrt(expected))
