"""A second opinion by importance sampling, which does not rest on the surrogate being right.

It is the estimator with which a campaign can finish, but most of its runs go where the surrogate
expects nothing to happen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Join, Json, Mask, Options
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import binomial, control_variate, crashes
from pfgp_hpc.reliability.control_variate import Control, Sample, Tally
from pfgp_hpc.reliability.importance_sampling import mixture_of
from pfgp_hpc.reliability.integration import Nodes
from pfgp_hpc.reliability.mixture import Mixture
from pfgp_hpc.reliability.system import SystemPosterior, failures
from pfgp_hpc.reliability.updating import Shift

# The shares of its runs from the inputs' own density, which bounds the weights, and from a wide
# copy, which reaches missed regions. Up to the third figure the rest follow the predicted failures,
# and beyond it the surrogate's doubt.
AUDIT_OWN_SHARE, AUDIT_WIDE_SHARE, AUDIT_DEFENCE = 0.37, 0.33, 0.82
# Nodes are cheap beside runs, so there are many to draw from. So many runs share one set of them.
AUDIT_NODES, AUDIT_RUNS_AT_ONCE = 2**17, 2**13
# The surrogate was sure of a prediction if it gave the opposite less than this chance.
AUDIT_SURE = 1e-4
# Runs that it got wrong all the same are harmless, if they weigh under this share of the estimate.
AUDIT_NEGLIGIBLE = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class AuditPlan:
    """N points, and all that the frozen surrogate says of them. C is its failure region."""

    points: Array  # (N, d)
    weights: Array  # (N,)
    chances: Array  # (N,): of failure, which are at least 1/2 in C and nowhere else
    heaviest: float  # no point anywhere has a greater weight
    inside: float  # Pr(C)
    inside_error: float  # its standard error, from the nodes
    width: float  # the scale of the wide part of the sampling density
    doubtful_weight: float = 0.0  # see `Control`
    heaviest_inside: float = math.inf  # in format 1, Pr(C) leaves out points of greater weight
    # Given observations, `weights` are as predicted, and these make the true ones: see `Sample`.
    log_scales: Array = field(default_factory=lambda: np.empty(0))
    shift: Shift = field(default_factory=Shift)

    def to_json(self) -> Json:
        """Without the points, which the record has as its runs' inputs."""
        names = vars(self).keys() - {"points", "heaviest_inside", "shift"}
        stored = {name: np.asarray(getattr(self, name)).tolist() for name in sorted(names)}
        return stored | {"shift": vars(self.shift)}

    @classmethod
    def from_json(cls, stored: Json) -> "AuditPlan":
        arrays: dict[str, Any] = {
            name: np.array(stored.get(name, ()))
            for name in ("points", "weights", "chances", "log_scales")
        }
        arrays["shift"] = Shift(**stored.get("shift", {}))
        return cls(**stored | arrays)


@dataclass(frozen=True, kw_only=True)
class Finding:
    interval: Interval
    agrees: bool | None  # None if it has found nothing wrong, but was too small to tell
    misclassified: int
    detectable: float  # a missed region this probable would have been hit, wherever it lay
    sentence: str


