"""How many of its own standard deviations to allow a surrogate, by the errors that it has made.

Each batch is a test set for the step before it.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.protocol import Surrogate

# Errors are given Student's tails, with so many degrees of freedom. That allows for a scale that is
# estimated from few runs, and for stopping at the first interval that is narrow enough.
FREEDOM = 8
# The scale is matched at this quantile of the errors' sizes. Their mean square would follow a
# single outlier, and their median would overlook a crease.
MATCHED_AT = 0.9
# A process that leaves much of the output unexplained smooths its peaks away. Its errors then lie
# on one side, and cancel less than it expects. From this share on, they are taken to be double.
ROUGHEST = 0.5


def error_scale(surrogates: Iterable[Surrogate]) -> float | None:
    """How many times too small their standard deviations have been, and at least 1.

    There is none while one of them has made too few predictions to be judged by.
    """
    scale = 1.0
    for each in surrogates:
        if len(each.recent_errors) < tuning.FEWEST_PREDICTIONS:
            return None
        size = np.quantile(np.abs(each.recent_errors), MATCHED_AT) / each.inflation
        scale = max(scale, float(size / stdtrit(FREEDOM, (1 + MATCHED_AT) / 2)))
    return scale


def roughness(surrogates: Iterable[Surrogate]) -> float:
    """From 0 to 1, by the share of an output's spread that leave-one-out predictions miss."""
    shares = [0.0]
    for each in surrogates:
        if each.knows_values and not each.is_censored:
            values, mean, _ = each.leave_one_out()
            missed = max(np.var(mean - values) - each.noise, 0)
            shares.append(float(np.sqrt(missed / (np.var(values) or 1))))
    return min(max(shares) / ROUGHEST, 1)


def student(alpha: Array, scale: float) -> Array:
    """The root-mean-square errors that are exceeded with a chance of `alpha`."""
    return -scale * stdtrit(FREEDOM, alpha / 2)


def chebyshev(alpha: Array) -> Array:
    """As `student`, for errors of any shape."""
    return alpha**-0.5
