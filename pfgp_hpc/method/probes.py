"""Look for failure regions that the surrogate does not suspect."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from pfgp_hpc.method.coordinates import FARTHEST
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.protocol import Array

_CANDIDATES = 2048
# Probes take turns to treat this share of the candidates as equally near to failing.
_NEARNESS = (0.03, 1.0, 0.25)


def probe(
    event: Event, visited: Array, negligible: float, count: int, rng: np.random.Generator
) -> Array:
    """Points (count, d) at which the prediction rests most on the surrogate's assumptions.

    They are those at which the gentlest slope away from the nearest of the `visited` points
    (n, d) would reverse it; the surrogate's own deviation plays no part. Any half-space whose
    probability exceeds `negligible` cuts the sphere of radius -ndtri(negligible), so candidates
    come from that sphere as well as from inside it.
    """
    size, dimension = max(_CANDIDATES, 8 * count), visited.shape[1]
    candidates = rng.standard_normal((size, dimension))
    radius = min(-ndtri(np.clip(negligible, 1e-300, 0.1)), FARTHEST)
    lengths = np.linalg.norm(candidates, axis=1, keepdims=True)
    wanted = radius * np.minimum(rng.uniform(0, 1.5, (size, 1)), 1)
    # Far beyond that sphere, even a half-space is negligible, unless most inputs lie there too.
    candidates *= (
        np.clip(lengths, wanted, max(radius, np.sqrt(dimension + radius**2 / 2))) / lengths
    )

    means = np.array([surrogate.predict(candidates)[0] for surrogate in event.conditions])
    margin = np.abs(means.max(axis=0) if event.join == "any" else means.min(axis=0)) + 1e-12
    answers = ndtr(-event.breakdown.scores(candidates)) + 1e-6 if event.breakdown else 1.0
    locate = event.conditions[0].coordinates
    x, distance = locate(candidates), np.full(size, np.inf)
    for block in np.array_split(locate(visited), len(visited) // 512 + 1):
        distance = np.minimum(distance, cdist(x, block).min(axis=1))
    floors = np.quantile(margin, _NEARNESS)
    chosen = []
    for turn in range(len(visited), len(visited) + count):
        merit = answers * distance / np.maximum(margin, floors[turn % len(floors)])
        chosen.append(int(merit.argmax()))
        distance = np.minimum(distance, np.linalg.norm(x - x[chosen[-1]], axis=1))
    return candidates[chosen]
