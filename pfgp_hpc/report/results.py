"""The answers in figures, as the JSON and a `Result` have them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

from pfgp_hpc.assessment import Assessment, Crossing, Interval, Verdict
from pfgp_hpc.core import Join, Verification
from pfgp_hpc.job import Job
from pfgp_hpc.job.question_schema import TargetKeys
from pfgp_hpc.learning.goals import verdict
from pfgp_hpc.learning.goals.crossing import in_time
from pfgp_hpc.problem.limit_state import Failure
from pfgp_hpc.store import Record


@dataclass(frozen=True)
class Probability(Interval):
    reliability_index: float | None

    @classmethod
    def of(cls, interval: Interval) -> "Probability":
        return cls(**vars(interval), reliability_index=reliability_index(interval.estimate))


@dataclass(frozen=True)
class LifePeriod:
    time: int
    instant: Probability
    annual: Probability
    cumulative: Probability


@dataclass(frozen=True)
class ConditionSummary:
    """One condition of a system, with its own probability."""

    name: str
    estimate: float
    lower: float
    upper: float
    mean_excess: Interval | None


@dataclass(frozen=True, kw_only=True)
class _Figures:
    estimate: float
    lower: float
    upper: float
    reliability_index: float | None
    verdict: Verdict | None
    conditions: list[ConditionSummary]
    life: list[LifePeriod]
    crossing: Crossing | None


@dataclass(frozen=True, kw_only=True)
class CurvePoint(_Figures):
    value: float | str  # of an input with text values, its text
    ratio: Interval | None  # to the first point
    check: str | None  # that these figures are of


@dataclass(frozen=True, kw_only=True)
class CheckSummary(_Figures):
    name: str
    target: float | None
    mean_excess: Interval | None
    curve: list[CurvePoint]


@dataclass(frozen=True, kw_only=True, eq=False)
class Answer:
    """To one check or, in a job that has none, to its one question."""

    job: Job
    check: Verification | None
    stated: TargetKeys
    assessment: Assessment

    @property
    def name(self) -> str:
        return self.check.name if self.check else ""

    @property
    def failure(self) -> Failure:
        return self.job.failure.part(self.check) if self.check else self.job.failure

    @property
    def numbers(self) -> Sequence[int]:
        """Of its conditions, among the job's."""
        return self.check.conditions if self.check else range(len(self.job.failure.conditions))

    @property
    def join(self) -> Join:
        """Of the job's conditions."""
        return self.check.system if self.check else self.job.failure.join

    @property
    def target(self) -> float | None:
        return self.stated.target_probability

    @property
    def judged(self) -> Interval:
        """What the target applies to."""
        return verdict.judged(self.assessment, self.job.life.life if self.job.life else None)

    @property
    def verdict(self) -> Verdict | None:
        # A design can meet its target, though a cheaper one is too close a call to rule out.
        is_settled = self.assessment.stop == "target" or (self.job.designs and self.assessment.stop)
        if self.target and is_settled:
            return verdict.side(self.judged, self.target)
        return None

    @property
    def crossing(self) -> Crossing | None:
        return crossing_of([self])

    @property
    def mean_excess(self) -> Interval | None:
        excesses = self.assessment.excesses
        return excesses[0] if len(excesses) == 1 else None

    @property
    def conditions(self) -> list[ConditionSummary]:
        own = self.assessment.conditions
        excesses = self.assessment.excesses or [None] * len(own)
        return [
            ConditionSummary(condition.describe(), **vars(interval), mean_excess=excess)
            for condition, interval, excess in zip(
                self.failure.conditions, own, excesses, strict=False
            )
        ]

    @property
    def life(self) -> list[LifePeriod]:
        return [
            LifePeriod(time, *map(Probability.of, vars(each).values()))
            for time, each in enumerate(self.assessment.life, start=1)
        ]

    def overruled(self) -> "Answer":
        """With no verdict anywhere."""
        curve = [
            replace(p, assessment=replace(p.assessment, stop=None)) for p in self.assessment.curve
        ]
        return replace(self, assessment=replace(self.assessment, stop=None, curve=tuple(curve)))

    @cached_property
    def points(self) -> list["Answer"]:
        """Of its curve."""
        return [replace(self, assessment=each.assessment) for each in self.assessment.curve]

    @property
    def curve(self) -> list[CurvePoint]:
        if not self.job.curve:
            return []
        values = (self.job.curve.item.given(each.value) for each in self.assessment.curve)
        return [
            CurvePoint(
                **vars(point._figures),
                value=value,
                ratio=_ratio(point.assessment.interval, self.points[0].assessment.interval),
                check=self.name or None,
            )
            for value, point in zip(values, self.points, strict=True)
        ]

    @property
    def summary(self) -> CheckSummary:
        return CheckSummary(
            **vars(self._figures),
            name=self.name,
            target=self.target,
            mean_excess=self.mean_excess,
            curve=self.curve,
        )

    @property
    def _figures(self) -> _Figures:
        return _Figures(
            **vars(Probability.of(self.assessment.interval)),
            verdict=self.verdict,
            conditions=self.conditions,
            life=self.life,
            crossing=self.crossing,
        )


