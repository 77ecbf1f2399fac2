"""What the surrogates say of other designs and other targets. No run has checked any of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array
from pfgp_hpc.optimisation.descent import Optimum
from pfgp_hpc.optimisation.margins import FEW_NODES, Outlook
from pfgp_hpc.optimisation.search import Search

# So many nodes give a probability to within the second factor.
NODES, ALLOWANCE = 2**13, 1.04


class Costs(NamedTuple):
    """The cheapest designs for one factor on every target. Each is None if there is none."""

    factor: float
    expected: Optimum | None
    sure: Optimum | None
    least: float | None


def costs_at(search: Search, known: Array, factors: Sequence[float]) -> list[Costs]:
    """Each search also starts from the `known` design (k,), and from the one before it."""
    found, starts = [], [known]
    for factor in factors:
        regions = search.regions(Outlook(-1, factor), starts)
        hopes, least = search.cheapest(regions, Outlook(-1, factor * ALLOWANCE), NODES)
        best: list[Optimum | None] = []
        for outlook in (Outlook(0, factor), Outlook(1, factor / ALLOWANCE)):
            own = search.regions(outlook, [known, *(e.design for e in hopes[:1])]) if hopes else []
            best.append(next(iter(search.cheapest(own, outlook, NODES)[0]), None))
        least = min([least, *(each.cost for each in best if each)])
        found.append(Costs(factor, best[0], best[1], least if least < np.inf else None))
        starts = [known, *(each.design for each in hopes[:1])]
    return found


def probabilities(search: Search, design: Array) -> list[Interval]:
    """Of one design (k,), for each target."""
    pairs = zip(search.limits, search.at(design, NODES).nodes, strict=True)
    return [
        Interval(
            *(min(limit.probability(nodes, design, k) * ALLOWANCE**k, 1.0) for k in (0, -1, 1))
        )
        for limit, nodes in pairs
    ]


def margins_over(search: Search, designs: Array, anchors: Array) -> Array:
    """(2, c, n): of designs (n, k), at best and at worst, on nodes that suit the `anchors`."""
    found = np.empty((2, len(search.limits), len(designs)))
    for row, limit in enumerate(search.limits):
        nodes = limit.shared_nodes(anchors, 2 * FEW_NODES)
        for side, margins in zip((-1, 1), found[:, row], strict=True):
            margins[:] = limit.margins(nodes, designs, Outlook(side))
    return found
