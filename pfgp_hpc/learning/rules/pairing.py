"""Run each cheaper level wherever a costlier one runs, which shows how the two differ."""

import numpy as np

from pfgp_hpc.core import Batch, Evidence, Options
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.pairs import new_points, partners
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.learning.state import ModelState


class Pairing(Rule):
    @staticmethod
    def applies(options: Options) -> bool:
        return bool(options.levels)

    def begin(self, runs: Evidence, state: ModelState) -> Batch:
        return arrears(self.design, runs, state)

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        # Arrears have places before the first, and are paired at the next step.
        places = np.array(plan.places, dtype=int)
        batch, places, runs = plan.batch[places >= 0], places[places >= 0], plan.runs
        costs = np.array([runs.of_level(level).cost for level in batch.levels])
        for level in need.prediction.posterior.state.levels_in_use(need.prediction.runs):
            own = runs.cheaper[level]
            is_new = partners(self.design.coordinates, batch.points, own.points) < 0
            is_costlier = (costs > own.cost) | np.equal(batch.levels, 0)
            rows = np.flatnonzero(is_new & is_costlier)
            plan.insert(Batch.of(batch.points[rows], "paired", level), places[rows].tolist())


def arrears(design: Design, runs: Evidence, state: ModelState) -> Batch:
    """What the levels lack: a run at each of the full model's points, and their first batch."""
    batch = Batch.empty(runs.points.shape[1])
    for level, own in state.levels_in_use(runs).items():
        paired = new_points(design.coordinates, runs.points[~runs.crashed], own.points)
        batch += Batch.of(paired, "paired", level)
        visited = np.vstack([own.points, paired])
        if (missing := design.trial(own.cost) - len(visited)) > 0:
            points = new_points(design.coordinates, design.points(visited, missing), own.points)
            batch += Batch.of(points, "initial", level)
    return batch