def latest(record: Record) -> Assessment | None:
    """The last assessment, without the answers to what the job no longer asks."""
    history = record.current_history
    if not history or (record.job.observed and history[-1].assessment.says_nothing):
        return None
    asked, wanted = history[-1].notes.get("goal", {}), record.job.options(workers=1).further_goals
    changed = {key for key in asked | wanted if asked.get(key) != wanted.get(key)}
    if record.job.designs and changed & {"design", "target", "targets"}:
        return None  # The design itself was for what was asked before.

    def current(assessment: Assessment) -> Assessment:
        curve = tuple(
            replace(each, assessment=current(each.assessment)) for each in assessment.curve
        )
        assessment = replace(assessment, curve=curve, checks=tuple(map(current, assessment.checks)))
        if "curve" in changed:
            assessment = replace(assessment, curve=(), crossing=None)
        if changed & {"target", "targets", "judge"} and assessment.stop == "target":
            assessment = replace(assessment, stop=None)
        return assessment

    return current(history[-1].assessment)


def answers_of(job: Job, assessment: Assessment | None) -> list[Answer]:
    """One for each check, or else one; and none until there is an assessment."""
    if assessment is None:
        return []
    if not job.checks:
        return [Answer(job=job, check=None, stated=job.stop, assessment=assessment)]
    return [
        Answer(job=job, check=check, stated=stated, assessment=own)
        for check, stated, own in zip(job.checks, job.targets, assessment.checks, strict=True)
    ]


def governing_join(record: Record) -> Join:
    """Of the conditions that the headline is about."""
    job, history = record.job, record.current_history
    if job.checks and history:
        return job.checks[history[-1].assessment.governing].system
    return job.failure.join


def verdict_of(answers: list[Answer]) -> Verdict | None:
    """Of them all together."""
    verdicts = {each.verdict for each in answers}
    if "exceeds" in verdicts:
        return "exceeds"
    return "meets" if verdicts == {"meets"} else None


def crossing_of(answers: list[Answer]) -> Crossing | None:
    """Over a life, when the first of them exceeds its target."""
    if not (answers and (life := answers[0].job.life)):
        return answers[0].assessment.crossing if len(answers) == 1 else None
    return in_time([(each.assessment.life, each.target) for each in answers], life.life)


def curve_of(answers: list[Answer], head: Answer) -> list[CurvePoint]:
    """That of the `head`, with the verdicts and the crossings of them all."""
    points = zip(head.curve, *(each.points for each in answers), strict=True)
    return [
        replace(own, verdict=verdict_of(checks), crossing=crossing_of(checks))
        for own, *checks in points
    ]


def interval_of(figures: _Figures | ConditionSummary) -> Interval:
    return Interval(figures.estimate, figures.lower, figures.upper)


def reliability_index(failure_probability: float) -> float | None:
    """The generalised index, -Phi^-1(P). It is infinite, and so None, at 0 and 1."""
    return 0.0 - NormalDist().inv_cdf(failure_probability) if 0 < failure_probability < 1 else None


def _ratio(own: Interval, first: Interval) -> Interval | None:
    """The ends allow for errors in opposite directions."""
    if not first.lower:
        return None
    if own is first:
        return Interval(1.0, 1.0, 1.0)
    return Interval(own.estimate / first.estimate, own.lower / first.upper, own.upper / first.lower)
