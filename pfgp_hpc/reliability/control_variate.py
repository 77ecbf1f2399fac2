"""Importance sampling with the surrogate as a control variate, for a campaign's finish or an audit.

With C the surrogate's predicted failure region and w = (input density) / (sampling density),
P = Pr(C) + E[w (1_failure - 1_C)]. The first term needs no runs, and independent runs give the
second without bias, however wrong the surrogate is. A good one only makes that cheap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.reliability.integration import Integral, integrate_afresh
from pfgp_hpc.reliability.mixture import Mixture
from pfgp_hpc.reliability.system import Event

# The density is made for standard deviations this much wider than the surrogate's. That costs at
# most a quarter more runs, and makes rare heavy terms, which a sample can miss, far lighter.
SAMPLING_STRETCH = 1.3
# The interval allows for one more misclassified run, at least so many standard deviations out.
DOUBTFUL_MARGIN = 1.5
# The runs that this adds to the normal approximation's, for each unit of spread over tolerance.
SAMPLING_OVERHEAD = 8


@dataclass(frozen=True, kw_only=True)
class Control:
    """What the surrogate said when a batch was drawn, under one crash policy."""

    region: float  # Pr(C)
    region_variance: float  # its squared standard error, times the draws that share it
    doubtful_weight: float  # w of a point that it would just be plausible to misclassify
    share: float = 1.0  # how much each of the batch's runs counts, beside those of other batches


@dataclass(frozen=True, kw_only=True)
class Tally:
    """Sums over the sampled runs, each times its share."""

    runs: int = 0
    shares: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    # What one more misclassified run could add, and take away.
    rise: float = 0.0
    fall: float = 0.0

    def add(self, control: Control, weights: Array, predicted: Mask, failed: Mask) -> "Tally":
        """With more runs of one batch: their w (k,), whether they are in C, and what happened."""
        terms, count = weights * (failed.astype(float) - predicted), len(weights)
        share, least = control.share, control.doubtful_weight
        return Tally(
            runs=self.runs + count,
            shares=self.shares + share * count,
            total=self.total + share * float(count * control.region + terms.sum()),
            squares=self.squares
            + share**2 * float(terms @ terms + count * control.region_variance),
            rise=max(self.rise, share * float(terms.max(initial=least))),
            fall=max(self.fall, share * float((-terms).max(initial=least))),
        )

    def interval(self, alpha: float) -> Interval:
        """The normal interval, with each end made as if one more run had been misclassified.

        Few runs are, so the terms are like weighted Poisson counts, for which Fay and Feuer (1997)
        add the largest weight in this way. The interval therefore has a width before any is.
        """
        z = -float(ndtri(alpha / 2))
        below, above = (
            step + z * math.sqrt(self.squares + step**2) for step in (self.fall, self.rise)
        )
        sums = self.total + np.array([0.0, -below, above])
        return Interval(*np.clip(sums / self.shares, 0, 1).tolist())


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """k points, in a random order. The rows of (p, k) arrays are for the events."""

    points: Array  # (k, d)
    weights: Array  # (k,): w
    predicted: Mask  # (p, k): whether each is in C
    chances: Array  # (p, k): of failure
    controls: tuple[Control, ...]  # (p,)
    # (k,), given observations: with a run's own log-likelihood added, the logarithm of its true w.
    log_scales: Array


def draw(
    events: Sequence[Event],
    mixture: Mixture,
    *,
    count: int,
    nodes: int,
    defensive: float,
    own: float = 0.0,
    rng: np.random.Generator,
) -> Sample:
    """Draw `count` points from among so many fresh `nodes` of a `mixture`, each at most once.

    The best density is the inputs' times the root of the chance of misclassification. The
    surrogate may understate that chance, so its standard deviations are stretched. A `defensive`
    share takes the nodes as they come, and an `own` share by their probabilities.
    """
    nodes = max(nodes, tuning.NODE_REPLICATES * count)
    integrals = integrate_afresh(events, mixture, nodes, rng)
    masses, margins = integrals[0].weights, np.min([_margins(each) for each in integrals], axis=0)
    heights = masses * _taper(margins)
    # With no doubt left, all the runs are defensive.
    doubt = float(heights.sum()) / (1 - defensive - own)
    if doubt <= tuning.RAREST_SOUGHT**2:
        doubt = 0.0
    odds = defensive / nodes + own * masses + heights / (doubt or np.inf)
    chances = _at_most_once(odds, count)
    # Systematic sampling along the margins gives each degree of doubt its due.
    order, marks = np.lexsort((margins, integrals[0].predicted)), np.arange(count) + rng.random()
    taken = rng.permutation(order[np.searchsorted(np.cumsum(chances[order])[:-1], marks)])
    weights = count * masses / chances.clip(1e-300)

    def control(integral: Integral) -> Control:
        variance = count * integral.standard_error**2
        expected = (masses * weights)[integral.doubtful] @ integral.error + variance
        return Control(
            region=integral.estimate,
            region_variance=variance,
            doubtful_weight=doubt / float(_taper(np.array(DOUBTFUL_MARGIN))),
            # So every run adds about the same variance (Hadad et al., 2021).
            share=1 / max(math.sqrt(expected), tuning.RAREST_SOUGHT**2),
        )

    update = integrals[0].update
    return Sample(
        points=integrals[0].points[taken],
        weights=weights[taken],
        predicted=np.array([each.predicted[taken] for each in integrals]),
        chances=np.array([each.event.chance(ndtr(each.scores[:, taken])) for each in integrals]),
        controls=tuple(map(control, integrals)),
        log_scales=update.log_scales[taken] + np.log(count / chances[taken])
        if update
        else odds[:0],
    )


def runs_needed(integral: Integral, tolerance: float, alpha: float) -> float:
    """About how many sampled runs give a half-width of `tolerance`, if the surrogate is honest."""
    spread = float(integral.weights[integral.doubtful] @ np.sqrt(integral.error)) / tolerance
    return (ndtri(alpha / 2) * spread) ** 2 + SAMPLING_OVERHEAD * spread


def _taper(margins: Array) -> Array:
    return np.sqrt(ndtr(-margins / SAMPLING_STRETCH))


def _margins(integral: Integral) -> Array:
    """(N,): how many standard deviations each node is from being misclassified."""
    margins = np.full(len(integral.weights), np.inf)
    margins[integral.doubtful] = -ndtri(np.clip(integral.error, 0, 0.5))
    return margins


def _at_most_once(odds: Array, count: int) -> Array:
    """(N,): chances of being drawn, which sum to `count`, and follow the odds as far as 1."""
    ranked = np.sort(odds)[::-1]
    factors = (count - np.arange(count)) / np.cumsum(ranked[::-1])[::-1][:count]
    return np.minimum(odds * factors[(factors * ranked[:count] <= 1).argmax()], 1.0)
