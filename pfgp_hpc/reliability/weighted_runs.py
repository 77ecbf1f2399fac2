"""The probability that a run of a stochastic model fails, from runs of a known density.

With s the chance that a model had predicted, and w = (input density) / (sampling density),
P = E[s] + E[w (1_failure - s)], however wrong s is. That is the *weighted* estimate. The model's
own is more precise, since it learns from how far each run is from failing, but it may be biased.
"""

import math
from dataclasses import dataclass

from scipy.special import gammainc, gammaincinv, ndtri

from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Mask

# The campaign stops at the first interval that is narrow enough, so each has this share of alpha.
ALPHA_SHARE = 0.9
# The model's bias is taken to have at least this share of the variance of the estimates' gap.
LEAST_BIAS = 0.5
# Of the squared gap, this share of what chance would give is put down to chance.
CHANCE_SHARE = 0.5
# With so much of the weight, the weighted estimate stands alone.
TAKEOVER = 0.8
# Failures with less than the first chance are a surprise, if so many have only the second.
UNLIKELY, SURPRISE = 1e-3, 2e-3


@dataclass(frozen=True, kw_only=True)
class Sums:
    """Over the drawn runs, each times its share."""

    runs: int = 0
    failures: int = 0
    shares: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    # What the model had expected of those two.
    expected: float = 0.0
    expected_squares: float = 0.0

    def add(self, control: "Control", weight: float, chance: float, *, failed: bool) -> "Sums":
        share, term = control.share, weight * (failed - chance)
        return Sums(
            runs=self.runs + 1,
            failures=self.failures + failed,
            shares=self.shares + share,
            total=self.total + share * (control.mean + term),
            squares=self.squares + (share * term) ** 2,
            expected=self.expected + share * control.mean,
            expected_squares=self.expected_squares + (share * weight) ** 2 * chance * (1 - chance),
        )

    @property
    def estimate(self) -> float:
        return min(max(self.total / self.shares, 0.0), 1.0)

    @property
    def variance(self) -> float:
        """A sample can lack its rare heavy terms, so it leans towards what the model expected."""
        scaled = self.expected_squares * min(max(self.total / (self.expected or 1.0), 0.5), 1.0)
        return max(self.squares, (self.squares + scaled) / 2) / self.shares**2

    @property
    def one_failure(self) -> float:
        """What a further failing run would usually add; or a safe one, if those are fewer."""
        rarer = max(min(self.expected, self.shares - self.expected), 1e-16 * self.expected)
        return self.expected_squares / rarer / self.shares


@dataclass(frozen=True, kw_only=True)
class Control:
    """What the model said when a run was drawn."""

    mean: float  # E[s]
    share: float  # how much the run counts, beside those of other models


@dataclass(frozen=True)
class Uncertain:
    estimate: float
    variance: float


def combined(weighted: Uncertain, model: Uncertain) -> Uncertain | None:
    """The model's estimate, corrected for as much bias as the gap between the two suggests.

    There is none if the model adds little: it is no more precise, or the runs contradict it.
    """
    chance, gap = weighted.variance - model.variance, weighted.estimate - model.estimate
    if chance <= 0:  # That is the gap's variance if the model is right (Hausman, 1978).
        return None
    bias = max(LEAST_BIAS * chance, gap**2 - CHANCE_SHARE * chance)
    if (trust := bias / (bias + chance)) >= TAKEOVER:
        return None
    return Uncertain(model.estimate + trust * gap, model.variance + trust * chance)


def interval_of(found: Uncertain, one_failure: float, alpha: float) -> Interval:
    """That of a weighted Poisson count (Fay and Feuer, 1997), with half a further failure."""
    tail, estimate, variance = ALPHA_SHARE * alpha / 2, found.estimate, found.variance
    if estimate > 0.5:
        other = interval_of(Uncertain(1 - estimate, variance), one_failure, alpha)
        return Interval(estimate, 1 - other.upper, 1 - other.lower)
    lower = _gamma_quantile(estimate, variance, tail)
    upper = _gamma_quantile(estimate + one_failure / 2, variance + one_failure**2 / 2, 1 - tail)
    # With a poor control the estimate may be far below its own error, and is then no count.
    upper = max(upper, estimate - float(ndtri(tail)) * math.sqrt(variance))
    return Interval(estimate, min(lower, estimate), min(upper, 1.0))


def is_surprising(chances: Array, failed: Mask) -> bool:
    """Whether more of some runs (n,) have failed where that was unlikely than chance explains."""
    unlikely = chances < UNLIKELY
    count = int(failed[unlikely].sum())
    return bool(count and gammainc(count, chances[unlikely].sum()) < SURPRISE)


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if not mean:
        return 0.0
    scale = max(variance / mean, math.ulp(mean))
    return float(gammaincinv(mean / scale, level)) * scale
