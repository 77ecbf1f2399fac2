"""The shapes that a missed failure region may have, as families of examples to put a run in."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc.core import Array, Mask, Rows, Space

# Bands lie from this share of the index on. Nearer to the median, the other runs lie thick enough.
NEAREST_BAND = 0.4
# A pair of classes is sought down to this share of the tolerance, as several pairs may add up.
LEAST_PAIR_SHARE = 0.1
# A corner of correlated inputs may be all but impossible. So it is, this much further out.
FARTHEST_CORNER = 1.25


@dataclass(frozen=True, eq=False)
class Regions:
    """R regions of standard normal space, each of the points u that lie in all of k slabs:

    near <= u . normal <= far.
    """

    normals: Array  # (k, R, d)
    near: Array  # (k, R)
    far: Array  # (k, R)

    def __len__(self) -> int:
        return self.near.shape[1]

    def __getitem__(self, rows: Mask | Rows) -> Self:
        return type(self)(self.normals[:, rows], self.near[:, rows], self.far[:, rows])

    def hold(self, points: Array) -> Mask:
        """(n, R): which of the points (n, d) lie in each."""
        depths = points @ self.normals.swapaxes(1, 2)
        return np.logical_and.reduce((self.near[:, None] <= depths) & (depths <= self.far[:, None]))

    def without(self, points: Array) -> Self:
        """Those in which none of the points (n, d) lies."""
        left = self
        for block in np.array_split(points, len(points) // 64 + 1):
            left = left[left.hold(block).sum(axis=0) == 0]
        return left

    @property
    def likeliest(self) -> Array:
        """(R, d): the point of each that is on its near faces, and nearest to the origin."""
        normals = self.normals.swapaxes(0, 1)
        products = normals @ normals.swapaxes(1, 2) + 1e-12 * np.eye(len(self.near))
        return (np.linalg.solve(products, self.near.T[:, :, None]) * normals).sum(axis=1)


def beyond(directions: Array, index: float) -> Regions:
    """The half-spaces at a reliability index, in these directions (R, d)."""
    near = np.full((1, len(directions)), index)
    return Regions(directions[None], near, near + np.inf)


def bands(
    free_axes: Array, index: float, width: float, count: int, rng: np.random.Generator
) -> Regions:
    """Across one, two or three inputs, as a resonance is across a ratio of frequencies."""
    inputs = rng.integers(len(free_axes), size=(3, count))
    slopes = rng.standard_normal((3, count, 1))
    slopes[np.arange(3)[:, None] > rng.integers(3, size=count)] = 0
    normals = (slopes * free_axes[inputs]).sum(axis=0)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    near = index * rng.uniform(NEAREST_BAND, 1, (1, count)) - width / 2
    return Regions(normals[None], near, near + width)


def corners(free_axes: Array, index: float, most: int, rng: np.random.Generator) -> Regions:
    """Two inputs that are extreme at once, as probable together as a half-space at `index`."""
    count, ends = len(free_axes), np.vstack([free_axes, -free_axes])
    pairs = np.array(np.triu_indices(2 * count, 1))
    pairs = pairs[:, pairs[1] != pairs[0] + count]
    pairs = pairs[:, rng.permutation(pairs.shape[1])[:most]]
    depth = -ndtri(np.sqrt(ndtr(-index)))
    found = Regions(ends[pairs], np.full(pairs.shape, depth), np.full(pairs.shape, np.inf))
    return found[np.linalg.norm(found.likeliest, axis=1) <= FARTHEST_CORNER * np.sqrt(2) * depth]


def pairs_of_classes(space: Space, index: float, most: int) -> Regions:
    """Two listed inputs that both leave their usual class, as in a double outage."""
    classes = [
        (column, score, probability)
        for column, each in space.discrete.items()
        if not each.is_ordered
        for k, (score, probability) in enumerate(zip(each.scores, each.probabilities, strict=True))
        if k != each.probabilities.argmax()
    ]
    least = LEAST_PAIR_SHARE * ndtr(-index)
    pairs = [(a, b) for a, b in combinations(classes, 2) if a[0] != b[0] and a[2] * b[2] >= least]
    pairs = sorted(pairs, key=lambda pair: -pair[0][2] * pair[1][2])[:most]
    columns, scores, _ = np.reshape(pairs, (-1, 2, 3)).T
    return Regions(space.axes[columns.astype(np.intp)], scores - 1e-6, scores + 1e-6)
