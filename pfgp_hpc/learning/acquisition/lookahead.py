"""Make a batch from a criterion for one point, as the Kriging believer does.

A Gaussian posterior's covariance does not depend on the results. So each point that is pending or
chosen can lower it before it has run, and the next point goes elsewhere (Ginsbourger et al., 2010).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.reliability.intervals import Bounds
from pfgp_hpc.reliability.variance import VariancePoints
from pfgp_hpc.surrogates.protocol import Surrogate


class Lookahead:
    """One surrogate's covariance on M candidates, as it will be once chosen points have run."""

    def __init__(self, surrogate: Surrogate, points: Array, pending: Array) -> None:
        size = len(points)
        joint = surrogate.covariance(np.vstack([points, pending]))
        self.std = np.sqrt(joint.diagonal()[:size])
        self.noise = surrogate.noise + tuning.LOOKAHEAD_NOISE * joint.diagonal()
        if len(pending):
            among = joint[size:, size:] + np.diag(self.noise[size:])
            cross = joint[size:, :size]
            joint = joint[:size, :size] - cross.T @ np.linalg.lstsq(among, cross)[0]
        # Both are in units of the present standard deviations.
        self.covariance = joint / np.outer(self.std, self.std)
        self.noise = self.noise[:size] / self.std**2

    @property
    def unexplained(self) -> Array:
        """(M,): the share of each candidate's present variance that will be left."""
        return np.clip(self.covariance.diagonal(), 1e-12, 1)

    def condition_on(self, index: int) -> None:
        column = self.covariance[index].copy()
        self.covariance -= np.outer(column, column / (self.unexplained[index] + self.noise[index]))


# (lookahead, scores (M,), weights (M,)) -> the gain from simulating at each candidate (M,).
Criterion = Callable[[Lookahead, Array, Array], Array]


def one_by_one(
    criterion: Criterion, bounds: Bounds, pending: Array, count: int, rng: np.random.Generator
) -> Array:
    """Take the candidate with the greatest gain, suppose that it has been simulated, and repeat."""
    candidates, wanted = bounds.variance_points, tuning.CANDIDATES_PER_POINT * count
    if wanted > tuning.VARIANCE_POINTS:
        candidates = VariancePoints.draw(bounds.integral, wanted, rng)
    event, points = candidates.event, candidates.points
    if not len(points):
        return points
    scores = np.clip(candidates.scores, -30, 30)  # A settled surrogate's are infinite.
    chances = ndtr(scores)
    weights = event.influence(chances) * candidates.weights / candidates.weights.sum()
    weights[weights < tuning.LEAST_INFLUENCE * weights.max(axis=0)] = 0
    # A run tells nothing about the conditions if the model crashes there.
    useful = np.ones_like(chances)
    useful[:-1] -= chances[-1] if event.classifier else 0
    # Of a large system's conditions, most decide nowhere.
    rows = [row for row in range(len(weights)) if weights[row].any()] or [0]
    aheads = [Lookahead(event.surrogates[row], points, pending) for row in rows]
    if len(event.conditions) in rows:
        aheads[-1].noise += tuning.LABEL_LOOKAHEAD_NOISE
    useful, scores, weights = useful[rows], scores[rows], weights[rows]
    chosen: list[int] = []
    for _ in range(min(count, len(points))):
        gains = (useful * list(map(criterion, aheads, scores, weights))).sum(axis=0)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        for ahead in aheads:
            ahead.condition_on(chosen[-1])
    return points[chosen]
