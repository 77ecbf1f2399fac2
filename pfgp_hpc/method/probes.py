"""Look for failure regions that the surrogate does not suspect."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from pfgp_hpc.method.coordinates import FARTHEST
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.protocol import Array

_CANDIDATES = 2048
_MOST_LEADS = 8
# A lead must exceed its prediction by this share of the spread of the warped margins.
_LEAST_LEAD = 0.01
# Probes go this much further out than the failures that matter: further out, a way to fail governs
# the output over a wider angle, and so is sooner seen.
_OVERSHOOT = 1.3
# How far around a lead they look, as a share of that radius.
_RANGE = 0.4


def probe(
    event: Event,
    *,
    fitted: Array,
    visited: Array,
    negligible: float,
    turns: range,
    rng: np.random.Generator,
) -> Array:
    """One point (d,) for each of `turns`, where the prediction rests most on assumptions.

    The surrogate's own deviation plays no part. Probes take turns at the place furthest from all
    `visited` points (n, d), the place where the gentlest slope from one of them would reverse the
    prediction, and the surroundings of leads. A lead is one of the `fitted` points that came out
    nearer to failure than the rest foretold, which is how a hidden way to fail first shows.
    Without leads, they fill the most probable gap instead. They reach into every half-space whose
    probability is not `negligible`.
    """
    radius = min(-_OVERSHOOT * ndtri(np.clip(negligible, 1e-300, 0.1)), FARTHEST)
    leads, strengths = _leads(event, fitted)
    candidates = _candidates(leads, radius, max(_CANDIDATES, 8 * len(turns)), rng)

    means = np.array([surrogate.predict(candidates)[0] for surrogate in event.conditions])
    margin = np.abs(means.max(axis=0) if event.join == "any" else means.min(axis=0)) + 1e-12
    answers = ndtr(-event.breakdown.scores(candidates)) + 1e-6 if event.breakdown else 1.0
    far, near = np.ones(len(margin)), 1 / np.maximum(margin, np.median(margin))
    if len(leads):
        apart = cdist(candidates, leads) / (_RANGE * radius)
        scent = (strengths * np.exp(-(apart**2) / 2)).max(axis=1)
        appeals = [scent / np.maximum(margin, np.quantile(margin, 0.25)), far, scent * near, near]
    else:
        likely = np.exp(-(candidates**2).mean(axis=1))
        appeals = [likely, far, far, near]

    locate = event.conditions[0].coordinates
    x, distance = locate(candidates), np.full(len(candidates), np.inf)
    for block in np.array_split(locate(visited), len(visited) // 512 + 1):
        distance = np.minimum(distance, cdist(x, block).min(axis=1))
    chosen = []
    for turn in turns:
        chosen.append(int((appeals[turn % len(appeals)] * answers * distance).argmax()))
        distance = np.minimum(distance, np.linalg.norm(x - x[chosen[-1]], axis=1))
    return candidates[chosen]


def _leads(event: Event, fitted: Array) -> tuple[Array, Array]:
    """The points (k, d) whose margins most exceed what the others allow, and by how much (k,)."""
    excess = np.zeros(len(fitted))
    for surrogate in event.conditions:
        posterior = surrogate.posterior
        mean, variance = posterior.leave_one_out()
        values = posterior.centred + posterior.prior.mean
        excess = np.maximum(excess, values - mean - np.sqrt(variance))
    rows = np.argsort(-excess, kind="stable")[:_MOST_LEADS]
    rows = rows[excess[rows] > _LEAST_LEAD]
    return fitted[rows], excess[rows]


def _candidates(leads: Array, radius: float, count: int, rng: np.random.Generator) -> Array:
    """Points (count, d) all over the sphere of `radius` and inside it, and around the leads."""
    dimension = leads.shape[1]
    points = rng.standard_normal((count, dimension))
    least = radius * np.clip(rng.uniform(-0.5, 1.7, (count, 1)), 0, 1)
    if len(leads):
        near = slice(0, count // 3)
        points[near] *= _RANGE * radius / np.sqrt(dimension)
        points[near] += leads[rng.integers(len(leads), size=count // 3)]
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    # In many dimensions, ordinary inputs lie outside the sphere, and must not be left out.
    most = max(radius, np.sqrt(dimension + radius**2 / 2))
    return points * np.clip(lengths, least, most) / lengths
