"""Move an input's mean or standard deviation, as a change to its table in the job would."""

import numpy as np
from scipy import stats

from pfgp_hpc.core import Array
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.families import Law, with_moments
from pfgp_hpc.problem.marginal import Marginal

_STEP = 1e-4  # in standard deviations, and in normal scores


def stated_moments(marginal: Marginal) -> tuple[float, float]:
    """The mean and standard deviation before any truncation."""
    if not isinstance(law := marginal.law, Law):
        return marginal.moments()
    frozen = getattr(stats, law.name)(**law.parameters)
    return float(frozen.mean()), float(frozen.std())


def score_rates(marginal: Marginal, scores: Array) -> Array:
    """(2, n): how far the values at `scores` (n,) move with the mean and with the deviation.

    That is in normal scores of the unmoved distribution. Any truncation stays where it is.
    """
    mean, std = stated_moments(marginal)
    spacing = (marginal.to_value(scores + _STEP) - marginal.to_value(scores - _STEP)) / (2 * _STEP)
    if isinstance(law := marginal.law, Law):
        step = _STEP * std
        rises = [
            _moved(marginal, law, mean + by_mean, std + by_std).to_value(scores)
            - _moved(marginal, law, mean - by_mean, std - by_std).to_value(scores)
            for by_mean, by_std in ((step, 0.0), (0.0, step))
        ]
        rates = np.array(rises) / (2 * step)
    else:
        rates = np.array([np.ones(len(scores)), (marginal.to_value(scores) - mean) / std])
    return np.divide(rates, spacing, out=np.zeros_like(rates), where=spacing > 0)


def keeps_bounds(marginal: Marginal | Discrete) -> bool:
    """Whether they stay where they are as it moves, or it has none."""
    if not isinstance(marginal, Marginal):
        return False
    if not isinstance(law := marginal.law, Law):
        return bool(np.isinf([marginal.lower, marginal.upper]).all())
    mean, std = stated_moments(marginal)
    moved = _moved(marginal, law, mean + _STEP * std, std)
    return (moved.lower, moved.upper) == (marginal.lower, marginal.upper)


def _moved(marginal: Marginal, law: Law, mean: float, std: float) -> Marginal:
    return Marginal(with_moments(law, mean, std), marginal.truncation)
