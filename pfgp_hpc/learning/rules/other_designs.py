"""Before a design is said to be the cheapest, try the cheaper ones that no run has come near."""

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
        if (points := prediction.estimand.others) is None:
            return Required(), None
        return Required(len(unvisited(points, prediction.runs.points)), explores=True), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if (points := need.prediction.estimand.others) is not None:
            points = unvisited(points, plan.runs.points)[: plan.free]
            plan.add(points, "probe", space=self.design.space)
