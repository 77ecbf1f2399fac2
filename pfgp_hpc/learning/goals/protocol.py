"""What a goal asks for, and what it is told."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from pfgp_hpc.cautions import Caution, NoFailureSeen
from pfgp_hpc.core import Assessment, Interval, Json, Options, Space, Stop, Verdict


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

    name: str = ""  # under which it is remembered. The job's own has none.
    criterion: Criterion
    space: Space
    shift: float = 0.0  # the limit state beyond which it fails
    peers: int = 1  # how many the job lists, which share the memory and check each other
    # How many of those explore widely; 0 if this one leaves that to the others.
    searchers: int = 1
    is_between: bool = False  # whether it lies between others, whose exploration counts for it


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


class Goal(ABC):
    own: Estimand  # the job's own probability
    # The parts of the input space that the first batch is dealt out to, if not the whole.
    slices: Sequence[Space] = ()

    @abstractmethod
    def __init__(self, space: Space, options: Options) -> None: ...

    @staticmethod
    @abstractmethod
    def is_asked(options: Options) -> bool: ...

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
