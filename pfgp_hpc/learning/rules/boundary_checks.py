"""Test the predicted boundary with a few full runs, however sure of it the surrogate is.

A plane or a cheaper level can be exact everywhere but there, and the surrogate then sees no reason
to go there.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc import tuning
from pfgp_hpc.cautions import UncheckedLevel
from pfgp_hpc.core import Array, Space
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.estimate import Estimate
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.reliability.integration import Integral

# The checks are spread over so many nodes, the nearest to the threshold of sixteen times as many.
BOUNDARY_NODES = 512
# Up to so many points of a curve share their checks, as neighbours check each other too.
SHARED_AMONG = 3
# A run is on the boundary if a threshold through it would change the probability by less than this
# factor, and on a probable part if the second share of the failures lie further out.
NEAR_FACTOR, LEAST_FURTHER = 5.0, 0.002


class BoundaryChecks(Rule):
    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._needs_levels = not design.options.has_safeguards

    def require(
        self, prediction: Prediction, found: Estimate, state: None
    ) -> tuple[Required, None]:
        options, has_levels = prediction.options, bool(prediction.posterior.levels)
        has_boundary = found.worst.has_boundary(options)
        if has_levels:  # Made early, checks also show how much more a cheaper level is worth.
            wanted, is_due = tuning.BOUNDARY_CHECKS, bool(found.stop) or has_boundary
        elif self._needs_levels:
            return Required(), None
        else:
            wanted = -(-tuning.BOUNDARY_CHECKS // min(prediction.estimand.peers, SHARED_AMONG))
            is_due = bool(found.stop) and has_boundary
        lacking, count = max(wanted - len(prediction.aimed), 0), 0
        if lacking and is_due and options.design:
            # The boundary of a check that is far from active lies beyond all exploration.
            is_remote = found.worst.interval.upper < prediction.estimand.criterion.rarest
            made = wanted if is_remote else _inherited(prediction, found.worst.bounds.integral)
            lacking = max(lacking - made, 0)
        if lacking and is_due:  # Discrete inputs can have fewer points on the boundary.
            integral, estimand = found.worst.bounds.integral, prediction.estimand
            visited = estimand.frame.own(prediction.runs.points)
            count = len(on_the_boundary(integral, estimand.space, visited, lacking))
        if has_levels and (count if found.stop else lacking):
            return Required(count, cautions=(UncheckedLevel(),)), None
        return Required(count), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if count := min(required.count, plan.free):
            integral, space = need.estimate.worst.bounds.integral, need.prediction.estimand.space
            plan.add(on_the_boundary(integral, space, plan.visited, count), "adaptive")


def _inherited(prediction: Prediction, integral: Integral) -> int:
    """How many runs that were aimed at other designs lie on the probable boundary of this one."""
    runs, event = prediction.runs, integral.event
    is_aimed = (runs.origins == "adaptive") & ~np.isin(runs.ids, prediction.aimed)
    points = prediction.estimand.frame.own(runs.points[is_aimed & ~runs.crashed])
    nodes, weights = integral.points[: 16 * BOUNDARY_NODES], integral.weights[: 16 * BOUNDARY_NODES]
    heights = event.height(nodes)
    if not (len(points) and (failing := weights * (heights >= 0)).any()):
        return 0
    beyond = (heights >= event.height(points)[:, None]) @ weights / failing.sum()
    further = ((nodes**2).sum(axis=1) >= (points**2).sum(axis=1)[:, None]) @ failing / failing.sum()
    is_near = (beyond > 1 / NEAR_FACTOR) & (beyond < NEAR_FACTOR)
    return int((is_near & (further > LEAST_FURTHER)).sum())


def on_the_boundary(integral: Integral, space: Space, visited: Array, count: int) -> Array:
    """Up to `count` points (k, d) that, with `visited`, cover the probable parts of the boundary.

    The surrogate's variance plays no part. Each most lowers the mean distance from a run.
    """
    event, nodes = integral.event, integral.points[: 16 * BOUNDARY_NODES]
    margins = np.abs(event.limit_state(event.means(nodes)))
    rows = np.argsort(margins, kind="stable")[:BOUNDARY_NODES]
    points, weights = space.snap(nodes[rows]), integral.weights[rows]
    apart, distances = cdist(points, points), cdist(points, visited).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and (is_new := distances > tuning.SAME_POINT).any():
        chosen.append(
            int(np.where(is_new, np.minimum(apart, distances) @ weights, np.inf).argmin())
        )
        distances = np.minimum(distances, apart[chosen[-1]])
    return points[chosen]
