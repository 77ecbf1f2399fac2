"""With no cheaper level to follow after all, the full model needs its usual first batch."""

from pfgp_hpc.core import Options
from pfgp_hpc.learning.estimate import Estimate
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule


class RestOfFirstBatch(Rule):
    @staticmethod
    def applies(options: Options) -> bool:
        return bool(options.levels)

    def require(
        self, prediction: Prediction, found: Estimate, state: None
    ) -> tuple[Required, None]:
        if prediction.posterior.levels:
            return Required(), None
        return Required(max(self.design.usual - len(prediction.runs.points), 0)), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if required.count:
            points = self.design.points(plan.runs.points, min(required.count, plan.free))
            plan.add(points, "initial", space=self.design.space)
            plan.keep(0)
