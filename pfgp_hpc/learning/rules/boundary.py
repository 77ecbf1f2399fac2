"""Learn the boundary: runs where the job's learning function expects most from them."""

from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.learning.pairs import unvisited
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.numerics.sequences import generator


class Boundary(Rule):
    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if not need.is_learning:
            return
        options, estimand = self.design.options, need.prediction.estimand
        choose, unmet, count = LEARNING_FUNCTIONS[options.rule], need.estimate.unmet, plan.free
        runs = len(plan.runs.points)
        rng = generator(options.seed, "propose", runs, int(plan.runs.pending.sum()))
        # The crash policies share the places, and take turns at an odd one.
        for turn, part in enumerate(unmet, start=runs):
            if share := (count + turn % len(unmet)) // len(unmet):
                pending = estimand.frame.own(plan.runs.points[plan.runs.pending])
                points = choose(part.bounds, pending, share, rng)
                # With few doubtful nodes left, it may name one that is taken.
                plan.add(unvisited(estimand.space.snap(points), plan.visited), "adaptive")
