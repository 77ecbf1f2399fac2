"""Where a curve crosses a probability.

The interval is a bracket: two values at which the curve's own intervals are on opposite sides. So
it rests on no interpolation, which serves only for the estimate and to choose values to try.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from pfgp_hpc.core import Crossing, Interval, Options
from pfgp_hpc.learning import verdict

# The ends of a crossing's bracket are aimed so many tolerances from its probability. At 1, half
# of their intervals would touch it.
CROSSING_OFFSET = 1.5


Points = Mapping[float, Interval]  # by the value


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
