"""Run a point again when the runs look noisy, to see whether the model is stochastic."""

import math

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Mask, Options
from pfgp_hpc.learning.estimate import Estimate
from pfgp_hpc.learning.level_training import with_any_noise
from pfgp_hpc.learning.pairs import partners
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.close_pairs import shows_noise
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
# Where a repeat may well give the same by chance, this share of all the runs are repeats. A stop
# then takes at least so many.
DOUBTFUL_SHARE, FEWEST_DOUBTFUL = 0.05, 10
# That is so if there is only one distinct output in so many runs.
RUNS_PER_VALUE = 4


class Repeats(Rule):
    """Its state is how many repeats the campaign should have had by now."""

    state_type = int

    @staticmethod
    def applies(options: Options) -> bool:
        return options.stochastic is None

    def require(
        self, prediction: Prediction, found: Estimate, state: int | None
    ) -> tuple[Required, int | None]:
        runs, rows = prediction.runs, prediction.posterior.rows
        is_early = len(rows) < max(EXPLAINED_FROM, RUNS_PER_INPUT * self.design.space.width)
        if (prediction.estimand.is_aim and prediction.estimand.period) or (
            is_early and not found.stop
        ):
            return Required(), None
        made, wanted = int((runs.origins == "repeat").sum()), 0
        for condition in range(len(prediction.posterior.conditions)):
            due = _due(runs, condition, is_last=bool(found.stop))
            if due > max(made, wanted) and self._looks_noisy(prediction, found, condition):
                wanted = due
        if not wanted:
            return Required(), None
        return Required(wanted - made if found.stop else 0, explores=True), wanted

    def propose(self, need: Need, plan: Plan, required: Required, state: int | None) -> None:
        posterior, runs = need.prediction.posterior, plan.runs
        repeated = runs.points[runs.origins == "repeat"]
        if (count := min((state or 0) - len(repeated), plan.free)) <= 0:
            return
        points = runs.points[posterior.rows]
        surprises = np.max([*map(_surprises, posterior.conditions)], axis=0)
        is_tied = _are_tied(runs.limit_states[posterior.rows].sum(axis=1))
        if len(repeated) % 2 and is_tied.mean() < 0.5:  # Every other one is of a value of its own.
            surprises[is_tied] = 0
        surprises[partners(self.design.coordinates, points, repeated) >= 0] = -1
        worst = np.argsort(-surprises, kind="stable")[:count]
        plan.add(points[worst], "repeat", space=self.design.space)

    def _looks_noisy(self, prediction: Prediction, found: Estimate, condition: int) -> bool:
        rows, surrogate = prediction.posterior.rows, prediction.posterior.conditions[condition]
        points, g = prediction.runs.points[rows], prediction.runs.limit_states[rows, condition]
        is_smooth = surrogate.is_smooth and prediction.options.kernel == "auto"
        # Noise that is small beside the output's range can still keep a campaign from its end.
        if not found.stop and len(rows) >= (ANY_FROM if is_smooth else ROUGH_FROM):
            return True
        if shows_noise(surrogate):
            return True
        if not _misfits(surrogate):
            return False
        if len(np.unique(g)) < len(g) - 1 or (found.stop and not is_smooth):
            return True
        if (is_smooth and not found.stop) or points.shape[1] > tuning.FEW_INPUTS:
            return False
        noisy = with_any_noise(self.design.coordinates, prediction.options, points, g)
        return bool(noisy.noise > NOISE_SHARE * np.median(noisy.leave_one_out().std) ** 2)


def _due(runs: Evidence, condition: int, *, is_last: bool) -> int:
    g = runs.limit_states[runs.answered, condition]
    looks = 1 + int(math.log(max(len(g) / EXPLAINED_FROM, 1), LOOK_GROWTH))
    if RUNS_PER_VALUE * len(np.unique(g)) < len(g) or differences(runs).any():
        return max(FEWEST_DOUBTFUL if is_last else looks + 1, int(DOUBTFUL_SHARE * len(g)))
    is_repeat = runs.origins[runs.answered] == "repeat"
    # One that gave a value which many runs give, such as a collapse, has proved little.
    return looks + 1 if _are_tied(g)[is_repeat].any() else looks


def _are_tied(g: Array) -> Mask:
    """(n,): whether more runs than one and its repeat have the same limit state (n,)."""
    _, places, counts = np.unique(g, return_inverse=True, return_counts=True)
    return counts[places] > 2


def _misfits(surrogate: Surrogate) -> bool:
    values, mean, _ = surrogate.leave_one_out()
    has_ties = surrogate.is_censored or not surrogate.knows_values
    if has_ties and ((values >= 0) != (mean >= 0)).any():
        return True
    return bool(np.median(np.abs(values - mean)) > LEAST_MISFIT * values.std())


def _surprises(surrogate: Surrogate) -> Array:
    """(n,): the greater, the likelier that a run would come out otherwise a second time."""
    values, mean, std = surrogate.leave_one_out()
    if surrogate.is_censored or not surrogate.knows_values:
        # Its mistakes are mostly its own, but the latest of them lie at the boundary.
        is_wrong = (values >= 0) != (mean >= 0)
        return np.where(is_wrong, 1 + np.arange(len(values)), ndtr(-np.abs(mean) / std))
    errors = np.abs(values - mean) / (values.std() or 1.0)
    return np.where(values >= np.median(values), errors, 0)  # Noise matters only near failure.
