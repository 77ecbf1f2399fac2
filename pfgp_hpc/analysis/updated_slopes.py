"""How the reliability index moves with the inputs, given observations or under tail dependence.

No line moves one input alone there, so the derivatives come from the score function. A parameter
makes the points u flow at a velocity v, which changes their log-density by v . u - div v.
"""

import numpy as np
from scipy.special import ndtri

from pfgp_hpc.analysis.index_slopes import Rates, density
from pfgp_hpc.analysis.sensitivity import Cases
from pfgp_hpc.core import Array, Space

_STEP = 1e-3  # in normal scores


def score_slopes(
    cases: Cases, space: Space, rates: dict[int, Rates], rng: np.random.Generator
) -> dict[int, Array]:
    """As `index_slopes`, for inputs whose bounds stay where they are."""
    rows, pulls = _pulls(cases)
    points = cases.points[rows]
    # The divergence is the mean change along random signs (Hutchinson, 1989).
    signs = rng.choice([-1.0, 1.0], points.shape)
    scores = [space.correlate(points + way * _STEP * signs) for way in (-1, 1)]

    def velocities(scores: Array, column: int) -> Array:
        """(k, n, d)"""
        step = _STEP * np.eye(space.dimension)[column]
        along = (space.decorrelate(scores + step) - space.decorrelate(scores - step)) / (2 * _STEP)
        return rates[column](scores[:, column])[:, :, None] * along

    slopes = {}
    for column in rates:
        low, high = (velocities(each, column) for each in scores)
        changes = ((low + high) / 2 * points - (high - low) / (2 * _STEP) * signs).sum(axis=2)
        slopes[column] = -changes @ pulls / density(ndtri(cases.probability))
    return slopes


def influences(cases: Cases, space: Space) -> Array:
    """(d,): each input's correlation with the margin. For a plane, that is FORM's alpha."""
    scores = space.marginal_scores(cases.points)
    scores = scores - cases.weights @ scores
    spreads = np.sqrt(cases.weights @ scores**2).clip(1e-12)
    shifts = (cases.weights * cases.failing) @ scores / spreads
    return np.asarray((-shifts / density(ndtri(cases.probability))).clip(-1, 1))


def _pulls(cases: Cases) -> tuple[np.ndarray, Array]:
    """Rows, and how much each adds to the probability if its density doubles."""
    pulls = cases.weights * (cases.failing - cases.probability)
    if not cases.is_updated:  # The mean change over all the inputs is then known to be 0.
        return cases.rarer, np.sign(pulls[cases.rarer]) * cases.weights[cases.rarer]
    rows = np.flatnonzero(np.abs(pulls) > 1e-3 * np.abs(pulls).mean())
    return rows, pulls[rows]
