"""Try the cheaper designs that no run has come near.

While the search goes on, they take the place of the usual exploration. Then a stop waits for them.
"""

from pfgp_hpc import tuning
from pfgp_hpc.core import Options
from pfgp_hpc.learning.estimate import Estimate
from pfgp_hpc.learning.pairs import unvisited
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule


class OtherDesigns(Rule):
    @staticmethod
    def applies(options: Options) -> bool:
        return bool(options.design) and options.has_safeguards

    def require(
        self, prediction: Prediction, found: Estimate, state: None
    ) -> tuple[Required, None]:
        if (points := prediction.estimand.others) is None or prediction.estimand.is_aim:
            return Required(), None
        return Required(len(unvisited(points, prediction.runs.points)), explores=True), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        estimand, count, runs = need.prediction.estimand, plan.free, len(plan.runs.points)
        if estimand.is_aim:
            every = tuning.RUNS_PER_EXPLORATION
            count = (runs + count) // every - runs // every
        if estimand.others is not None:
            points = unvisited(estimand.others, plan.runs.points)[:count]
            plan.add(points, "probe", space=self.design.space)
