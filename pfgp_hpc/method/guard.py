"""The guard against stopping early and wrong. It comes with the `chebyshev` interval.

That interval is narrow because it believes the surrogate, and a surrogate is mostly wrong by being
sure that there is no further failure region. Nothing here knows anything about the model.
"""

import math

import numpy as np

from pfgp_hpc.method.diagnostics import Mark
from pfgp_hpc.method.protocol import Array, Interval, Mask, Space

_RUNS_PER_PROBE = 4
_FAR_TAILS = 1e-5
# The interval must hold every estimate since the campaign had this share of its runs.
_STEADY_SINCE = 0.7


def design_stretch(space: Space) -> Array:
    """(d,): by how much the first design is widened, so that it sees the tails of the inputs."""
    return np.where(space.bounded, 1.0, min(1.5, math.sqrt(1 + 8 / space.dimension)))


def probe_slots(runs: int, count: int) -> Mask:
    """(count,): which of the next runs are probes, while the tolerance is not met."""
    return np.arange(runs + 1, runs + count + 1) % _RUNS_PER_PROBE == 0


def final_probes(dimension: int, batch: int, tolerance: float) -> int:
    """How many probes an interval must survive, once it meets the tolerance."""
    # Far out in the tails, a way to fail shows in a narrower range of directions.
    for_tails = min(8 * dimension, 40) if tolerance < _FAR_TAILS else 0
    return max(8, 4 * dimension - 8, batch // 2, for_tails)


def steadied(interval: Interval, trail: list[Mark], runs: int, at_least: float) -> Interval:
    """Widen to a reach of `at_least`, and by however much the estimate has lately moved."""
    lately = [mark.estimate for mark in trail if mark.runs >= _STEADY_SINCE * runs]
    reach = max([at_least, *(abs(interval.estimate - estimate) for estimate in lately)])
    return Interval(
        interval.estimate,
        min(interval.lower, max(interval.estimate - reach, 0.0)),
        max(interval.upper, min(interval.estimate + reach, 1.0)),
    )
