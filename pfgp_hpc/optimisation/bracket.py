"""Bracket the least cost: between what the surrogates are sure of, and what they cannot rule out.

The true optimum is one fixed design. So the lower end holds if the credible interval holds there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.optimisation.descent import Optimum
from pfgp_hpc.optimisation.margins import Outlook
from pfgp_hpc.optimisation.search import Search

# A design keeps a share of its target in reserve, so that its verdict need not be a close call. The
# bound allows a third of that, for the error of its own nodes.
MOST_RESERVE, LEAST_RESERVE = 0.1, 0.004
# The reserve is cut while the costs are more than this share of the tolerance apart.
CLOSED_SHARE = 0.85
NODE_POWERS = 13, 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Bracket:
    sure: Optimum | None  # the cheapest that surely meets the targets
    hopes: list[Optimum]  # the cheapest in each region that may meet them
    least_cost: float  # infinite if none may
    reserve: float
    is_settled: bool  # whether more runs would not narrow it


def nodes_for(reserve: float) -> int:
    return 2 ** int(np.clip(math.ceil(2 * math.log2(8 / reserve)), *NODE_POWERS))


def bracket(search: Search, known: Sequence[Array]) -> Bracket:
    """The search also starts from the `known` designs."""
    hopeful = search.regions(Outlook(-1), known)
    starts = [each.design for each in hopeful if each.cost < np.inf]
    cautious = search.regions(Outlook(1), [*known[:1], *starts[:1]]) if starts else []
    reserve = min(search.options.rel_tol or MOST_RESERVE, MOST_RESERVE)
    while True:
        count = nodes_for(reserve)
        sure, _ = search.cheapest(cautious, Outlook(1, 1 / (1 + reserve)), count)
        hopes, least = search.cheapest(hopeful, at_best := Outlook(-1, 1 + reserve / 3), count)
        if sure and least > sure[0].cost:  # Those descents have gone astray.
            hopes, least = search.cheapest(sure, at_best, count)
        gap = (sure[0].cost - least) / search.allowed(least) if sure and hopes else np.inf
        doubt = np.inf
        if hopes and gap > CLOSED_SHARE:
            doubt = max(_doubt(search, each, reserve) for each in (*hopes[:1], *sure[:1]))
        least_reserve = max(doubt / 2, LEAST_RESERVE)
        if reserve <= 1.2 * least_reserve:
            break
        reserve = max(reserve * float(np.clip(0.8 * CLOSED_SHARE / gap, 1 / 3, 0.7)), least_reserve)
    return Bracket(
        sure=sure[0] if sure else None,
        hopes=hopes,
        least_cost=min([least, *(each.cost for each in sure)]),
        reserve=reserve,
        is_settled=doubt / 2 <= LEAST_RESERVE,
    )


def _doubt(search: Search, found: Optimum, reserve: float) -> float:
    """The widest band of a probability that stands in its way, over the target."""
    high, low = (search.excesses(found, side) for side in (1, -1))
    return float(np.max(high - low, where=high * (1 + 2 * reserve) > 1, initial=0))