class Auditor:
    """Freezes the surrogates, and draws audits of them."""

    def __init__(
        self,
        posterior: SystemPosterior,
        dimension: int,
        options: Options,
        joins: Sequence[Join] = (),
    ) -> None:
        """The same runs audit each of the `joins`, which is by default the posterior's own."""
        self._events = [posterior.joined(each).events[0] for each in joins] or [posterior.events[0]]
        nodes, runs = Nodes(dimension, options), len(posterior.rows)
        densities = [nodes.density(event, runs) for event in self._events]
        aimed = tuple(component for each in densities for component in each)
        self._nodes = min(AUDIT_NODES, nodes.affordable(self._events[0], runs))
        integrals = [
            nodes.integrate(event, density, tuning.FEWEST_NODES)
            for event, density in zip(self._events, densities, strict=True)
        ]
        estimate, self._shift = min(each.estimate for each in integrals), integrals[0].shift
        # Wide enough to reach, often, a half-space that is as probable as the tolerance.
        negligible = self._shift.before(options.tolerance(estimate))
        negligible = np.clip(negligible, 1e-12, tuning.COMMONEST_NEGLIGIBLE)
        self._width = math.sqrt(1 + ndtri(negligible) ** 2 / dimension)
        own, wide = AUDIT_OWN_SHARE, AUDIT_WIDE_SHARE
        self._heaviest, self._by_weight = 1 / (own + wide / self._width**dimension), 0.0
        if integrals[0].update:  # The inputs' own density is then known only by the nodes' weights.
            self._heaviest, self._by_weight, own = 1 / own, own, 1e-3
        defensive = Mixture.centred(dimension, np.array([1.0, self._width]), np.array([own, wide]))
        share = (own + wide) / (AUDIT_DEFENCE - self._by_weight)
        self._mixture = mixture_of(aimed, dimension).blend(defensive, share)

    def plans(self, count: int, seed: int) -> list[AuditPlan]:
        """One for each event, with the same points."""
        rng, most = generator(seed, "audit"), AUDIT_RUNS_AT_ONCE
        sizes = np.diff([*range(0, count, most), count])
        samples = [
            control_variate.draw(
                self._events,
                self._mixture,
                count=size,
                nodes=self._nodes,
                defensive=AUDIT_DEFENCE - self._by_weight,
                own=self._by_weight,
                rng=rng,
            )
            for size in sizes.tolist()
        ]
        return [self._plan(samples, sizes, row) for row in range(len(self._events))]

    def _plan(self, samples: list[Sample], sizes: Array, row: int) -> AuditPlan:
        count, controls = int(sizes.sum()), [each.controls[row] for each in samples]
        predicted = np.concatenate([each.predicted[row] for each in samples])
        chances = np.concatenate([each.chances[row] for each in samples])
        return AuditPlan(
            points=np.vstack([each.points for each in samples]),
            weights=np.concatenate([each.weights for each in samples]),
            chances=np.where(predicted, np.maximum(chances, 0.5), np.minimum(chances, 0.499)),
            heaviest=self._heaviest,
            inside=float(sizes @ [each.region for each in controls]) / count,
            inside_error=math.sqrt(sizes @ [each.region_variance for each in controls]) / count,
            width=self._width,
            doubtful_weight=max(each.doubtful_weight for each in controls),
            log_scales=np.concatenate([each.log_scales for each in samples]),
            shift=self._shift,
        )


def judge(
    plan: AuditPlan,
    g: Array,
    options: Options,
    campaign: Interval,
    log_likelihoods: Array | None = None,
) -> Finding:
    """Compare a campaign's interval with the audit's runs, whose limit states are (N, c).

    Given observations, they have `log_likelihoods` (N,).
    """
    weights = None
    if log_likelihoods is not None:  # Of a run that crashed, only the prediction is known.
        weights = np.exp((plan.log_scales + log_likelihoods).clip(max=100))
        weights = np.where(np.isnan(weights), plan.weights, weights)
    alpha, answered = 1 - options.confidence, np.isfinite(g).all(axis=1)
    outcomes = [
        failures(g, options.join, crash_fails)
        for crash_fails in crashes.policies(not answered.all(), options)
    ]
    failed = outcomes[0]
    hit = binomial.upper_bound(0, len(failed), alpha)
    detectable = min(plan.heaviest * hit, 1.0)
    half_space = float(ndtr(plan.width * ndtri(min(hit / AUDIT_WIDE_SHARE, 0.5))))
    half_space = min(plan.shift.after(half_space), detectable)
    wrong = failed != (plan.chances >= 0.5)
    true = plan.weights if weights is None else weights
    ruled_out, corrected = _ruled_out(plan, failed, true, campaign.estimate)
    # Once the surrogate is known to have missed a region, nothing is assumed of the shape of it.
    is_caught = np.mean(true * ruled_out) > AUDIT_NEGLIGIBLE * plan.inside
    unseen = detectable if is_caught else half_space
    interval = crashes.span([_interval(plan, each, weights, unseen, alpha) for each in outcomes])
    overlap = interval.lower <= campaign.upper and campaign.lower <= interval.upper
    # A design that meets its target must do so whatever the shape of a missed region.
    target = options.target if campaign.lower <= (options.target or -1) else None
    size = target or campaign.estimate or campaign.upper or 1.0

    agrees: bool | None = False
    advice = " Run the campaign again: it will learn from these simulations."
    if not overlap:
        finding = "DISAGREES with the campaign, as their intervals do not overlap"
    elif not campaign.lower <= corrected <= campaign.upper:
        finding = (
            "DISAGREES with the campaign, whose surrogate had ruled out what happened "
            f"in {ruled_out.sum()} of its runs"
        )
    else:
        agrees, finding, advice = True, "agrees with the campaign", ""
        if (detectable if target else half_space) > size:
            agrees, finding = None, "finds no fault in the campaign, but is too small to confirm it"
            chance = size / plan.heaviest
            if not target:
                index = ndtri(plan.shift.before(size))
                chance = max(chance, AUDIT_WIDE_SHARE * float(ndtr(index / plan.width)))
            advice = (
                f" To exclude one as probable as the {'target' if target else 'answer'} would take "
                f"a new audit of {_runs_to_exclude(chance, alpha):,} simulations."
            )
    sentence = (
        f"The audit {finding}. From {len(failed):,} fresh simulations, {wrong.sum():,} of them "
        f"mispredicted, it gives {interval.estimate:.3g} ({100 * options.confidence:g}% confidence "
        f"interval {interval.lower:.3g} to {interval.upper:.3g}). It could have detected a missed "
        f"region of probability {detectable:.2g} anywhere"
        + (f", or of {half_space:.2g} beyond a flat boundary." if half_space < detectable else ".")
        + advice
    )
    return Finding(
        interval=interval,
        agrees=agrees,
        misclassified=int(wrong.sum()),
        detectable=detectable,
        sentence=sentence,
    )


