"""Sampling from the error density (Sorokin and Rao, 2023)."""

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.core import Array
from pfgp_hpc.reliability.intervals import Bounds

# Rejection sampling is given up after about the cost of a sweep, and tries so many points at once.
MOST_REJECTION_TRIES, REJECTION_TRIES_AT_ONCE = 2**18, 1536


def error_density(bounds: Bounds, pending: Array, count: int, rng: np.random.Generator) -> Array:
    """Independent draws from the inputs' density times 2 ERR, by rejection.

    Rejection takes count / (2 E[ERR]) tries. Where that is too many, the rest are drawn from
    the nodes in proportion to the same density.
    """
    integral, event = bounds.integral, bounds.integral.event
    odds = integral.weights[integral.doubtful] * integral.error
    drawn, most = integral.points[:0], MOST_REJECTION_TRIES
    tries = most if count < 2 * odds.sum() * most else 0
    while len(drawn) < count and tries > 0:
        candidates = rng.standard_normal((REJECTION_TRIES_AT_ONCE, drawn.shape[1]))
        chance = event.chance(ndtr(event.scores(candidates)))
        accepted = rng.random(len(chance)) < 2 * np.minimum(chance, 1 - chance)
        drawn, tries = np.vstack([drawn, candidates[accepted]]), tries - len(candidates)
    missing = min(count - len(drawn), int(np.count_nonzero(odds)))
    if missing > 0:
        nodes = rng.choice(integral.doubtful, missing, replace=False, p=odds / odds.sum())
        drawn = np.vstack([drawn, integral.points[nodes]])
    return drawn[:count]
