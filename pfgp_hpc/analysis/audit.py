"""A second opinion by importance sampling, which is valid whether or not the surrogate is right.

With C the surrogate's predicted failure region and w = (input density) / (sampling density),
P = Pr(C) + E[w (1_failure - 1_C)]. The surrogate gives the first term; fresh runs give the second.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, ndtri, stdtrit

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Interval, Json, Mask, Options
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import binomial, crashes
from pfgp_hpc.reliability.importance_sampling import mixture_of
from pfgp_hpc.reliability.integration import Integral, Nodes
from pfgp_hpc.reliability.mixture import Mixture
from pfgp_hpc.reliability.system import SystemPosterior, failures


@dataclass(frozen=True, kw_only=True, eq=False)
class AuditPlan:
    """N independent points, and all that the frozen surrogate says of them."""

    points: Array  # (N, d)
    weights: Array  # (N,)
    chances: Array  # (N,): of failure
    heaviest: float  # no point anywhere has a greater weight
    heaviest_inside: float  # C leaves out points of greater weight, so this bound is exact
    inside: float  # Pr(C)
    inside_error: float  # its standard error, from the nodes
    width: float  # the scale of the wide part of the sampling density

    def to_json(self) -> Json:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, stored: Json) -> "AuditPlan":
        arrays: dict[str, Any] = {
            name: np.array(stored[name]) for name in ("points", "weights", "chances")
        }
        return cls(**stored | arrays)


@dataclass(frozen=True, kw_only=True)
class Verdict:
    interval: Interval
    agrees: bool
    misclassified: int
    detectable: float  # a missed region this probable would have been hit, wherever it lay
    sentence: str


class Auditor:
    """Freezes the surrogates, and draws audits of them."""

    def __init__(self, posterior: SystemPosterior, dimension: int, options: Options) -> None:
        self._event, runs = posterior.events[0], len(posterior.rows)
        nodes = Nodes(dimension, options)
        aimed = nodes.density(self._event, runs)
        count = min(tuning.AUDIT_NODES, nodes.affordable(self._event, runs))
        integral = nodes.integrate(self._event, aimed, count)
        # Wide enough to reach, often, a half-space that is as probable as the tolerance.
        negligible = np.clip(
            options.tolerance(integral.estimate), 1e-12, tuning.COMMONEST_NEGLIGIBLE
        )
        self._width = math.sqrt(1 + ndtri(negligible) ** 2 / dimension)
        own, wide = shares = np.array([tuning.AUDIT_OWN_SHARE, tuning.AUDIT_WIDE_SHARE])
        defensive = Mixture.centred(dimension, np.array([1.0, self._width]), shares)
        self._density = mixture_of(aimed, dimension).blend(defensive, shares.sum())
        self._heaviest = float(1 / (own + wide / self._width**dimension))
        self._heaviest_inside, self._inside = self._trim(integral)

    def _trim(self, integral: Integral) -> tuple[float, Integral]:
        """Leave the heaviest points out of the predicted region: its bound, and what is left."""
        failing = np.flatnonzero(integral.predicted)
        if not len(failing):
            return 0.0, integral
        weights = np.exp(self._density.log_weights(integral.points[failing]))
        heaviest = np.quantile(
            weights,
            tuning.AUDIT_KEPT_SHARE,
            weights=integral.weights[failing],
            method="inverted_cdf",
        )
        kept = integral.weights.copy()
        kept[failing[weights > heaviest]] = 0
        return float(heaviest), replace(integral, weights=kept)

    def plan(self, count: int, seed: int) -> AuditPlan:
        density, dimension = self._density, self._density.centres.shape[1]
        points, log_weights = density.draw(generator(seed, "audit").random((count, dimension + 1)))
        points = np.clip(points, -tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE)
        scores = self._event.scores(points)
        chances = self._event.chance(ndtr(scores))
        # A chance is kept on the side of 1/2 that the means predict, which is what C means.
        predicted = self._event.chance(scores >= 0)
        return AuditPlan(
            points=points,
            weights=np.exp(log_weights),
            chances=np.where(predicted, np.maximum(chances, 0.5), np.minimum(chances, 0.499)),
            heaviest=self._heaviest,
            heaviest_inside=self._heaviest_inside,
            inside=self._inside.estimate,
            inside_error=self._inside.standard_error,
            width=self._width,
        )


def judge(plan: AuditPlan, g: Array, options: Options, campaign: Interval) -> Verdict:
    """Compare a campaign's interval with the audit's runs, whose limit states are (N, c)."""
    alpha, answered = 1 - options.confidence, np.isfinite(g).all(axis=1)
    outcomes = [
        failures(g, options.join, crash_fails)
        for crash_fails in crashes.policies(not answered.all(), options)
    ]
    interval = crashes.span([_interval(plan, failed, alpha) for failed in outcomes])
    failed = outcomes[0]
    wrong = failed != (plan.chances >= 0.5)
    # A few runs cannot always part the intervals, yet one can show a region that was ruled out.
    ruled_out = np.where(failed, plan.chances, 1 - plan.chances) < tuning.AUDIT_SURE
    corrected = campaign.estimate + np.mean(plan.weights * ruled_out * np.where(failed, 1, -1))
    overlap = interval.lower <= campaign.upper and campaign.lower <= interval.upper
    agrees = bool(overlap and campaign.lower <= corrected <= campaign.upper)

    hit = binomial.upper_bound(0, len(failed), alpha)
    detectable = min(plan.heaviest * hit, 1.0)
    half_space = min(
        float(ndtr(plan.width * ndtri(min(hit / tuning.AUDIT_WIDE_SHARE, 0.5)))), detectable
    )
    if agrees and half_space > campaign.estimate:
        finding = "The audit agrees with the campaign, but is too small to be much of a test"
    elif agrees:
        finding = "The audit agrees with the campaign"
    elif overlap:
        finding = (
            f"The audit DISAGREES with the campaign, whose surrogate had ruled out what happened "
            f"in {ruled_out.sum()} of its runs"
        )
    else:
        finding = "The audit DISAGREES with the campaign, as their intervals do not overlap"
    sentence = (
        f"{finding}. From {len(failed):,} fresh simulations, {wrong.sum():,} of them mispredicted, "
        f"it gives {interval.estimate:.3g} ({100 * options.confidence:g}% confidence interval "
        f"{interval.lower:.3g} to {interval.upper:.3g}). It could have detected a missed region "
        f"of probability {detectable:.2g} anywhere"
        + (f", or of {half_space:.2g} beyond a flat boundary." if half_space < detectable else ".")
        + ("" if agrees else " Run the campaign again: it will learn from these simulations.")
    )
    return Verdict(
        interval=interval,
        agrees=agrees,
        misclassified=int(wrong.sum()),
        detectable=detectable,
        sentence=sentence,
    )


def _interval(plan: AuditPlan, failed: Mask, alpha: float) -> Interval:
    inside = (plan.chances >= 0.5) & (plan.weights <= plan.heaviest_inside)
    terms = plan.weights * (failed.astype(float) - inside)
    tail = (1 - tuning.AUDIT_INTEGRATION_ALPHA) * alpha / 2
    slack = plan.inside_error * stdtrit(
        tuning.NODE_REPLICATES - 1, 1 - tuning.AUDIT_INTEGRATION_ALPHA * alpha / 2
    )
    lower = least_mean(terms + plan.heaviest_inside, tail) - plan.heaviest_inside - slack
    upper = plan.heaviest - least_mean(np.maximum(plan.heaviest - terms, 0), tail) + slack
    return Interval(*np.clip(plan.inside + np.array([terms.mean(), lower, upper]), 0, 1).tolist())


def least_mean(values: Array, alpha: float) -> float:
    """A lower confidence bound on the mean of independent values >= 0, valid for any number.

    If the mean were m, staking a fixed fraction of one's wealth on each value / m would be a fair
    game, and would multiply it by 1 / alpha with chance at most alpha (Markov's inequality).
    """
    mean = float(values.mean())
    if mean <= 0:
        return 0.0

    def excess(share: float) -> float:
        wealth = [
            np.log1p(stake * (values / (share * mean) - 1)).sum() for stake in tuning.BETTING_STAKES
        ]
        return float(logsumexp(wealth, b=tuning.BETTING_CAPITAL)) + math.log(alpha)

    return mean * brentq(excess, 1e-12, 1.0) if excess(1e-12) > 0 else 0.0
