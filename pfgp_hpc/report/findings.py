"""What the page shows of a record, worked out once and in the user's units."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc import tuning
from pfgp_hpc.analysis.design_points import DesignPoint, design_points
from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.analysis.sensitivity import Cases, separations, total_effects
from pfgp_hpc.analysis.thresholds import threshold_curve
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Join, Mask
from pfgp_hpc.learning.direct.monte_carlo import MonteCarlo, binomial_interval
from pfgp_hpc.learning.goals.curve import space_at
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.optimisation.margins import limits_of
from pfgp_hpc.optimisation.search import Search
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.system import Event, SystemPosterior, failures
from pfgp_hpc.report.design_values import DesignValues
from pfgp_hpc.report.other_designs import OtherDesigns
from pfgp_hpc.report.results import Answer, governing_join
from pfgp_hpc.report.summary import current_answers, is_only_a_bound, summarise
from pfgp_hpc.report.what_to_change import Sensitivity, sensitivities
from pfgp_hpc.store import Record

if TYPE_CHECKING:
    from pfgp_hpc.learning.stochastic.forecast import Forecast

# Enough redrawn cases for a total effect to about 0.01.
TOTAL_EFFECT_REDRAWS = 2048


_STAGES = 4
# A vector's surrogate keeps the elements that decide at so many points, this far around the runs.
_THINNING_POINTS, _THINNING_SPREAD = 2**12, 0.5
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
        self.record, self.job, self.summary = record, record.answered_job, summarise(record)
        self.space, self.conditions = self.job.space(), self.job.failure.conditions
        self.inputs = [self.space.inputs[index] for index in self.space.random]
        self.answers = current_answers(record)
        self.history = record.current_history if self.answers else []
        # Of one run's failing: the event that all but the answers is about.
        self.interval = self.history[-1].assessment.of_a_run if self.history else None
        self.has_surrogate = bool(self.history) and self.history[-1].has_surrogate
        self._of_the_job = replace(self.job.options(workers=1), device="cpu")
        self.options = replace(
            self._of_the_job, confidence=self.summary.confidence, join=governing_join(record)
        )
        self._samples: dict[Join, SurrogateSample] = {}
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

    def threads(self) -> AbstractContextManager[None]:
        """To work in. The surrogate spreads its work over the cores, and libraries then slow it."""
        is_learnt = self.has_surrogate or (
            self.history and self.history[-1].assessment.is_stochastic
        )
        return serial_libraries() if is_learnt else nullcontext()  # The first loads torch.

    def outputs(self, condition: int, g: Array) -> Array:
        """Limit states -> the scaled output that the condition is about."""
        return self.conditions[condition].threshold + self.conditions[condition].sign * g

    @cached_property
    def shown_conditions(self) -> list[int]:
        """All conditions or, of many, those that most often decide."""
        if len(self.conditions) <= _CONDITIONS_SHOWN:
            return list(range(len(self.conditions)))
        own = self.probabilities
        order = np.argsort(own if self.options.join == "all" else -own, kind="stable")
        return sorted(order[:_CONDITIONS_SHOWN].tolist())

    @cached_property
    def probabilities(self) -> Array:
        """(c,): each condition's own, or 0 while there is none."""
        found = np.zeros(len(self.conditions))
        for answer in self.answers:
            own = answer.assessment.conditions or [answer.assessment.of_a_run]
            found[[*answer.numbers][: len(own)]] = [each.estimate for each in own]
        return found

    @property
    def governing(self) -> Answer | None:
        """The one that the headline is about."""
        return self.answers[self.history[-1].assessment.governing] if self.answers else None

    @property
    def governing_conditions(self) -> list[int]:
        """Those of the shown ones that it has."""
        own = self.governing
        return [each for each in self.shown_conditions if not own or each in own.numbers]

    @property
    def sample(self) -> SurrogateSample | None:
        """Of the latest surrogate, if there is one."""
        return self.sample_of(self.options.join) if self.has_surrogate else None

    def sample_of(self, join: Join) -> SurrogateSample:
        """For another system of the same conditions."""
        if join not in self._samples:
            posterior = self.latest.posterior.joined(join)
            self._samples[join] = SurrogateSample(posterior, self.space.dimension, self.options)
        return self._samples[join]

    def design_values(self, condition: int) -> list[DesignValues]:
        """Of one condition alone. Their shares are of the first check that it is in."""
        if not (self.sample and self.probabilities[condition]) or is_only_a_bound(self.record):
            return []
        if self.job.observed:
            return []
        answer = next(each for each in self.answers if condition in each.numbers)
        posterior, found, share = self.sample.posterior, self.design_points, 1.0
        if len(self.conditions) > 1 or self.sample.event.classifier:
            alone = SystemPosterior(
                (Event(conditions=(posterior.conditions[condition],)),), posterior.rows
            )
            sample = SurrogateSample(alone, self.space.dimension, self.options)
            found = design_points(sample, self.space)
            if len(answer.numbers) > 1 and (whole := answer.assessment.of_a_run.estimate):
                cases, event = sample.cases, posterior.joined(answer.join).events[0]
                both = event.chance(event.means(cases.points[cases.failing]) >= 0)
                share = min(float(cases.weights[cases.failing] @ both) / whole, 1.0)
        return [
            DesignValues.of(replace(each, share=share * each.share), self.space)
            for each in found
            if each.point.any()
        ]

    @cached_property
    def other_designs(self) -> OtherDesigns | None:
        job, choice = self.job, self.history[-1].assessment.design if self.history else None
        if not (job.designs and choice):
            return None
        from pfgp_hpc.learning.training import restore  # loads torch

        options, state = self._of_the_job, self.history[-1].state
        posterior = restore(job.joint_space(), options, self._joint_evidence, state)
        crashes = self._joint_evidence.points[self._joint_evidence.crashed]
        search = Search(job.designs, limits_of(posterior, crashes, job.designs, options), options)
        names = [each.name for each in job.checks] or ["failure"]
        return OtherDesigns(search, job.designs.variables, choice, names)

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
        if own := self.forecast:  # Each node is there twice: as failing, and as safe.
            weights = np.append(own.masses * own.chances, own.masses * (1 - own.chances))
            failing = np.arange(len(weights)) < len(own.masses)
            return Cases(np.tile(self._nodes_of(own), (2, 1)), weights, failing)
        if not len(rows := self.counted):
            return None
        g, options = self.evidence.limit_states[rows], self.options
        failing = failures(g, options.join, options.on_error == "failure")
        return Cases(
            self.evidence.points[rows],
            np.full(len(rows), 1 / len(rows)),
            failing,
            bool(options.observations),
        )

    @cached_property
    def forecast(self) -> "Forecast | None":
        """Of a stochastic model, for the check that the headline is about."""
        if not (self.history and (last := self.history[-1]).assessment.is_stochastic):
            return None
        from pfgp_hpc.learning.stochastic.learner import restore  # loads torch

        found = restore(self.job.joint_space(), self._of_the_job, self._joint_evidence, last.state)
        return found[last.assessment.governing]

    @cached_property
    def likeliest_to_fail(self) -> Array:
        """(d,): where the inputs' density times a stochastic model's chance of failure peaks."""
        assert self.forecast
        nodes, chances = self._nodes_of(self.forecast), self.forecast.chances.clip(1e-300)
        return np.asarray(nodes[np.argmax(np.log(chances) - (nodes**2).sum(axis=1) / 2)])

    @cached_property
    def typical_failure(self) -> Array:
        """(d,): of the cases that fail, or else of all, the one that lies most among the others."""
        cases = self.cases
        assert cases
        weights = cases.weights * cases.failing if cases.probability else cases.weights
        rows = generator(0, "typical").choice(len(weights), 256, p=weights / weights.sum())
        points = cases.points[rows]
        return np.asarray(points[cdist(points, points).sum(axis=1).argmin()])

    def _nodes_of(self, forecast: "Forecast") -> Array:
        """(N, d), in the job's own space."""
        nodes = forecast.space.snap(forecast.nodes)
        if not self.job.into_joint_space:
            return nodes
        return self.space.to_normal(self.job.joint_space().to_physical(nodes))

    @cached_property
    def ranking(self) -> Ranking | None:
        if self.cases is None or not self.cases.can_rank:
            return None
        effects, alone = None, separations(self.space, self.cases)
        if self.sample and not self.cases.is_updated:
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
        if self.job.observed:  # A run may have failed where the observations rule that out.
            return rows[:0]
        return rows[np.argsort((self.evidence.points[rows] ** 2).sum(axis=1), kind="stable")]

    def curve(self, condition: int) -> tuple[Array, list[Interval]] | None:
        """Shifts (t,) of one condition's limit state, and the interval at each such threshold."""
        if self.cases is None or self.interval is None or self.forecast:
            return None
        if self.sample:
            if not self.sample.posterior.conditions[condition].knows_values:
                return None
            g = self.sample.limit_state(condition)
            work = len(self.governing_conditions) * len(self.sample.posterior.events)
            wanted = self.sample.affordable(_THRESHOLDS * 2**10, 1) // 2**10
            count = max(min(wanted, 2 * _THRESHOLDS // work), _FEWEST_THRESHOLDS)
        else:
            g, count = self.evidence.limit_states[self.counted, condition], 4 * _THRESHOLDS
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
    def counted(self) -> np.ndarray:
        """The finished runs of a direct method's own, up to the first that is pending."""
        if self.options.method == "surrogate" or not self.history:
            return self.rows[:0]
        space, curve = self.job.joint_space(), self.options.curve
        own = space_at(space, curve, curve.nominal) if curve else space
        counter = MonteCarlo(own, Tolerance(self.options))
        rows = counter.own_rows(self._joint_evidence)
        return counter.accepted(self.evidence, rows[np.cumsum(self.evidence.pending[rows]) == 0])

    def _counted_interval(self, condition: int, shift: float) -> Interval:
        options, g = self.options, self.evidence.limit_states[self.counted]
        g[:, condition] -= shift
        policies = crashes.policies(bool(self.evidence.crashed.any()), options)
        outcomes = (failures(g, options.join, crash_fails) for crash_fails in policies)
        return crashes.span([binomial_interval(failed, options) for failed in outcomes])

    def _stage(self, index: int) -> Stage:
        from pfgp_hpc.learning.training import restore  # loads torch

        job, state = self.job, self.history[index].state
        posterior = restore(
            job.joint_space(), self._of_the_job, self._joint_evidence, state, job.into_joint_space
        ).joined(self.options.join)
        rng = generator(self.options.seed, "thinning")
        around = self.evidence.points[rng.choice(posterior.rows, _THINNING_POINTS)]
        posterior = posterior.thinned(around + _THINNING_SPREAD * rng.standard_normal(around.shape))
        # A run's iteration counts the history's rows at its proposal, under any question.
        number = len(self.record.history) - len(self.history) + index + 1
        iterations = self.record.evaluations.iteration[self.rows]
        finished = self.evidence.crashed & (iterations < number)
        finished[posterior.rows] = True
        proposed = (iterations == number) & np.isin(
            self.evidence.origins, ["adaptive", "probe", "sample"]
        )
        return Stage(iteration=index + 1, posterior=posterior, finished=finished, proposed=proposed)
