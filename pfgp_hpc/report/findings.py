"""What the page shows of a record, worked out once and in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.analysis.design_points import DesignPoint, design_points
from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.analysis.sensitivity import Cases, separations, total_effects
from pfgp_hpc.analysis.thresholds import threshold_curve
from pfgp_hpc.core import Array, Interval, Mask
from pfgp_hpc.learning.direct.monte_carlo import MonteCarlo, binomial_interval
from pfgp_hpc.learning.goals.curve import space_at
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.system import SystemPosterior, failures
from pfgp_hpc.report.summary import is_only_a_bound, summarise
from pfgp_hpc.report.what_to_change import Sensitivity, sensitivities
from pfgp_hpc.store import Record

# Enough redrawn cases for a total effect to about 0.01.
TOTAL_EFFECT_REDRAWS = 2048


_STAGES = 4
_CONDITIONS_SHOWN = 6
_THRESHOLDS, _FEWEST_THRESHOLDS = 32, 8
# The curve of probability against threshold runs on to about this part of the estimate.
_CURVE_DEPTH = 1 / 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """The campaign at one iteration. The masks (n,) are over the rows of the evidence."""

    iteration: int
    posterior: SystemPosterior
    finished: Mask
    proposed: Mask  # by this iteration


@dataclass(frozen=True, kw_only=True, eq=False)
class Ranking:
    """How much each of the d random inputs drives failure; analysis/sensitivity.py defines both."""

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
        self.evidence = self._joint_evidence = record.evidence()
        # The record's row of each row of the evidence, and its random inputs (n, d).
        self.rows = record.evidence_rows()
        self.values = record.evaluations.input[self.rows][:, self.space.random]
        inputs = record.evaluations.input[self.rows]
        # (n,): the runs that a curve has not made with another value of a constant.
        self.is_nominal = self.space.has_constants(inputs)
        if self.job.into_joint_space:
            self.evidence = replace(self.evidence, points=self.space.to_normal(inputs))
        self.failing = failures(self.evidence.limit_states, self.options.join, False)

    def outputs(self, condition: int, g: Array) -> Array:
        """Limit states -> the scaled output that the condition is about."""
        return self.conditions[condition].threshold + self.conditions[condition].sign * g

    @cached_property
    def shown_conditions(self) -> list[int]:
        """All conditions or, of many, those that most often decide."""
        own = np.array([each.estimate for each in self.summary.conditions])
        if len(own) <= _CONDITIONS_SHOWN:
            return list(range(min(len(self.conditions), _CONDITIONS_SHOWN)))
        order = np.argsort(own if self.options.join == "all" else -own, kind="stable")
        return sorted(order[:_CONDITIONS_SHOWN].tolist())

    @cached_property
    def sample(self) -> SurrogateSample | None:
        """Of the latest surrogate, if there is one."""
        if not self.has_surrogate:
            return None
        return SurrogateSample(self.latest.posterior, self.space.dimension, self.options)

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
        if self.sample:
            return self.sample.cases
        if not len(rows := self._counted):
            return None
        g, options = self.evidence.limit_states[rows], self.options
        failing = failures(g, options.join, options.on_error == "failure")
        return Cases(self.evidence.points[rows], np.full(len(rows), 1 / len(rows)), failing)

    @cached_property
    def ranking(self) -> Ranking | None:
        if self.cases is None or not self.cases.can_rank:
            return None
        effects, alone = None, separations(self.space, self.cases)
        if self.sample:
            count, rng = TOTAL_EFFECT_REDRAWS, generator(self.options.seed, "redraw")
            among = np.argsort(-alone, kind="stable")[: tuning.FEW_INPUTS]
            effects = total_effects(self.space, self.cases, self.sample.fails, count, rng, among)
        return Ranking(separations=alone, total_effects=effects)

    @property
    def order(self) -> list[int]:
        """The random inputs, those that matter most first if that is known."""
        return self.ranking.order if self.ranking else list(range(self.space.dimension))

    @cached_property
    def design_points(self) -> list[DesignPoint]:
        return design_points(self.sample, self.space) if self.sample else []

    @cached_property
    def sensitivities(self) -> dict[str, Sensitivity]:
        if not self.sample or is_only_a_bound(self.record):
            return {}
        return sensitivities(self.sample, self.space, self.design_points)

    @cached_property
    def likeliest_failures(self) -> np.ndarray:
        """The rows of the evidence that are failures, nearest to the medians first."""
        rows = np.flatnonzero(self.failing & self.is_nominal)
        return rows[np.argsort((self.evidence.points[rows] ** 2).sum(axis=1), kind="stable")]

    def curve(self, condition: int) -> tuple[Array, list[Interval]] | None:
        """Shifts (t,) of one condition's limit state, and the interval at each such threshold."""
        if self.cases is None or self.interval is None:
            return None
        if self.sample:
            if not self.sample.posterior.conditions[condition].knows_values:
                return None
            g = self.sample.limit_state(condition)
            work = len(self.shown_conditions) * len(self.sample.posterior.events)
            wanted = self.sample.affordable(_THRESHOLDS * 2**10, 1) // 2**10
            count = max(min(wanted, 2 * _THRESHOLDS // work), _FEWEST_THRESHOLDS)
        else:
            g, count = self.evidence.limit_states[self._counted, condition], 4 * _THRESHOLDS
        known = np.isfinite(g)
        if not known.any():
            return None
        estimate = min(max(self.interval.estimate, 1e-15), 1 - 1e-15)
        levels = [min(0.05, (1 - estimate) / 10), 1 - estimate * _CURVE_DEPTH]
        low, high = np.quantile(
            g[known], levels, weights=self.cases.weights[known], method="inverted_cdf"
        )
        low, high = min(low, 0.0), max(high, 0.0)
        if not 0 < (spare := high / 20 - low / 20) < 1e300:
            return None
        shifts = np.union1d(np.linspace(low - spare, high + spare, count), [0.0])
        if self.sample:
            evidence = replace(self.evidence, pending=~self.latest.finished)
            # The band jumps where the simulated outputs end, so both sides of that are drawn.
            ends = np.nanquantile(evidence.limit_states[self.latest.finished, condition], [0, 1])
            ends = ends[(shifts[0] < ends) & (ends < shifts[-1])]
            shifts = np.union1d(shifts, [ends - spare / 1e3, ends + spare / 1e3])
            return shifts, threshold_curve(
                self.sample, condition, shifts.tolist(), evidence, self.options
            )
        return shifts, [self._counted_interval(condition, shift) for shift in shifts]

    @cached_property
    def _counted(self) -> np.ndarray:
        """The finished runs of a direct method's own, up to the first that is pending."""
        if self.options.method == "surrogate" or not self.history:
            return self.rows[:0]
        space, curve = self.job.joint_space(), self.options.curve
        own = space_at(space, curve, curve.nominal) if curve else space
        rows = MonteCarlo(own, Tolerance(self.options)).own_rows(self._joint_evidence)
        return rows[np.cumsum(self.evidence.pending[rows]) == 0]

    def _counted_interval(self, condition: int, shift: float) -> Interval:
        options, g = self.options, self.evidence.limit_states[self._counted]
        g[:, condition] -= shift
        policies = crashes.policies(bool(self.evidence.crashed.any()), options)
        outcomes = (failures(g, options.join, crash_fails) for crash_fails in policies)
        return crashes.span([binomial_interval(failed, options) for failed in outcomes])

    def _stage(self, index: int) -> Stage:
        from pfgp_hpc.learning.training import restore  # loads torch

        job, state = self.job, self.history[index].state
        posterior = restore(
            job.joint_space(), self.options, self._joint_evidence, state, job.into_joint_space
        )
        # A run's iteration counts the history's rows at its proposal, under any question.
        number = len(self.record.history) - len(self.history) + index + 1
        iterations = self.record.evaluations.iteration[self.rows]
        finished = self.evidence.crashed & (iterations < number)
        finished[posterior.rows] = True
        proposed = (iterations == number) & np.isin(
            self.evidence.origins, ["adaptive", "probe", "sample"]
        )
        return Stage(iteration=index + 1, posterior=posterior, finished=finished, proposed=proposed)
