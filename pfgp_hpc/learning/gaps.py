"""Find the gaps between runs, where the prediction rests most on assumptions."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Space
from pfgp_hpc.learning import classes
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.reliability.system import Event

# At least so many candidates, and so many a point, to find the largest gaps among.
EXPLORATION_CANDIDATES, EXPLORATION_CANDIDATES_PER_POINT = 2048, 8
# A candidate's least radius is drawn from this range and clipped to [0, 1]. So about a third lie on
# the sphere of exploration, and about a quarter stay as the inputs' density draws them.
CANDIDATE_RADII = -0.5, 1.7
# Radii differ by up to this share, which is enough to show in an output of four digits.
STAGGER = 0.02
# Only the worst outliers are followed up.
MOST_OUTLIERS = 8
# How far around an outlier to look, as a share of the radius of exploration.
OUTLIER_RANGE = 0.4


def fill_gaps(
    event: Event,
    space: Space,
    coordinates: Coordinates,
    *,
    fitted: Array,
    visited: Array,
    negligible: float,
    turns: range,
    rng: np.random.Generator,
) -> Array:
    """One point (d,) for each of `turns`, where the prediction rests most on assumptions.

    The surrogate's own variance plays no part. The points take turns at three kinds of place:

    - the one furthest from all `visited` points (n, d);
    - the one where the gentlest slope from a visited point would reverse the prediction;
    - the surroundings of leave-one-out outliers, which are those of the `fitted` points that came
      out nearer to failure than the rest foretold. That is how a hidden failure mode first shows.
      Without outliers, the most probable gap is filled instead.

    They reach into every half-space whose probability is not `negligible`.
    """
    index = -ndtri(np.clip(negligible, 1e-300, tuning.COMMONEST_NEGLIGIBLE))
    radius = min(tuning.EXPLORATION_OVERSHOOT * index, tuning.FARTHEST_SCORE)
    outliers, excesses = _outliers(event, fitted)
    count = max(EXPLORATION_CANDIDATES, EXPLORATION_CANDIDATES_PER_POINT * len(turns))
    candidates = classes.redrawn(space, _candidates(outliers, radius, count, rng), rng)

    means = np.array([surrogate.mean(candidates) for surrogate in event.conditions])
    gap = np.abs(event.limit_state(means)) + 1e-12
    answers = ndtr(-event.classifier.scores(candidates)) + 1e-6 if event.classifier else 1.0
    anywhere, near_threshold = np.ones(count), 1 / np.maximum(gap, np.median(gap))
    if len(outliers):
        apart = cdist(candidates, outliers) / (OUTLIER_RANGE * radius)
        near_outlier = (excesses * np.exp(-(apart**2) / 2)).max(axis=1)
        sharper = near_outlier / np.maximum(gap, np.quantile(gap, 0.25))
        weights = [sharper, anywhere, near_outlier * near_threshold, near_threshold]
    else:
        probable = np.exp(-(candidates**2).mean(axis=1))
        weights = [probable, anywhere, anywhere, near_threshold]

    x, distance = coordinates(candidates), np.full(count, np.inf)
    for block in np.array_split(coordinates(visited), len(visited) // 512 + 1):
        distance = np.minimum(distance, cdist(x, block).min(axis=1, initial=np.inf))
    chosen = []
    for turn in turns:
        chosen.append(int((weights[turn % len(weights)] * answers * distance).argmax()))
        distance = np.minimum(distance, np.linalg.norm(x - x[chosen[-1]], axis=1))
    return candidates[chosen]


def _outliers(event: Event, fitted: Array) -> tuple[Array, Array]:
    """The points (k, d) whose limit states most exceed what the others allow, and by what (k,)."""
    excess = np.zeros(len(fitted))
    for surrogate in event.conditions:
        values, mean, std = surrogate.leave_one_out()
        excess = np.maximum(excess, values - mean - std)
    rows = np.argsort(-excess, kind="stable")[:MOST_OUTLIERS]
    rows = rows[excess[rows] > tuning.LEAST_OUTLIER]
    return fitted[rows], excess[rows]


def _candidates(outliers: Array, radius: float, count: int, rng: np.random.Generator) -> Array:
    """Points (count, d) all over the sphere of `radius` and inside it, and around the outliers."""
    dimension = outliers.shape[1]
    points = rng.standard_normal((count, dimension))
    least = radius * np.clip(rng.uniform(*CANDIDATE_RADII, (count, 1)), 0, 1)
    if len(outliers):
        near = slice(0, count // 3)
        points[near] *= OUTLIER_RANGE * radius / np.sqrt(dimension)
        points[near] += outliers[rng.integers(len(outliers), size=count // 3)]
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    # In many dimensions, ordinary inputs lie outside the sphere, and must not be left out.
    most = max(radius, np.sqrt(dimension + radius**2 / 2))
    return staggered(points * np.clip(lengths, least, most) / lengths)


def staggered(points: Array) -> Array:
    """Points (n, d), each a little further out. At one radius, outputs may tie like a plateau."""
    return points * np.linspace(1, 1 + STAGGER, len(points))[:, None]
