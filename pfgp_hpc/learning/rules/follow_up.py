"""Look around the runs that have shown a little-known mode.

A steep mode is the output only near its own failures. Runs where the surrogate is in doubt would
mostly miss it, and tell no more than that it was lower.
"""

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.numerics.sequences import generator


class FollowUp(Rule):
    """It takes half of the free places."""

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        posterior, points = need.prediction.posterior, plan.runs.points
        modes = [
            points[posterior.rows[rows]]
            for each in posterior.conditions
            for rows in each.little_known_modes
        ]
        if modes and not need.estimate.stop:
            rng = generator(self.design.options.seed, "follow", len(points), len(posterior.rows))
            plan.add(around(modes, (plan.free + len(points) % 2) // 2, rng), "adaptive")


def around(modes: list[Array], count: int, rng: np.random.Generator) -> Array:
    """Points (count, d) around the runs (k, d) that have shown each mode."""
    turns = rng.permutation(count) + rng.integers(len(modes))
    centres = [rng.choice(modes[turn % len(modes)], 2).mean(axis=0) for turn in turns]
    points = np.reshape(centres, (count, modes[0].shape[1]))
    points = points + rng.standard_normal(points.shape)
    return points.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE)
