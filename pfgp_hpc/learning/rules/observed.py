"""Learn the observed outputs, where doubt about them moves the updated probability most."""

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.core import Array, Options
from pfgp_hpc.learning.acquisition.lookahead import Candidates, Lookahead
from pfgp_hpc.learning.pairs import unvisited
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.numerics.sequences import generator

# Of the free places. The boundary keeps the rest, as its doubt may be hidden behind this one.
MOST_SHARE = 0.75


class ObservedOutputs(Rule):
    @staticmethod
    def applies(options: Options) -> bool:
        return any(not each.of_inputs for each in options.observations)

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        bounds, runs = need.estimate.worst.bounds, plan.runs
        if not (need.is_learning and (drawn := bounds.likelihood_points)):
            return
        rng = generator(self.design.options.seed, "observed", len(runs.points))
        if not (count := int(min(bounds.likelihood_share, MOST_SHARE) * plan.free + rng.random())):
            return
        likelihood, classifier = drawn.likelihood, bounds.integral.event.classifier
        points, learnt = likelihood.place(drawn.points), slice(len(likelihood.of_inputs), None)
        means, squares = likelihood.moments(drawn.points)[:, learnt]
        parts = -np.expm1(np.minimum(2 * means - squares, 0))  # of each node's doubt
        answers = ndtr(-classifier.scores(drawn.points)) if classifier else 1.0
        candidates = Candidates(
            points=points,
            surrogates=list(likelihood.surrogates),
            scores=np.zeros(parts.shape),
            weights=drawn.shares * parts / parts.sum(axis=0).clip(1e-300),
            useful=np.ones(parts.shape) * answers,
            has_classifier=False,
        )
        both = np.vstack([points, runs.points[runs.pending]])
        aheads = [
            Lookahead.of(s.covariance(both), s.noise, len(points)) for s in likelihood.surrogates
        ]
        chosen = self.design.space.snap(points[candidates.choose(_explained, aheads, count)])
        plan.add(unvisited(chosen, runs.points), "adaptive", space=self.design.space)


def _explained(ahead: Lookahead, scores: Array, weights: Array) -> Array:
    """The share of the variance at each candidate that a run would explain, summed (Cohn, 1996)."""
    return ahead.covariance**2 @ weights / (ahead.unexplained + ahead.noise)
