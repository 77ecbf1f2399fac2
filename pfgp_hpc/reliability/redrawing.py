"""Draw some inputs afresh, given all the others."""

from collections.abc import Sequence

import numpy as np

from pfgp_hpc.core import Array, Space


def decorrelation(space: Space) -> Array:
    """(d, d): along each row one input moves, and with it only those that are drawn given it."""
    return np.linalg.inv(space.axes.T).astype(float)


def redrawn(space: Space, points: Array, columns: Sequence[int], rng: np.random.Generator) -> Array:
    """Points (n, d) in which the inputs at `columns` have new values, and the others their own."""
    basis = np.linalg.qr(decorrelation(space)[list(columns)].T)[0]
    return points + (rng.standard_normal((len(points), len(columns))) - points @ basis) @ basis.T
