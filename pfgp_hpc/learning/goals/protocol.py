"""What a goal asks for, and what it is told."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from pfgp_hpc.assessment import Assessment, Interval, Stop, Verdict
from pfgp_hpc.cautions import Caution, NoFailureSeen
from pfgp_hpc.core import AMONG_THE_RUNS, Array, Frame, Json, Options, Space, Verification
from pfgp_hpc.learning.posterior import Posterior


class Criterion(Protocol):
    """When one probability is known well enough. Its `intervals` are under each crash policy."""

    @property
    def options(self) -> Options: ...

    @property
    def target(self) -> float | None:
        """The probability that a verdict is about."""

    @property
    def low_enough(self) -> float | None:
        """The upper bound that would do in place of the tolerance."""

    @property
    def rarest(self) -> float:
        """The probability at which a search that has seen no failure ends."""

    def half_widths(self, intervals: Sequence[Interval]) -> list[float]:
        """What each must get down to, if its estimate stays where it is."""

    def stop(
        self, intervals: Sequence[Interval], dead_end: Stop | None = None, proven: float = 0.0
    ) -> Stop | None:
        """Why no more runs are needed, if so. A test has `proven` the probability to be no less."""

    def verdict(self, intervals: Sequence[Interval], *, is_final: bool) -> Verdict | None: ...

    def room(self, interval: Interval) -> float:
        """The probability of a missed failure region that would leave the target met."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimand:
    """One probability: that of a failure condition, under one distribution of the inputs."""

    point: str = ""  # which of a curve's it is, or which design. The job's own has no name.
    check: Verification | None = None  # whose conditions it is about, if not all
    period: int | None = None  # of a life, from 1
    criterion: Criterion
    space: Space
    frame: Frame = AMONG_THE_RUNS  # of that space
    shift: float = 0.0  # the limit state beyond which it fails
    peers: int = 1  # how many the job lists, which share the memory and check each other
    # How many of those explore widely; 0 if this one leaves that to the others.
    searchers: int = 1
    is_between: bool = False  # whether it lies between others, whose exploration counts for it
    others: Array | None = None  # (k, J): points of other designs, to explore
    is_aim: bool = False  # whether it only serves to place runs, and is in no answer

    @property
    def name(self) -> str:
        """Under which it is remembered."""
        check = f", check {self.check.name}" if self.check else ""
        period = f", {'aim' if self.is_aim else 'period'} {self.period}" if self.period else ""
        return self.point + check + period

    def place(self, points: Array) -> Array:
        """Points (n, d) of its space, as they would come back from runs."""
        return self.frame.place(self.space.snap(points))


@dataclass(frozen=True)
class Status:
    """What is known of an estimand."""

    assessment: Assessment  # without its warnings
    is_narrow: bool  # whether the interval meets its criterion, though it may yet have to be tested
    cautions: tuple[Caution, ...] = ()


# It gives None if the estimand has no result to go by yet.
Assess = Callable[[Estimand], Status | None]


@dataclass(frozen=True)
class Answer:
    status: Status | None
    estimands: Sequence[Estimand]  # those that it rests on, and so those to spend runs on
    state: Json = field(default_factory=dict)  # for the goal's next answer

    @property
    def is_narrow(self) -> bool:
        return self.status is not None and self.status.is_narrow

    @property
    def assessment(self) -> Assessment | None:
        """With each warning in words."""
        if self.status is None:
            return None
        warnings = tuple(dict.fromkeys(map(str, self.status.cautions)))
        return replace(self.status.assessment, warnings=warnings)


class Goal:
    own: Estimand  # the job's own probability
    # The parts of the input space that the first batch is dealt out to, if not the whole.
    slices: Sequence[Space] = ()

    def __init__(self, space: Space, options: Options) -> None:
        raise NotImplementedError

    @staticmethod
    def is_asked(options: Options) -> bool:
        """Of a kind that stands in the table of goals."""
        raise NotImplementedError

    def prepare(self, posterior: Posterior, state: Json) -> Json:
        """The state to answer from. A goal may first work out which estimands it wants."""
        return state

    def answer(self, assess: Assess, state: Json) -> Answer:
        """The `state` may be empty, or another goal's."""
        return Answer(assess(self.own), [self.own])


def no_failure_seen(interval: Interval, criterion: Criterion, *, is_counted: bool) -> Caution:
    return NoFailureSeen(
        upper=interval.upper,
        is_counted=is_counted,
        has_target=bool(criterion.low_enough),
        has_absolute_tolerance=bool(criterion.options.abs_tol),
    )


def _stop_of_all(assessments: Iterable[Assessment]) -> Stop | None:
    """There is none until each has one. It is "target" only if each has stopped for that."""
    stops = {each.stop for each in assessments}
    reasons: tuple[Stop | None, ...] = (None, "observations", "failed_region", "nodes", "tolerance")
    return next((each for each in reasons if each in stops), "target")


def combined(own: Assessment, parts: Sequence[Assessment]) -> Assessment:
    """`own`, with the stop, the forecast and the promises that hold for all the `parts`."""
    forecasts = [each.runs_needed for each in parts if not each.stop]
    searched = [each.detectable for each in parts if each.detectable is not None]
    drawn = [each.detectable_anywhere for each in parts if each.detectable_anywhere]
    return replace(
        own,
        stop=_stop_of_all(parts),
        runs_needed=None if None in forecasts else sum(filter(None, forecasts)),
        detectable=max(searched, default=None),
        detectable_anywhere=max(drawn, default=None),
    )