def _ruled_out(plan: AuditPlan, failed: Mask, true: Array, estimate: float) -> tuple[Mask, float]:
    """The runs (N,) whose result was thought impossible, and the `estimate` with what they add.

    A few runs cannot always part the intervals, yet one can show such a region.
    """
    ruled_out = np.where(failed, plan.chances, 1 - plan.chances) < AUDIT_SURE
    corrected = estimate + np.mean(true * ruled_out * np.where(failed, 1, -1))
    # So can a run that explains the observations, where they were thought to be ruled out.
    explains = AUDIT_SURE * true > plan.weights
    corrected += np.mean(true * explains * (failed - estimate)) / (1 + np.mean(true * explains))
    return ruled_out | (explains & (true > AUDIT_NEGLIGIBLE * plan.inside)), float(corrected)


def _runs_to_exclude(chance: float, alpha: float) -> int:
    """A region that each hits with this chance is missed by them all with a chance of alpha."""
    runs = math.log(alpha) / math.log1p(-chance)
    step = 10 ** max(int(math.log10(runs)) - 1, 0)  # Up to two digits, as another plan may differ.
    return step * math.ceil(runs / step)


def _interval(
    plan: AuditPlan, failed: Mask, weights: Array | None, unseen: float, alpha: float
) -> Interval:
    """The upper end also allows for a region of probability `unseen`, which no run has hit.

    Given observations, the runs have their true `weights` (N,), and the estimate is a ratio.
    """
    inside, count = (plan.chances >= 0.5) & (plan.weights <= plan.heaviest_inside), len(failed)
    control = Control(
        region=plan.inside,
        region_variance=count * plan.inside_error**2,
        # An audit doubts all of C, and not only its edge.
        doubtful_weight=max(plan.doubtful_weight, plan.inside * count / max(inside.sum(), 1)),
    )
    tally = Tally().add(control, plan.weights, inside, failed)
    if weights is not None:
        evidence = max(1 + float(np.mean(weights - plan.weights)), 0.05)
        ratio = (plan.inside + np.mean(weights * failed - plan.weights * inside)) / evidence
        terms = (weights * (failed - ratio) - plan.weights * (inside - ratio)) / evidence
        control = replace(control, region=float(ratio - terms.mean()))
        tally = Tally().add(control, terms, np.zeros(count, bool), np.ones(count, bool))
    interval = tally.interval(alpha)
    return Interval(interval.estimate, interval.lower, min(interval.upper + unseen, 1.0))
