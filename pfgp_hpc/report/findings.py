"""What the page shows of a record, worked out once and in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pfgp_hpc.method import binomial, readings
from pfgp_hpc.method.direct import DirectLearner
from pfgp_hpc.method.protocol import Array, Interval, Mask
from pfgp_hpc.method.sensitivity import Cases, separations
from pfgp_hpc.report.summary import summarise
from pfgp_hpc.store import Record

if TYPE_CHECKING:
    from pfgp_hpc.method.belief import Belief
    from pfgp_hpc.method.insight import DesignPoint, Insight

_STAGES = 4
_CONDITIONS_SHOWN = 6
_THRESHOLDS, _FEWEST_THRESHOLDS = 32, 8
# The curve of probability against threshold runs on to about this part of the estimate.
_CURVE_DEPTH = 1 / 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """The campaign at one iteration. The masks (n,) are over the rows of the evidence."""

    iteration: int
    belief: Belief
    finished: Mask
    proposed: Mask  # by this iteration


@dataclass(frozen=True, kw_only=True, eq=False)
class Ranking:
    """How much each of the d random inputs drives failure; method/sensitivity.py defines both."""

    separations: Array
    total_effects: Array | None  # these need a surrogate

    @property
    def order(self) -> list[int]:
        """By the sum of the measures: each is blind to something that the other sees."""
        totals = 0 if self.total_effects is None else self.total_effects
        return np.argsort(-(self.separations + totals), kind="stable").tolist()


class Findings:
    def __init__(self, record: Record) -> None:
        self.record, self.job, self.summary = record, record.job, summarise(record)
        self.space, self.conditions = self.job.space(), self.job.failure.conditions
        self.inputs = [self.space.inputs[index] for index in self.space.random]
        self.history = record.current_history
        self.interval = self.history[-1].assessment.interval if self.history else None
        self.has_surrogate = bool(self.history) and self.history[-1].has_surrogate
        self.options = replace(
            self.job.options(workers=1), device="cpu", confidence=self.summary.confidence
        )
        self.evidence = record.evidence()
        # The record's row of each row of the evidence, and its random inputs (n, d).
        self.rows = record.evaluations.campaign_rows
        self.values = record.evaluations.input[self.rows][:, self.space.random]
        self.failing = readings.failures(self.evidence.margins, self.options.join, False)

    def outputs(self, condition: int, margins: Array) -> Array:
        """Margins -> the scaled output that the condition is about."""
        return self.conditions[condition].threshold + self.conditions[condition].sign * margins

    @cached_property
    def shown_conditions(self) -> list[int]:
        """All conditions or, of many, those that most often decide."""
        own = np.array([each.estimate for each in self.summary.conditions])
        if len(own) <= _CONDITIONS_SHOWN:
            return list(range(min(len(self.conditions), _CONDITIONS_SHOWN)))
        order = np.argsort(-own if self.options.join == "any" else own, kind="stable")
        return sorted(order[:_CONDITIONS_SHOWN].tolist())

    @cached_property
    def insight(self) -> Insight | None:
        """Of the latest surrogate, if there is one."""
        if not self.has_surrogate:
            return None
        from pfgp_hpc.method.insight import Insight  # loads torch

        return Insight(self.latest.belief, self.space, self.options)

    @cached_property
    def stages(self) -> list[Stage]:
        """The first and the latest surrogate, and some between at equal ratios of runs."""
        fitted = np.flatnonzero([row.has_surrogate for row in self.history])
        sizes = np.array([self.history[index].evaluations for index in fitted])
        marks = np.geomspace(sizes[0], sizes[-1], _STAGES)[:-1]
        nearest = np.abs(np.log(sizes[:, None] / marks)).argmin(axis=0)
        earlier = fitted[np.unique(nearest[sizes[nearest] < sizes[-1]])].tolist()
        return [*map(self._stage, earlier), self.latest]

    @cached_property
    def latest(self) -> Stage:
        return self._stage(len(self.history) - 1)

    @cached_property
    def cases(self) -> Cases | None:
        """A fair sample of the inputs, with the outcomes as they are predicted or were found."""
        if self.insight:
            return self.insight.cases
        if not len(rows := self._counted):
            return None
        margins, options = self.evidence.margins[rows], self.options
        failing = readings.failures(margins, options.join, options.on_error == "failure")
        return Cases(self.evidence.points[rows], np.full(len(rows), 1 / len(rows)), failing)

    @cached_property
    def ranking(self) -> Ranking | None:
        if self.cases is None or not self.cases.can_rank:
            return None
        return Ranking(
            separations=separations(self.space, self.cases),
            total_effects=self.insight.total_effects() if self.insight else None,
        )

    @property
    def order(self) -> list[int]:
        """The random inputs, those that matter most first if that is known."""
        return self.ranking.order if self.ranking else list(range(self.space.dimension))

    @cached_property
    def design_points(self) -> list[DesignPoint]:
        return self.insight.design_points() if self.insight else []

    @cached_property
    def likeliest_failures(self) -> np.ndarray:
        """The rows of the evidence that are failures, nearest to the medians first."""
        rows = np.flatnonzero(self.failing)
        return rows[np.argsort((self.evidence.points[rows] ** 2).sum(axis=1), kind="stable")]

    def curve(self, condition: int) -> tuple[Array, list[Interval]] | None:
        """Shifts (t,) of one condition's threshold, in its margin, and the interval at each."""
        if self.cases is None or self.interval is None:
            return None
        if self.insight:
            margins = self.insight.margins(condition)
            work = len(self.shown_conditions) * len(self.insight.belief.events)
            wanted = self.insight.affordable(_THRESHOLDS * 2**10, 1) // 2**10
            count = max(min(wanted, 2 * _THRESHOLDS // work), _FEWEST_THRESHOLDS)
        else:
            margins, count = self.evidence.margins[self._counted, condition], 4 * _THRESHOLDS
        known = np.isfinite(margins)
        if not known.any():
            return None
        estimate = min(max(self.interval.estimate, 1e-15), 1 - 1e-15)
        levels = [min(0.05, (1 - estimate) / 10), 1 - estimate * _CURVE_DEPTH]
        low, high = np.quantile(
            margins[known], levels, weights=self.cases.weights[known], method="inverted_cdf"
        )
        low, high = min(low, 0.0), max(high, 0.0)
        if not 0 < (spare := high / 20 - low / 20) < 1e300:
            return None
        shifts = np.union1d(np.linspace(low - spare, high + spare, count), [0.0])
        if self.insight:
            finished = self.evidence.margins[self.latest.finished]
            # The band jumps where the simulated outputs end, so both sides of that are drawn.
            ends = np.nanquantile(finished[:, condition], [0, 1])
            ends = ends[(shifts[0] < ends) & (ends < shifts[-1])]
            shifts = np.union1d(shifts, [ends - spare / 1e3, ends + spare / 1e3])
            return shifts, self.insight.intervals(condition, shifts.tolist(), finished)
        return shifts, [self._counted_interval(condition, shift) for shift in shifts]

    @cached_property
    def _counted(self) -> np.ndarray:
        """The finished runs of a direct method's own, up to the first that is pending."""
        if self.options.method == "surrogate" or not self.history:
            return self.rows[:0]
        rows = DirectLearner(self.space, self.options).own_rows(self.evidence)
        return rows[np.cumsum(self.evidence.pending[rows]) == 0]

    def _counted_interval(self, condition: int, shift: float) -> Interval:
        options, margins = self.options, self.evidence.margins[self._counted]
        margins[:, condition] -= shift
        runs, tail = len(margins), (1 - options.confidence) / 2
        counts = [
            int(readings.failures(margins, options.join, broken_fails).sum())
            for broken_fails in readings.readings(bool(self.evidence.broken.any()), options)
        ]
        return Interval(
            counts[0] / runs,
            binomial.lower_bound(min(counts), runs, tail),
            binomial.upper_bound(max(counts), runs, tail),
        )

    def _stage(self, index: int) -> Stage:
        from pfgp_hpc.method.belief import Beliefs

        belief = Beliefs(self.space, self.options).restore(self.evidence, self.history[index].state)
        # A run's iteration counts the history's rows at its proposal, under any question.
        number = len(self.record.history) - len(self.history) + index + 1
        iterations = self.record.evaluations.iteration[self.rows]
        finished = self.evidence.broken & (iterations < number)
        finished[belief.rows] = True
        proposed = (iterations == number) & np.isin(self.evidence.origins, ["adaptive", "probe"])
        return Stage(iteration=index + 1, belief=belief, finished=finished, proposed=proposed)
