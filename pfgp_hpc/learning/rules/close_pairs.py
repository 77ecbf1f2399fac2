"""Test what the surrogate takes for noise, by running its worst misfits again a hair away.

Noise is different there. The shoulder of a band or a pocket is the same.
"""

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc.core import Array, Options, Rows
from pfgp_hpc.learning.estimate import Check, Estimate
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.protocol import Surrogate

# So many pairs, this far apart in standard normal space.
PAIRS, APART = 3, 0.01
# Noise is tested if it is this share of the spread, and this share of the leave-one-out variance.
LEAST_NOISE, NOISE_SHARE = 0.002, 0.25
# If all pairs differ by under this share of what noise would give, as once in 250, it is none.
SAME_MISFIT = 0.2


class ClosePairs(Rule):
    @staticmethod
    def applies(options: Options) -> bool:
        return options.has_safeguards and not options.has_noise

    def check(self, prediction: Prediction, state: None) -> tuple[Check, None]:
        """The surrogate is of the mean response, and leaves out failures that are only noise."""
        return Check(is_rough=bool(_noisy(prediction)) or None), None

    def require(
        self, prediction: Prediction, found: Estimate, state: None
    ) -> tuple[Required, None]:
        is_due = found.stop or found.worst.has_boundary(prediction.options)
        if not (is_due and _noisy(prediction)) or found.worst.is_sampled:
            return Required(), None
        if len(prediction.estimand.space.with_atoms) == prediction.estimand.space.dimension:
            return Required(), None
        return Required(max(PAIRS - len(_pairs(prediction.runs.points)), 0), explores=True), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        if not (count := min(required.count, plan.free)):
            return
        posterior, runs = need.prediction.posterior, plan.runs
        misfits = np.zeros(len(runs.points))
        for values, mean, std in (each.leave_one_out() for each in _noisy(need.prediction)):
            misfits[posterior.rows] = np.maximum(misfits[posterior.rows], abs(values - mean) / std)
        misfits[_pairs(runs.points)] = -1
        points = runs.points[np.argsort(-misfits, kind="stable")[:count]]
        rng = generator(self.design.options.seed, "pairs", len(runs.points))
        steps = rng.standard_normal(points.shape)
        steps[:, self.design.space.with_atoms] = 0
        steps *= APART / np.linalg.norm(steps, axis=1, keepdims=True)
        plan.add(points + steps, "probe", space=self.design.space)


def repeated_misfits(prediction: Prediction) -> Rows:
    """Of the runs that the surrogates have learnt from, those whose misfit is no noise."""
    rows, found = prediction.posterior.rows, list[int]()
    noisy = _noisy(prediction) if ClosePairs.applies(prediction.options) else []
    if noisy and len(pairs := _pairs(prediction.runs.points[rows])) >= PAIRS:
        for surrogate in noisy:
            values, mean, std = surrogate.leave_one_out()
            differences = np.abs(np.diff(values[pairs])) / np.sqrt(2 * surrogate.noise)
            if differences.max() < SAME_MISFIT:
                found.append(pairs[(np.abs(values - mean) / std)[pairs].min(axis=1).argmax(), 0])
    return np.array(found, dtype=np.intp)


def shows_noise(surrogate: Surrogate) -> bool:
    """Whether what it takes for noise is much of its error."""
    return surrogate.noise > LEAST_NOISE**2 and bool(
        surrogate.noise > NOISE_SHARE * np.median(surrogate.leave_one_out().std) ** 2
    )


def _noisy(prediction: Prediction) -> list[Surrogate]:
    return [*filter(shows_noise, prediction.posterior.conditions)]


def _pairs(points: Array) -> Rows:
    """(k, 2): the rows of the points (n, d) that are a hair apart, and not the same."""
    pairs = KDTree(points).query_pairs(1.1 * APART, output_type="ndarray")
    pairs = pairs[np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) > 0.9 * APART]
    return pairs[np.lexsort(pairs.T)]
