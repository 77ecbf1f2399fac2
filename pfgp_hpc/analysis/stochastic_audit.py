"""An audit of a stochastic model: the weighted estimate alone, from fresh and defensive runs."""

import numpy as np

from pfgp_hpc.analysis.audit import AuditPlan, Finding
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Mask, Options
from pfgp_hpc.reliability import binomial, crashes
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.reliability.weighted_runs import Control, Sums, Uncertain, interval_of, is_surprising

# Of its runs, from the inputs' own density and from a wider copy.
OWN_SHARE, WIDE_SHARE = 0.3, 0.1
# An audit confirms nothing if its upper end is so many times the campaign's.
MOST_CONFIRMING = 3


def judge(plan: AuditPlan, g: Array, options: Options, campaign: Interval) -> Finding:
    """Compare a campaign's interval with the audit's runs, whose limit states are (N, c)."""
    alpha, policies = 1 - options.confidence, crashes.policies(bool(np.isnan(g).any()), options)
    failed, *others = (failures(g, options.join, each) for each in policies)
    interval = crashes.span([_interval(plan, each, alpha) for each in (failed, *others)])
    detectable = min(plan.heaviest * binomial.upper_bound(0, len(g), alpha), 1.0)

    agrees: bool | None = False
    advice = " Run the campaign again: it will learn from these simulations."
    if interval.lower > campaign.upper or campaign.lower > interval.upper:
        finding = "DISAGREES with the campaign, as their intervals do not overlap"
    elif is_surprising(plan.chances, failed):
        finding = "DISAGREES with the campaign, as runs failed where it gave them next to no chance"
    elif interval.upper > MOST_CONFIRMING * campaign.upper:
        agrees, finding = None, "finds no fault in the campaign, but is too small to confirm it"
        advice = " Give it more simulations."
    else:
        agrees, finding, advice = True, "agrees with the campaign", ""
    sentence = (
        f"The audit {finding}. Of {len(g):,} fresh simulations, {failed.sum():,} failed where "
        f"{plan.chances.sum():.1f} were expected to. It gives {interval.estimate:.3g} "
        f"({100 * options.confidence:g}% confidence interval {interval.lower:.3g} to "
        f"{interval.upper:.3g}), and could have detected a missed probability of {detectable:.2g} "
        f"anywhere.{advice}"
    )
    return Finding(
        interval=interval,
        agrees=agrees,
        misclassified=int((failed != (plan.chances >= 0.5)).sum()),
        detectable=detectable,
        sentence=sentence,
    )


def _interval(plan: AuditPlan, failed: Mask, alpha: float) -> Interval:
    sums, control = Sums(), Control(mean=plan.inside, share=1.0)
    for weight, chance, fails in zip(plan.weights, plan.chances, failed.tolist(), strict=True):
        sums = sums.add(control, float(weight), float(chance), failed=fails)
    return interval_of(Uncertain(sums.estimate, sums.variance), sums.one_failure, alpha)
