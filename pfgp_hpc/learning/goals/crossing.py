"""Where a curve crosses a probability.

The interval is a bracket: two values at which the curve's own intervals are on opposite sides. So
it rests on no interpolation, which serves only for the estimate and to choose values to try.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from pfgp_hpc.assessment import Crossing, Interval, Period
from pfgp_hpc.core import Json, Life, Options, Space, parsed
from pfgp_hpc.learning.goals import verdict
from pfgp_hpc.learning.goals.curve import CurveGoal, Statuses, Value
from pfgp_hpc.learning.goals.protocol import Answer, Assess, Estimand

# The ends of a crossing's bracket are aimed so many tolerances from its probability. At 1, half
# of their intervals would touch it.
CROSSING_OFFSET = 1.5
# At a jump no aim succeeds, so only so many values are tried.
MOST_TRIES = 10


Points = Mapping[float, Interval]  # by the value


@dataclass(frozen=True)
class Bracketing:
    aim: tuple[float | None, ...] = ()  # the curve and the tolerance that this is for
    bracket: tuple[float, ...] = ()  # further values, near the crossing
    tried: int = 0  # how many of those there have been


class CrossingGoal(CurveGoal):
    """Once the curve is known, it adds values until two of them bracket the crossing closely."""

    def __init__(self, space: Space, options: Options) -> None:
        super().__init__(space, options)
        assert self._curve.probability
        self._probability = probability = self._curve.probability
        allowed = tolerance(probability, options)
        self._bracketing = replace(options, abs_tol=allowed, rel_tol=allowed / probability)

    @staticmethod
    def is_asked(options: Options) -> bool:
        return bool(options.curve and options.curve.probability)

    def answer(self, assess: Assess, state: Json) -> Answer:
        curve = self._curve
        aim = (curve.column, self._probability, self._bracketing.abs_tol, *curve.values)
        earlier = parsed(Bracketing, state)
        earlier = earlier if earlier.aim == aim else Bracketing()
        estimands = self._listed | self._further(earlier.bracket)
        statuses = {value: assess(estimand) for value, estimand in estimands.items()}
        tried = earlier.tried
        while tried < MOST_TRIES and all(each and each.is_narrow for each in statuses.values()):
            values = next_values(self._points(statuses), self._probability, self._options)
            if not values:
                break
            tried += len(values)
            estimands |= self._further(values)
            statuses |= {value: assess(estimands[value]) for value in values}

        bracket = self._bracket(statuses)
        statuses = {value: statuses[value] for value in (*self._listed, *bracket)}
        if status := self._combined(statuses):
            crossing = find(self._points(statuses), self._probability)
            status = replace(status, assessment=replace(status.assessment, crossing=crossing))
        kept = [estimands[value] for value in statuses]
        return Answer(status, kept, asdict(Bracketing(aim, bracket, tried)))

    def _further(self, values: Sequence[float]) -> dict[Value, Estimand]:
        return {value: self._estimand(value, self._bracketing) for value in values}

    def _bracket(self, statuses: Statuses) -> tuple[float, ...]:
        """The further values that still bear on the crossing: the latest, and those around it."""
        found = brackets(self._points(statuses), self._probability)
        further = [value for value in statuses if value is not None and value not in self._listed]
        return tuple(
            value
            for value in further
            if value in further[-2:] or any(low <= value <= high for low, high in found)
        )

    def _points(self, statuses: Statuses) -> Points:
        """The intervals within the range of the curve."""
        low, high = min(self._curve.values), max(self._curve.values)
        return {
            value: each.assessment.interval
            for value, each in statuses.items()
            if each and value is not None and low <= value <= high
        }


def brackets(points: Points, probability: float) -> list[tuple[float, float]]:
    """Each pair of values between which the curve surely crosses."""
    sides = [(value, verdict.side(points[value], probability)) for value in sorted(points)]
    decided = [(value, side) for value, side in sides if side]
    return [(low, high) for (low, first), (high, second) in pairwise(decided) if first != second]


def find(points: Points, probability: float) -> Crossing | None:
    """The crossing, if there is just one."""
    if len(found := brackets(points, probability)) != 1:
        return None
    low, high = found[0]
    straddling = next(
        pair
        for pair in pairwise(sorted(value for value in points if low <= value <= high))
        if len({points[value].estimate > probability for value in pair}) == 2
    )
    return Crossing(_on_the_line(points, straddling, probability), low, high)


def in_time(lives: Sequence[tuple[Sequence[Period], float | None]], life: Life) -> Crossing | None:
    """When the first of these, each with its target, exceeds that; if one surely does."""

    def earliest(end: str) -> float | None:
        times = (
            time_above([getattr(getattr(each, life.judge), end) for each in periods], target)
            for periods, target in lives
            if target
        )
        return min(filter(None, times), default=None)

    value, lower, upper = map(earliest, ("estimate", "upper", "lower"))
    return Crossing(value, lower, upper) if value and lower and upper else None


def time_above(probabilities: Sequence[float], target: float) -> float | None:
    """The first, from 1. Between two periods, the logarithm of the probability is interpolated."""
    place = next((k for k, each in enumerate(probabilities) if each > target), None)
    if not place:
        return None if place is None else 1.0
    before, after = np.log(np.clip(probabilities[place - 1 : place + 1], 1e-300, 1))
    return place + float((np.log(target) - before) / (after - before))


def tolerance(probability: float, options: Options) -> float:
    """Of the probability at a value that is tried."""
    return min(options.tolerance(probability), min(probability, 1 - probability) / 4)


def next_values(points: Points, probability: float, options: Options) -> list[float]:
    """Up to two, that should bring the bracket's ends to just beyond the tolerance."""
    if not (found := find(points, probability)):
        return []
    low, high, values = found.lower, found.upper, list[float]()
    offset = CROSSING_OFFSET * tolerance(probability, options)
    # The secant method. A line through the bracket's ends would creep up on a bent curve.
    nearest = sorted(points, key=lambda v: abs(_index(points[v].estimate) - _index(probability)))
    for end in (low, high):
        excess = points[end].estimate - probability
        if abs(excess) > 2 * offset:
            aim = probability + np.sign(excess) * offset
            value = _on_the_line(points, nearest[:2], aim)
            value = value if low < value < high else (found.value + end) / 2
            if min(abs(value - each) for each in (*points, *values)) > 1e-4 * (high - low):
                values.append(value)
    return values


def _on_the_line(points: Points, pair: Sequence[float], aim: float) -> float:
    """Where the line through the estimates at a `pair` of values reaches the probability `aim`.

    It is a line in the reliability index, which is exact for a normal output.
    """
    (left, right), (first, second) = pair, (_index(points[value].estimate) for value in pair)
    return left + (right - left) * (_index(aim) - first) / ((second - first) or math.inf)


def _index(probability: float) -> float:
    return -float(ndtri(np.clip(probability, 1e-16, 1 - 1e-16)))
