"""Look for failure regions that the surrogate does not suspect."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from pfgp_hpc.method.coordinates import FARTHEST
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.protocol import Array

_CANDIDATES = 2048
POWER = 0.5


def probe(
    event: Event, visited: Array, negligible: float, count: int, rng: np.random.Generator
) -> Array:
    """`count` points (count, d) that the surrogate calls safe on the weakest grounds.

    Any half-space whose probability exceeds `negligible` cuts the sphere of radius
    -ndtri(negligible), so candidates come from that sphere as well as from the inputs' own
    distribution. The best are far from every point in `visited` (n, d), and near to failing.
    """
    size = max(_CANDIDATES, 8 * count)
    candidates = rng.standard_normal((size, visited.shape[1]))
    radius = min(-ndtri(np.clip(negligible, 1e-300, 0.1)), FARTHEST)
    lengths = np.linalg.norm(candidates, axis=1, keepdims=True)
    candidates[::2] *= np.maximum(radius / lengths[::2], 1)
    scores = event.scores(candidates)
    doubt = (event.log_chance(scores).argsort().argsort() + 1) / size
    doubt = doubt**POWER * np.where(event.chance(scores >= 0), 0.3, 1)
    if event.breakdown:
        doubt *= ndtr(-scores[-1]) + 1e-6
    locate = event.conditions[0].coordinates
    x = locate(candidates)
    distance = np.full(size, np.inf)
    for block in np.array_split(locate(visited), len(visited) // 512 + 1):
        distance = np.minimum(distance, cdist(x, block).min(axis=1))
    chosen = []
    for _ in range(count):
        chosen.append(int((distance * doubt).argmax()))
        distance = np.minimum(distance, np.linalg.norm(x - x[chosen[-1]], axis=1))
    return candidates[chosen]
