"""Draws of the inputs, for pictures of them."""

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.problem.space import InputSpace


def normals(space: InputSpace, count: int) -> Array:
    """(count, d): the same at every call."""
    return generator(0, "pictures").standard_normal((count, space.dimension))


def draws(space: InputSpace, count: int) -> Array:
    """(count, d): the random inputs, in physical units."""
    return space.to_physical(normals(space, count))[:, space.random]


def flattened(points: Array) -> Array:
    """(m, 1) or (m, 2): a field's points (m, k), along the axes in which they spread most."""
    extents = np.ptp(points, axis=0)
    kept = np.argsort(-extents, kind="stable")[: np.clip(np.count_nonzero(extents), 1, 2)]
    return points[:, np.sort(kept)]
