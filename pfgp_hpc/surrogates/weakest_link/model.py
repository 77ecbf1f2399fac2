"""The soft maximum, over a field's points, of a plane in the values there and the other inputs.

Each coefficient is a smooth function of position. So a few dozen numbers describe as many modes as
there are points, where a Gaussian process would have to find each of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from pfgp_hpc.core import Array, RandomField, Rows

# A coefficient is a sum of so many shapes, the leading ones of a Matern process with this share of
# the field's extent as its length, and this standard deviation in spreads of the output.
SHAPES, SHAPE_LENGTH, COEFFICIENT_STD = 24, 0.4, 4.0
# Of more other inputs than this, each has one coefficient for all points.
MOST_VARYING = 6
# The softness, in spreads of the output, has this prior for its logarithm.
LOG_SOFTNESS, LOG_SOFTNESS_STD = -1.0, 2.0


class Terms(NamedTuple):
    """Of n points."""

    local: Array  # (f, n, m + 1): the values of the fields, and their local means
    varying: Array  # (n, v): 1, and the other inputs whose coefficients depend on position
    common: Array  # (n, c): the rest


@dataclass(frozen=True, eq=False)
class Links:
    """Its p parameters are standard normal beforehand. The last is the softness."""

    columns: Rows  # (f, m): of the fields that have the same m points
    others: Rows
    shapes: Array  # (m + 1, r). The last link is no point: it is a mode of the other inputs alone.
    means: Array  # (b, m + 1, m): for each link, the weights of b means over the points around it

    @classmethod
    def of(cls, fields: Sequence[RandomField], width: int, radii: Sequence[float]) -> Self:
        """For the largest field, and others on its points. `radii` are in steps between those."""
        points = max((each.points for each in fields), key=len)
        columns = np.array([f.columns for f in fields if np.array_equal(f.points, points)])
        scaled = (points - points[0]) / np.ptp(points, axis=0).clip(1e-300) / SHAPE_LENGTH
        apart = 5**0.5 * cdist(scaled, scaled)
        variances, shapes = np.linalg.eigh(1 + (1 + apart + apart**2 / 3) * np.exp(-apart))
        shapes *= np.sign(np.arange(1, len(points) + 1) ** 1.5 @ shapes)  # on any machine
        shapes = (COEFFICIENT_STD * shapes * np.sqrt(variances.clip(0)))[:, : -SHAPES - 1 : -1]
        shapes = block_diag(shapes, 2 * COEFFICIENT_STD)
        distances = cdist(points, points)
        step = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
        kernels = np.array([np.exp(-((distances / (r * step + 1e-100)) ** 2) / 2) for r in radii])
        means = np.pad(kernels / kernels.sum(axis=2, keepdims=True), [(0, 0), (0, 1), (0, 0)])
        return cls(columns, np.setdiff1d(np.arange(width), columns), shapes, means)

    def terms(self, x: Array) -> Terms:
        """From coordinates (n, width)."""
        others, ones = x[:, self.others], np.ones((len(x), 1))
        count = len(self.others) if len(self.others) <= MOST_VARYING else 0
        local = np.array([x[:, own] @ each.T for own in self.columns for each in self.means])
        return Terms(local, np.hstack([ones, others[:, :count]]), others[:, count:])

    def start(self, terms: Terms, y: Array) -> Array:
        """(p,): all points alike, from a plane through the values (n,)."""
        design = np.hstack([terms.local.mean(axis=2).T, terms.varying, terms.common])
        plane = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ y)
        count, shapes = design.shape[1] - terms.common.shape[1], self.shapes
        level = np.linalg.solve(shapes.T @ shapes + np.eye(shapes.shape[1]), shapes.sum(axis=0))
        return np.concatenate([np.outer(plane[:count], level).ravel(), plane[count:], [0.0]])

    def values(self, terms: Terms, parameters: Array) -> Array:
        """(n,)"""
        return self._soft_maximum(terms, parameters)[0]

    def with_slopes(self, terms: Terms, parameters: Array) -> tuple[Array, Array]:
        """The values (n,), and their derivatives (n, p) by the parameters."""
        values, shares, by_softness = self._soft_maximum(terms, parameters)
        mean_shapes = shares @ self.shapes
        by_shape = [
            *(shares * terms.local @ self.shapes),
            *(each[:, None] * mean_shapes for each in terms.varying.T),
        ]
        return values, np.hstack([*by_shape, terms.common, by_softness[:, None]])

    def _soft_maximum(self, terms: Terms, parameters: Array) -> tuple[Array, Array, Array]:
        """The values (n,), each point's share in them (n, m), and the slopes by the softness."""
        fields, size = len(terms.local), self.shapes.shape[1]
        count = (fields + terms.varying.shape[1]) * size
        coefficients = parameters[:count].reshape(-1, size) @ self.shapes.T
        softness = np.exp(np.clip(LOG_SOFTNESS + LOG_SOFTNESS_STD * parameters[-1], -12, 6))
        heights = np.einsum("fnm,fm->nm", terms.local, coefficients[:fields])
        heights += terms.varying @ coefficients[fields:]
        highest = heights.max(axis=1)
        heights -= highest[:, None]
        shares = np.exp((heights / softness).clip(-60))
        rise = softness * np.log(shares.mean(axis=1))
        shares /= shares.sum(axis=1, keepdims=True)
        by_softness = LOG_SOFTNESS_STD * (rise - np.einsum("nm,nm->n", shares, heights))
        return highest + rise + terms.common @ parameters[count:-1], shares, by_softness
