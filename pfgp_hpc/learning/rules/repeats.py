"""Run a point again when the runs look noisy, to see whether the model is stochastic."""

import math

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Options
from pfgp_hpc.learning.estimate import Estimate
from pfgp_hpc.learning.level_training import with_any_noise
from pfgp_hpc.learning.pairs import partners
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.learning.stochastic.detection import differences
from pfgp_hpc.surrogates.protocol import Surrogate

# Leave-one-out errors leave room for noise if their median is this share of the spread.
LEAST_MISFIT = 0.03
# Until so many runs, or so many for each input, a smooth output has such errors too. From the
# first figure on noise must explain them, from the second a rough kernel, and then anything.
EXPLAINED_FROM, ROUGH_FROM, ANY_FROM, RUNS_PER_INPUT = 32, tuning.SAMPLING_AFTER_RUNS, 256, 2
# Noise explains them if a process that may have any takes it for this share of their variance.
NOISE_SHARE = 0.6
# One more look is taken each time that the runs have grown by this factor.
LOOK_GROWTH = 4
# A look takes so many repeats where the same output could come up by chance.
REPEATS_OF_A_TIE = 3


class Repeats(Rule):
    @staticmethod
    def applies(options: Options) -> bool:
        return options.stochastic is None

    def require(
        self, prediction: Prediction, found: Estimate, state: None
    ) -> tuple[Required, None]:
        runs, space = prediction.runs, self.design.space
        count = len(prediction.posterior.rows)
        is_early = count < max(EXPLAINED_FROM, RUNS_PER_INPUT * space.width)
        if prediction.estimand.is_aim or (is_early and not found.stop):
            return Required(), None
        rough = [(k, s) for k, s in enumerate(prediction.posterior.conditions) if _misfits(s)]
        if not rough:
            return Required(), None
        is_doubtful = any(each.is_censored or not each.knows_values for _, each in rough)
        is_doubtful |= bool(differences(runs).any())  # They may have been small by chance.
        looks = 1 + int(math.log(max(count / EXPLAINED_FROM, 1), LOOK_GROWTH))
        due = looks * (REPEATS_OF_A_TIE if is_doubtful else 1) - (runs.origins == "repeat").sum()
        if due > 0 and any(self._looks_noisy(prediction, found, *each) for each in rough):
            return Required(int(due), explores=True), None
        return Required(), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if not (count := min(required.count, plan.free)):
            return
        posterior, runs = need.prediction.posterior, plan.runs
        points = runs.points[posterior.rows]
        misfits = np.max([*map(_surprises, posterior.conditions)], axis=0)
        repeated = runs.points[runs.origins == "repeat"]
        misfits[partners(self.design.coordinates, points, repeated) >= 0] = -1
        worst = np.argsort(-misfits, kind="stable")[:count]
        plan.add(points[worst], "repeat", space=self.design.space)

    def _looks_noisy(
        self, prediction: Prediction, found: Estimate, condition: int, surrogate: Surrogate
    ) -> bool:
        rows = prediction.posterior.rows
        points, g = prediction.runs.points[rows], prediction.runs.limit_states[rows, condition]
        if len(rows) >= ANY_FROM or len(np.unique(g)) < len(g) - 1:
            return True
        is_smooth = surrogate.is_smooth and prediction.options.kernel == "auto"
        if not is_smooth and (found.stop or len(rows) >= ROUGH_FROM):
            return True
        if (is_smooth and not found.stop) or points.shape[1] > tuning.FEW_INPUTS:
            return False
        noisy = with_any_noise(self.design.coordinates, prediction.options, points, g)
        return bool(noisy.noise > NOISE_SHARE * np.median(noisy.leave_one_out().std) ** 2)


def _misfits(surrogate: Surrogate) -> bool:
    values, mean, _ = surrogate.leave_one_out()
    has_ties = surrogate.is_censored or not surrogate.knows_values
    if has_ties and ((values >= 0) != (mean >= 0)).sum() > 1:
        return True
    return bool(np.median(np.abs(values - mean)) > LEAST_MISFIT * values.std())


def _surprises(surrogate: Surrogate) -> Array:
    """(n,): the greater, the likelier that a run would come out otherwise a second time."""
    values, mean, _ = surrogate.leave_one_out()
    errors = np.abs(values - mean) / (values.std() or 1.0)
    # Where outputs tie, only a run on the wrong side is sure to be an odd one.
    is_odd = ((values >= 0) != (mean >= 0)) & surrogate.is_censored
    return np.where(is_odd, errors + errors.max(), errors)
