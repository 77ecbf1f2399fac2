"""Show by sampling that the probability exceeds a target, with Wald's sequential test.

Runs are drawn from the inputs' density within a region of probability m, which the surrogate
expects to fail. If P <= p, each fails with a chance of at most p / m, whatever the surrogate
believes. The likelihood ratio against that reaches 1 / alpha with a chance of at most alpha,
however often it is looked at (Ville's inequality).
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from pfgp_hpc.core import Array, Evidence, Options
from pfgp_hpc.learning import finish
from pfgp_hpc.learning.state import Draw, SequentialTest
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.integration import Integral
from pfgp_hpc.reliability.system import Event, failures

# The sequential test has half of each batch, once the estimate is so many times the target. It
# draws from this surer share of the predicted region, and bets that a draw fails with this chance.
TESTED_FROM, TESTED_SHARE, TESTED_CHANCE = 4.0, 0.6, 0.7


def is_worthwhile(estimate: float, options: Options) -> bool:
    # With noise the event is about the mean response, which no single run shows.
    is_possible = options.has_safeguards and options.noise == "slight" and not options.is_floor
    return is_possible and estimate >= TESTED_FROM * (options.target or math.inf)


def draw(
    test: SequentialTest, integral: Integral, rows: int, count: int, options: Options
) -> tuple[Array, SequentialTest]:
    """Up to `count` points (k, d) from the surer part of the predicted region, for `rows` runs."""
    failing = np.flatnonzero(integral.predicted)
    order = failing[
        np.argsort(-integral.event.log_chance(integral.scores[:, failing]), kind="stable")
    ]
    mass = np.cumsum(integral.weights[order])
    size = int(np.searchsorted(mass, TESTED_SHARE * mass[-1])) + 1
    # The nodes' own error is allowed for, as the test takes the region's probability as known.
    region = float(mass[size - 1]) * (1 - 2 * integral.standard_error / integral.estimate)
    rng = generator(options.seed, "test", rows, len(test.outcomes))
    chosen = order[np.searchsorted(mass, rng.random(count * (region > 0)) * mass[size - 1])]
    points = integral.points[chosen[np.sort(np.unique(chosen, return_index=True)[1])]]
    draws = (Draw(rows=rows, point=tuple(each), weight=region) for each in points.tolist())
    return points, replace(test, draws=(*test.draws, *draws))


def count_results(
    test: SequentialTest, event: Event, evidence: Evidence, coordinates: Coordinates
) -> SequentialTest:
    if not test.draws:
        return test
    done, waiting = finish.results_of(test.draws, evidence, coordinates)
    failed = failures(evidence.limit_states, event.join, event.crash_fails)
    outcomes = tuple((each.weight, bool(failed[row])) for each, row in done)
    return SequentialTest(outcomes=test.outcomes + outcomes, draws=waiting)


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
