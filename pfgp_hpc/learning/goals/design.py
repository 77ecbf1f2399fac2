"""The cheapest design that meets the targets, with a bound on how much cheaper one could be.

While the two costs are far apart, runs are aimed at the designs that keep them so. Then the design
is held still, and gets a verdict like any other.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Assessment
from pfgp_hpc.core import Array, Json, Options, Space, parsed
from pfgp_hpc.learning.goals.checks import ChecksGoal
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.learning.goals.protocol import Answer, Assess, Estimand, Goal
from pfgp_hpc.learning.goals.verdict import Target, side
from pfgp_hpc.learning.pairs import unvisited
from pfgp_hpc.learning.posterior import Posterior
from pfgp_hpc.optimisation.choice import Progress, progress
from pfgp_hpc.optimisation.margins import limits_of
from pfgp_hpc.optimisation.search import Search
from pfgp_hpc.optimisation.untried import untried

# The verdict's tolerance, as a share of the design's reserve.
TOLERANCE_OF_RESERVE = 0.5

Values = tuple[float, ...]


@dataclass(frozen=True)
class Designing:
    question: Json  # that the rest is about
    progress: Progress
    untried: tuple[Values, ...]  # cheaper designs to explore
    tried: int  # how many have been, for the sake of a stop


class DesignGoal(Goal):
    def __init__(self, space: Space, options: Options) -> None:
        designs = options.design
        assert designs
        self._space, self._designs, self._options = space, designs, options
        self._at = lru_cache(8)(lambda values: designs.at(np.array(values)))

    def prepare(self, posterior: Posterior, state: Json) -> Json:
        options, question, runs = self._options, self._options.further_goals, posterior.runs
        earlier = parsed(Designing, state) if state.get("question") == question else None
        posterior = (posterior.unfolded or posterior) if options.checks else posterior
        limits = limits_of(posterior, runs.points[runs.crashed], self._designs, options)
        search = Search(self._designs, limits, options)
        now = progress(search, earlier and earlier.progress)
        tried = earlier.tried if earlier else 0
        if earlier and earlier.progress.due and (points := self._others(earlier)) is not None:
            tried += len(points) - len(unvisited(points, runs.points))
        others = untried(search, now, runs.points[posterior.rows], runs.points, tried)
        return asdict(Designing(question, now, tuple(map(tuple, others.tolist())), tried))

    def answer(self, assess: Assess, state: Json) -> Answer:
        whole: Designing = parsed(Designing, state)
        now = whole.progress
        wanted = partial(self._aim, whole, now.choice.values)
        if now.due:
            wanted = partial(self._verdict, whole)
        own = self._for_each_check(wanted).answer(assess, {})
        assert own.status
        assessment, estimands = own.status.assessment, own.estimands
        if assessment.stop in ("target", "tolerance"):
            if not self._bears_out(assessment, now):
                now = replace(now, due=None, is_held=False)
            assessment = replace(assessment, stop=now.due)
        if not now.due:
            estimands = [self._aim_at(whole, e.values, k) for e in now.aims for k in e.checks]
            for each in estimands:
                assess(each)
            assessment = replace(assessment, stop=None, runs_needed=None)
        if not assessment.stop:  # No check has a verdict while the design may yet move.
            checks = tuple(replace(each, stop=None) for each in assessment.checks)
            assessment = replace(assessment, checks=checks)
        status = replace(
            own.status,
            assessment=replace(assessment, design=now.choice),
            is_narrow=bool(now.due) and own.is_narrow,
        )
        return Answer(status, estimands, asdict(replace(whole, progress=now)))

    def _bears_out(self, whole: Assessment, now: Progress) -> bool:
        """Whether the verdict is the one that the search has expected."""
        targets = [each.target for each in self._options.checks] or [self._options.target]
        verdicts = {
            side(each.interval, target) if target and each.stop == "target" else None
            for each, target in zip(whole.checks or [whole], targets, strict=True)
        }
        return "exceeds" in verdicts if now.choice.least_cost is None else verdicts == {"meets"}

    def _for_each_check(self, wanted: Callable[[Options], Estimand]) -> Goal:
        options = self._options
        goals = {each: _Given(wanted(options.for_check(each))) for each in options.checks}
        return ChecksGoal(goals, None) if goals else _Given(wanted(options))

    def _verdict(self, state: Designing, options: Options) -> Estimand:
        now = state.progress
        space, frame = self._at(now.choice.values)
        own = replace(options, abs_tol=None, rel_tol=TOLERANCE_OF_RESERVE * now.reserve)
        assert options.target
        return Estimand(
            point=f"design {now.choice.values}",
            criterion=Target(own, options.target),
            space=space,
            frame=frame,
            others=self._others(state),
        )

    def _others(self, state: Designing) -> Array | None:
        """(n, J): the untried designs, each with its inputs' medians."""
        if not state.untried:
            return None
        medians = np.zeros((len(state.untried), self._designs.dimension))
        return self._space.snap(self._designs.place(np.array(state.untried), medians))

    def _aim_at(self, state: Designing, values: Values, number: int) -> Estimand:
        if not self._options.checks:
            return self._aim(state, values, self._options)
        check = self._options.checks[number]
        return replace(self._aim(state, values, self._options.for_check(check)), check=check)

    def _aim(self, state: Designing, values: Values, options: Options) -> Estimand:
        """With no tolerance of its own, it goes on learning for as long as it is asked for."""
        space, frame = self._at(values)
        endless = replace(
            options, abs_tol=None, rel_tol=None, target=None, nodes=tuning.FEWEST_NODES
        )
        return Estimand(
            point=f"aim {values}",
            criterion=Tolerance(endless),
            space=space,
            frame=frame,
            others=self._others(state),
            is_aim=True,
        )


class _Given(Goal):
    """Of one estimand, as it comes."""

    def __init__(self, own: Estimand) -> None:
        self.own = own
