"""Among many inputs, the few directions in which an importance density is worth shaping.

They are a failure-informed subspace (Uribe et al., 2021), from the surrogate's slopes.
"""

from collections.abc import Callable

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array

# The directions are found at points that are up to this much wider than the inputs.
DIRECTIONS_STRETCH = 2.0


def failure_directions(
    height: Callable[[Array], Array], pilot: Array, rng: np.random.Generator
) -> Array:
    """(k, d): orthonormal rows, the steepest first, from standard normal points `pilot` (n, d).

    The `height` (n,) of some points rises towards failure.
    """
    count, dimension = tuning.SHAPED_DIRECTIONS, pilot.shape[1]

    # Wide points come nearer to a rare failure, and to one that sets in only far out.
    points = pilot * rng.choice([1.0, DIRECTIONS_STRETCH], (len(pilot), 1))
    highest = np.argsort(-height(points), kind="stable")[: len(points) // 16]
    # Steps this long see past ripples, and take a discrete input to another value.
    steps = np.vstack([np.zeros(dimension), np.eye(dimension)])
    slopes = []
    for point in points[rng.choice(highest, count, replace=False)]:
        signs = np.where(point > 0, -1.0, 1.0)
        heights = height(point + steps * signs)
        slopes.append((heights[1:] - heights[0]) * signs)
    units = np.array(slopes) / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
    return np.linalg.svd(units, full_matrices=False)[2]
