"""The mean excess: how far beyond its threshold a condition is, on average, when it fails."""

import math

import numpy as np
from scipy.special import stdtrit

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Options
from pfgp_hpc.reliability import calibration
from pfgp_hpc.reliability.intervals import Bounds

# Enough nodes for about 2%.
EXCESS_NODES = 2**14
# Beyond the worst run the output is extrapolated, and its rise may be off by this factor.
EXTRAPOLATION_FACTOR = 2.0
# Excesses are skewed, so Student's interval needs so many, and has only this share of alpha.
FEWEST_EXCESSES, EXCESS_ALPHA_SHARE = 30, 0.25


def of_surrogate(bounds: Bounds, probability: Interval) -> Interval | None:
    """E[g; g >= 0] / P for the event of one condition, whose `probability` has this interval.

    Runs lie near the threshold, so far beyond it the surrogate is taken to err all one way.
    """
    integral, alpha = bounds.integral, bounds.alpha
    surrogate, count = integral.event.conditions[0], min(len(integral.points), EXCESS_NODES)
    if not (probability.lower and surrogate.knows_values) or surrogate.is_censored:
        return None
    multiple = calibration.chebyshev(np.array(alpha))
    if bounds.error_scale:
        multiple = calibration.student(np.array(alpha), bounds.error_scale * (1 + bounds.roughness))
    # Where the model crashes there is no output, whatever a crash counts as.
    scores = integral.scores[:, :count]
    rows = np.flatnonzero((scores[0] > -multiple) & (scores[1:] < 0).all(axis=0))
    if not len(rows) or (integral.event.classifier and integral.event.crash_fails):
        return None
    weights = integral.weights[rows] * len(integral.points) / count
    mean, std = surrogate.predict(integral.points[rows])
    with np.errstate(all="ignore"):
        g = np.array([surrogate.inverse_transform(mean + k * multiple * std) for k in (0, -1, 1)])
        beyond = (g - surrogate.inverse_transform(surrogate.leave_one_out().values).max()).clip(0)
        g += beyond * (EXTRAPOLATION_FACTOR ** np.array([[0], [-1], [1]]) - 1)
        terms, replicates = weights * g.clip(0), tuning.NODE_REPLICATES
        error = np.bincount(rows % replicates, terms[0], replicates).std(ddof=1) * replicates**0.5
        sums = terms.sum(axis=1) + np.array([0, -1, 1]) * error / math.sqrt(alpha)
    if not (np.isfinite(sums).all() and sums[0]):
        return None
    ends = sums.clip(0) / [probability.estimate, probability.upper, probability.lower]
    return Interval(*ends.tolist())


def of_draws(g: Array, options: Options) -> Interval | None:
    """From the limit states (n,) of independent runs."""
    beyond = g[g >= 0]
    if len(beyond) < FEWEST_EXCESSES or beyond.max() > tuning.LARGEST_ELEMENT:
        return None
    tail, mean = EXCESS_ALPHA_SHARE * (1 - options.confidence) / 2, float(beyond.mean())
    width = float(-stdtrit(len(beyond) - 1, tail) * beyond.std(ddof=1)) / math.sqrt(len(beyond))
    return Interval(mean, max(mean - width, 0.0), mean + width)


def exact(g: Array, chances: Array) -> Interval | None:
    """From the limit state (n,) at every point that there is, and their probabilities (n,)."""
    if not (fails := g >= 0).any() or g[fails].max() > tuning.LARGEST_ELEMENT:
        return None
    mean = float(np.average(g[fails], weights=chances[fails]))
    return Interval(mean, mean, mean)
