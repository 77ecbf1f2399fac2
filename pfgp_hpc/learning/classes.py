"""See to it that the runs visit the rare values of discrete inputs."""

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Space
from pfgp_hpc.learning.regions import Regions

# A rare class of a discrete input gets about so many runs of the first batch.
RUNS_PER_CLASS = 4
# One run tries up to so many pairs of rare classes, and with them all their other combinations.
MOST_PAIRS_AT_ONCE = 4


def evened(space: Space, points: Array, normals: Array, runs: int) -> Array:
    """Points (n, d) whose listed inputs are drawn anew, so that each class is in a few of `runs`.

    The draws are by standard `normals` (n, d).
    """
    points = points.copy()
    for column, each in space.discrete.items():
        if not each.is_ordered:
            least = min(1 / len(each.scores), RUNS_PER_CLASS / runs)
            sums = np.cumsum(np.maximum(each.probabilities, least))
            classes = np.searchsorted(sums[:-1] / sums[-1], ndtr(normals[:, column]))
            points[:, column] = each.scores[classes]
    return space.snap(points)


def redrawn(space: Space, points: Array, rng: np.random.Generator) -> Array:
    """Candidates for exploration (n, d), with their classes as in a first batch."""
    if not space.discrete:
        return points
    runs = tuning.least_first_batch(space.width)
    return evened(space, points, rng.standard_normal(points.shape), runs)


def unseen(space: Space, visited: Array, index: float, rng: np.random.Generator) -> Array:
    """Usual points (k, d) that take in each listed class that no `visited` point (n, d) has.

    They also take a count to either end, as far out as the normal score `index`.
    """
    scores, wanted = space.correlate(visited), {}
    for column, each in space.discrete.items():
        seen = each.to_value(scores[:, column])
        if each.is_ordered:
            ends = each.to_value(np.array([-index, index]))
            lacking = ends[
                [ends[0] < seen.min(initial=np.inf), ends[1] > seen.max(initial=-np.inf)]
            ]
        else:
            lacking = np.setdiff1d(each.values, seen)
        wanted[column] = rng.permutation(each.to_score(lacking))
    count = max(map(len, wanted.values()), default=0)
    scores = space.correlate(rng.standard_normal((count, space.dimension)))
    for column, own in wanted.items():
        scores[: len(own), column] = own
    return space.snap(space.decorrelate(scores))


def combined(space: Space, pairs: Regions, points: Array, rng: np.random.Generator) -> Array:
    """Candidates for exploration (n, d), each of which lies in a few of the `pairs` of classes.

    They are made from `points` (n, d). The last ones have a single pair, and are otherwise usual.
    """
    listed = [column for column, each in space.discrete.items() if not each.is_ordered]
    scores = space.correlate(points)
    scores[:, listed] = [
        space.discrete[k].scores[space.discrete[k].probabilities.argmax()] for k in listed
    ]
    columns = (pairs.normals @ space.axes.T).argmax(axis=2)
    counts = rng.integers(1, MOST_PAIRS_AT_ONCE + 1, len(points))
    for turn in range(MOST_PAIRS_AT_ONCE):
        rows = np.flatnonzero(counts > turn)
        chosen = rng.integers(len(pairs), size=len(rows))
        scores[rows, columns[:, chosen]] = pairs.near[:, chosen]
    return space.snap(np.vstack([space.decorrelate(scores), pairs.likeliest]))
