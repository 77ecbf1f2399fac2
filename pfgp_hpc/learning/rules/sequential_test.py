"""Show by sampling that the probability exceeds a target, with Wald's sequential test.

Runs are drawn from the inputs' density within a region of probability m, which the surrogate
expects to fail. If P <= p, each fails with a chance of at most p / m, whatever the surrogate
believes. The likelihood ratio against that reaches 1 / alpha with a chance of at most alpha,
however often it is looked at (Ville's inequality).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from pfgp_hpc.core import Array, Options
from pfgp_hpc.learning.estimate import Check
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule, Ticket, results_of
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.integration import Integral
from pfgp_hpc.reliability.system import failures

# Its bound stands beside the interval, and so has only this share of alpha.
ALPHA_SHARE = 0.2
# The sequential test has half of each batch, once the estimate is so many times the target. It
# draws from this surer share of the predicted region, and bets that a draw fails with this chance.
TESTED_FROM, TESTED_SHARE, TESTED_CHANCE = 4.0, 0.6, 0.7


@dataclass(frozen=True, kw_only=True)
class Draw(Ticket):
    region: float  # m


@dataclass(frozen=True, kw_only=True)
class Outcomes:
    # For each draw that has finished, the probability of its region, and whether it failed.
    outcomes: tuple[tuple[float, bool], ...] = ()
    draws: tuple[Draw, ...] = ()


class SequentialTest(Rule):
    state_type = Outcomes

    @staticmethod
    def applies(options: Options) -> bool:
        is_possible = options.has_safeguards and not options.has_noise
        has_target = any([options.target, *(each.target for each in options.checks)])
        return (
            is_possible
            and has_target
            and not (options.curve or options.life or options.observations)
        )

    def check(self, prediction: Prediction, state: Outcomes | None) -> tuple[Check, Outcomes]:
        state, event, runs = state or Outcomes(), prediction.posterior.events[0], prediction.runs
        done, waiting = results_of(state.draws, runs)
        failed = failures(runs.limit_states, event.join, event.crash_fails)
        outcomes = state.outcomes + tuple((each.region, bool(failed[row])) for each, row in done)
        alpha = ALPHA_SHARE * (1 - prediction.options.confidence)
        check = Check(lower=lower_bound(outcomes, alpha)) if outcomes else Check()
        return check, Outcomes(outcomes=outcomes, draws=waiting)

    def propose(self, need: Need, plan: Plan, required: Required, state: Outcomes) -> Outcomes:
        options, integral = need.prediction.options, need.prediction.bounds[0].integral
        runs = len(plan.runs.points)
        count = (plan.free + runs % 2) // 2
        is_promising = integral.estimate >= TESTED_FROM * (options.target or math.inf)
        if need.estimate.stop or not (count and is_promising):
            return state
        rng = generator(options.seed, "test", runs, len(state.outcomes))
        points, region = _draw(integral, count, rng)
        draws = (Draw(id=each, region=region) for each in plan.add(points, "sample"))
        return replace(state, draws=(*state.draws, *draws))


def _draw(integral: Integral, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Up to `count` points (k, d) from the surer part of the predicted region, and its m."""
    failing = np.flatnonzero(integral.predicted)
    order = failing[
        np.argsort(-integral.event.log_chance(integral.scores[:, failing]), kind="stable")
    ]
    mass = np.cumsum(integral.weights[order])
    size = int(np.searchsorted(mass, TESTED_SHARE * mass[-1])) + 1
    # The nodes' own error is allowed for, as the test takes the region's probability as known.
    region = float(mass[size - 1]) * (1 - 2 * integral.standard_error / integral.estimate)
    if region <= 0:
        return integral.points[:0], region
    chosen = order[np.searchsorted(mass, rng.random(count) * mass[size - 1])]
    return integral.points[chosen[np.sort(np.unique(chosen, return_index=True)[1])]], region


def lower_bound(outcomes: tuple[tuple[float, bool], ...], alpha: float) -> float:
    """The greatest p that is rejected, from each draw's m and whether it failed."""
    regions, failed = np.reshape(outcomes, (-1, 2)).T

    def excess(log_p: float) -> float:
        null = np.minimum(math.exp(log_p) / regions, TESTED_CHANCE)
        ratios = np.where(failed, TESTED_CHANCE / null, (1 - TESTED_CHANCE) / (1 - null))
        return float(np.log(ratios).sum()) + math.log(alpha)

    # The ratio need not fall steadily with p, so this is the first p that is not rejected.
    grid = np.linspace(-46, 0, 185)
    first = next(k for k, each in enumerate(grid) if excess(each) < 0)
    return math.exp(brentq(excess, grid[first - 1], grid[first])) if first else 0.0
