"""How the reliability index moves with each input's mean and standard deviation.

Through each failing case runs a line along which only one input changes. The case lies in a
stretch [a, b] of that line that fails, and a parameter moves the ends at rates a' and b'. Then
P' = P E[(phi(b) b' - phi(a) a') / (Phi(b) - Phi(a))], over the failing cases. Unlike the score
function, this holds where a bound of the input moves too, and is exactly 0 for an idle input.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.core import Array, Mask, Space
from pfgp_hpc.reliability.redrawing import decorrelation

# For the index's derivatives, the end of a stretch of failure is sought at these distances, and
# then by so many bisections. Far out the steps grow, as what lies there has little probability.
LINE_STEPS, LINE_BISECTIONS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 18), 9
# A bound on lines * runs * inputs, which is a second's work, and the fewest and most lines.
MOST_LINE_WORK, LINES = 2**26, (512, 4096)


# One input's normal scores (n,) -> how far they move (k, n) for a unit change in k parameters.
Rates = Callable[[Array], Array]


def index_slopes(
    sample: SurrogateSample, space: Space, rates: dict[int, Rates]
) -> dict[int, Array]:
    """For each input that has `rates`, the derivatives (k,) of the index by its parameters."""
    cases, event = sample.cases, sample.event
    rows, is_failing = cases.rarer, cases.probability <= 0.5
    weights = cases.weights[rows]
    work = len(rates) * len(sample.posterior.rows) * sum(each.parts for each in event.surrogates)
    count = int(np.clip(MOST_LINE_WORK // max(work * space.dimension, 1), *LINES))
    if count < len(rows):  # Those near the boundary count most, so each depth gets its due.
        order = np.argsort(event.limit_state(event.means(cases.points[rows])), kind="stable")
        mass = np.cumsum(weights[order])
        rows = rows[order[np.searchsorted(mass, (np.arange(count) + 0.5) * mass[-1] / count)]]
        weights = np.full(count, mass[-1] / count)
    points, directions, slopes = cases.points[rows], decorrelation(space), {}
    scores, height = space.correlate(points), density(ndtri(weights.sum()))
    for column, own in rates.items():
        length = float(np.linalg.norm(directions[column]))
        unit = directions[column] / length
        start = points @ unit
        low, high = (
            start + way * _reach(lambda x: sample.fails(x) == is_failing, points, way * unit)
            for way in (-1, 1)
        )
        flows = []
        for end in (low, high):
            way = np.where(np.isfinite(end), end - start, 0.0) / length
            flows.append(density(end) * length * own(scores[:, column] + way))
        # The inputs move, which is as if the ends moved the other way.
        chances = np.where(low > -high, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        growth = (flows[0] - flows[1]) / chances @ weights
        slopes[column] = (-growth if is_failing else growth) / height + 0.0
    return slopes


def _reach(is_inside: Callable[[Array], Mask], points: Array, unit: Array) -> Array:
    """(n,): how far each of the points (n, d) can go along `unit` and stay inside, or infinity."""
    inner, outer = np.zeros(len(points)), np.full(len(points), np.inf)
    room = tuning.FARTHEST_SCORE - points @ unit
    for step in LINE_STEPS:
        if len(rows := np.flatnonzero(np.isinf(outer) & (inner < room))):
            stays = is_inside(points[rows] + step * unit)
            inner[rows[stays]], outer[rows[~stays]] = step, step
    rows = np.flatnonzero(np.isfinite(outer))
    for _ in range(LINE_BISECTIONS if len(rows) else 0):
        middle = (inner[rows] + outer[rows]) / 2
        stays = is_inside(points[rows] + np.outer(middle, unit))
        inner[rows[stays]], outer[rows[~stays]] = middle[stays], middle[~stays]
    return (inner + outer) / 2


def density(scores: Array) -> Array:
    return np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
