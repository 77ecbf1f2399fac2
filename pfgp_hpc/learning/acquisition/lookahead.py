"""Make a batch from a criterion for one point, as the Kriging believer does.

A Gaussian posterior's covariance does not depend on the results. So each point that is pending or
chosen can lower it before it has run, and the next point goes elsewhere (Ginsbourger et al., 2010).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.reliability.intervals import Bounds
from pfgp_hpc.reliability.variance import VariancePoints
from pfgp_hpc.surrogates.protocol import Surrogate

# A label gives only a sign, so a planned run is taken to leave this share of the variance.
LABEL_LOOKAHEAD_NOISE = 0.3
# A large batch needs room to spread out, so it is chosen from this many candidates a point.
CANDIDATES_PER_POINT = 4
# A planned run is taken to leave this share of its variance, which keeps the updates stable.
LOOKAHEAD_NOISE = 1e-3
# At a candidate, a condition with less than this share of the leading one's influence is ignored.
LEAST_INFLUENCE = 1e-3


@dataclass(eq=False)
class Lookahead:
    """One surrogate's covariance on M candidates, as it will be once chosen points have run."""

    std: Array  # (M,): at present. The other two are in units of it.
    covariance: Array  # (M, M)
    noise: Array  # (M,): the variance of a run

    @classmethod
    def of(cls, joint: Array, noise: float, size: int, std: Array | None = None) -> "Lookahead":
        """From the `joint` covariance of `size` candidates and, after them, the pending points."""
        std = np.sqrt(joint.diagonal()[:size]) if std is None else std
        noises = noise + LOOKAHEAD_NOISE * joint.diagonal()
        if len(joint) > size:
            among = joint[size:, size:] + np.diag(noises[size:])
            cross = joint[size:, :size]
            joint = joint[:size, :size] - cross.T @ np.linalg.lstsq(among, cross)[0]
        return cls(std, joint / np.outer(std, std), noises[:size] / std**2)

    @property
    def unexplained(self) -> Array:
        """(M,): the share of each candidate's present variance that will be left."""
        return np.clip(self.covariance.diagonal(), 1e-12, 1)

    def condition_on(self, index: int) -> None:
        column = self.covariance[index].copy()
        self.covariance -= np.outer(column, column / (self.unexplained[index] + self.noise[index]))


# (lookahead, scores (M,), weights (M,)) -> the gain from simulating at each candidate (M,).
Criterion = Callable[[Lookahead, Array, Array], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidates:
    """M points to choose from, and the k surrogates that decide the event at any of them."""

    points: Array  # (M, d)
    surrogates: list[Surrogate]
    scores: Array  # (k, M)
    weights: Array  # (k, M): the probability that each decides
    useful: Array  # (k, M): the chance that a run tells of each
    has_classifier: bool  # as the last

    @classmethod
    def of(cls, bounds: Bounds, count: int, rng: np.random.Generator) -> "Candidates | None":
        """Enough for a batch of `count`, unless nothing is in doubt."""
        drawn, wanted = bounds.variance_points, CANDIDATES_PER_POINT * count
        if wanted > tuning.VARIANCE_POINTS:
            drawn = VariancePoints.draw(bounds.integral, wanted, rng)
        if not len(drawn.points):
            return None
        event = drawn.event
        scores = np.clip(drawn.scores, -30, 30)  # A settled surrogate's are infinite.
        chances = ndtr(scores)
        weights = event.influence(chances) * drawn.weights / drawn.weights.sum()
        weights[weights < LEAST_INFLUENCE * weights.max(axis=0)] = 0
        # A run tells nothing about the conditions if the model crashes there.
        useful = np.ones_like(chances)
        useful[:-1] -= chances[-1] if event.classifier else 0
        # Of a large system's conditions, most decide nowhere.
        rows = [row for row in range(len(weights)) if weights[row].any()] or [0]
        return cls(
            points=drawn.points,
            surrogates=[event.surrogates[row] for row in rows],
            scores=scores[rows],
            weights=weights[rows],
            useful=useful[rows],
            has_classifier=len(event.conditions) in rows,
        )

    def choose(self, criterion: Criterion, aheads: list[Lookahead], count: int) -> list[int]:
        """Take the one with the greatest gain, suppose that it has been simulated, and repeat."""
        if self.has_classifier:
            aheads[-1].noise += LABEL_LOOKAHEAD_NOISE
        chosen: list[int] = []
        for _ in range(min(count, len(self.points))):
            each = list(map(criterion, aheads, self.scores, self.weights))
            gains = (self.useful * each).sum(axis=0)
            gains[chosen] = -np.inf
            chosen.append(int(gains.argmax()))
            for ahead in aheads:
                ahead.condition_on(chosen[-1])
        return chosen

    def variance(self, aheads: list[Lookahead]) -> float:
        """Of the probability, to first order, and up to a factor."""
        slopes = self.weights * np.exp(-(self.scores**2) / 2)
        return sum(float(a @ each.covariance @ a) for a, each in zip(slopes, aheads, strict=True))


def one_by_one(
    criterion: Criterion, bounds: Bounds, pending: Array, count: int, rng: np.random.Generator
) -> Array:
    if not (candidates := Candidates.of(bounds, count, rng)):
        return pending[:0]
    points = candidates.points
    aheads = [
        Lookahead.of(each.covariance(np.vstack([points, pending])), each.noise, len(points))
        for each in candidates.surrogates
    ]
    return points[candidates.choose(criterion, aheads, count)]
