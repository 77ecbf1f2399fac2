"""Rules that choose where to simulate next. To add one, write a `Rule` and name it in `RULES`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.method.intervals import Bounds
from pfgp_hpc.method.protocol import Array
from pfgp_hpc.method.surrogate import Surrogate
from pfgp_hpc.method.witnesses import WITNESSES, Witnesses

# (bounds, pending points (p, d), count, rng) -> at most `count` standard normal points (k, d).
Rule = Callable[[Bounds, Array, int, np.random.Generator], Array]

_MOST_TRIES = 2**18
_TRIES_AT_ONCE = 2**12


def error_density(bounds: Bounds, pending: Array, count: int, rng: np.random.Generator) -> Array:
    """The paper's rule: independent draws from the density 2 ERR, by rejection.

    Rejection takes count / (2 E[ERR]) tries. Where that is too many, the rest are drawn from
    the nodes in proportion to the same density.
    """
    integral, event = bounds.integral, bounds.integral.event
    odds = integral.weights[integral.doubtful] * integral.error
    drawn = integral.points[:0]
    tries = _MOST_TRIES if count < 2 * odds.sum() * _MOST_TRIES else 0
    while len(drawn) < count and tries > 0:
        candidates = rng.standard_normal((_TRIES_AT_ONCE, drawn.shape[1]))
        chance = event.chance(ndtr(event.scores(candidates)))
        accepted = rng.random(len(chance)) < 2 * np.minimum(chance, 1 - chance)
        drawn, tries = np.vstack([drawn, candidates[accepted]]), tries - _TRIES_AT_ONCE
    missing = min(count - len(drawn), int(np.count_nonzero(odds)))
    if missing > 0:
        nodes = rng.choice(integral.doubtful, missing, replace=False, p=odds / odds.sum())
        drawn = np.vstack([drawn, integral.points[nodes]])
    return drawn[:count]


class Lookahead:
    """One surrogate's covariance on the witnesses, as it will be once chosen points have run."""

    def __init__(self, surrogate: Surrogate, points: Array, pending: Array) -> None:
        size = len(points)
        joint = surrogate.covariance(np.vstack([points, pending]))
        self.deviation = np.sqrt(joint.diagonal()[:size])
        self.noise = surrogate.noise + 1e-3 * joint.diagonal()
        if len(pending):
            among = joint[size:, size:] + np.diag(self.noise[size:])
            cross = joint[size:, :size]
            joint = joint[:size, :size] - cross.T @ np.linalg.lstsq(among, cross)[0]
        # In units of today's deviations, so that the diagonal is the share still unexplained.
        self.covariance = joint / np.outer(self.deviation, self.deviation)
        self.noise = self.noise[:size] / self.deviation**2

    @property
    def unexplained(self) -> Array:
        return np.clip(self.covariance.diagonal(), 1e-12, 1)

    def condition_on(self, index: int) -> None:
        column = self.covariance[index].copy()
        self.covariance -= np.outer(column, column / (self.unexplained[index] + self.noise[index]))


# (lookahead, scores (M,), weights (M,)) -> the merit of simulating at each witness (M,).
Merit = Callable[[Lookahead, Array, Array], Array]


def error_removed(ahead: Lookahead, scores: Array, weights: Array) -> Array:
    """The geometric mean of the expected falls in E[p (1 - p)] and in the variance of P.

    Explaining a share r of a node's variance lowers p (1 - p), in expectation, by the integral
    of exp(-score^2 / (1 + sin t)) / (2 pi) over t from 0 to arcsin r; here by the midpoint rule.
    """
    before = (1 - ahead.unexplained).astype(np.float32)
    gained = np.square(ahead.covariance, dtype=np.float32)
    gained /= (ahead.unexplained + ahead.noise).astype(np.float32)[:, None]
    after = np.minimum(before + gained, 1)
    height = np.exp(-np.square(scores, dtype=np.float32) / (1 + (before + after) / 2))
    local = ((np.arcsin(after) - np.arcsin(before)) * height) @ weights.astype(np.float32)
    # To first order, P moves with the sum of the margins, each weighted by its density at zero.
    overall = (ahead.covariance @ (weights * np.exp(-(scores**2) / 2))) ** 2
    return np.sqrt(local * overall / (ahead.unexplained + ahead.noise))


def misclassification(ahead: Lookahead, scores: Array, weights: Array) -> Array:
    """Echard's U = |mean| / deviation, least first, for the deviations that will be left."""
    return (weights > 0) / (1e-3 + np.abs(scores)) * np.sqrt(ahead.unexplained)


def expected_feasibility(ahead: Lookahead, scores: Array, weights: Array) -> Array:
    """Bichon's E[max(2 deviations - |margin|, 0)], for the deviations that will be left."""
    left = np.sqrt(ahead.unexplained)
    ends = np.array([[-2.0], [0.0], [2.0]]) - np.abs(scores) / left
    ramps = ends * ndtr(ends) + np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
    return (weights > 0) * ahead.deviation * left * (np.array([1.0, -2.0, 1.0]) @ ramps)


def one_by_one(
    merit: Merit, bounds: Bounds, pending: Array, count: int, rng: np.random.Generator
) -> Array:
    """Take the witness of most merit, suppose that it has been simulated, and repeat."""
    witnesses = bounds.witnesses
    if 4 * count > WITNESSES:
        witnesses = Witnesses.draw(bounds.integral, 4 * count, rng)
    event, points = witnesses.event, witnesses.points
    if not len(points):
        return points
    scores = np.clip(witnesses.scores, -30, 30)
    chances = ndtr(scores)
    weights = event.influence(chances) * witnesses.weights / witnesses.weights.sum()
    weights[weights < 1e-3 * weights.max(axis=0)] = 0
    # A run tells nothing about the conditions if the model breaks down there.
    useful = np.ones_like(chances)
    aheads = [Lookahead(surrogate, points, pending) for surrogate in event.surrogates]
    if event.breakdown:
        useful[:-1] = 1 - chances[-1]
        aheads[-1].noise += 0.3  # A label gives only the sign.
    chosen: list[int] = []
    for _ in range(min(count, len(points))):
        merits = (useful * list(map(merit, aheads, scores, weights))).sum(axis=0)
        merits[chosen] = -np.inf
        chosen.append(int(merits.argmax()))
        for ahead in aheads:
            ahead.condition_on(chosen[-1])
    return points[chosen]


RULES: dict[str, Rule] = {
    "greedy": partial(one_by_one, error_removed),
    "error-density": error_density,
    "u": partial(one_by_one, misclassification),
    "expected-feasibility": partial(one_by_one, expected_feasibility),
}
