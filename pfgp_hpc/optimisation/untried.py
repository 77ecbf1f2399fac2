"""The cheaper designs that no run has come near, although the surrogates rule them all out.

One of them may do after all, as a tuned damper may.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.optimisation import screening
from pfgp_hpc.optimisation.choice import Progress
from pfgp_hpc.optimisation.margins import Limit, Outlook
from pfgp_hpc.optimisation.search import Search

# While the search goes on, some runs fill the gaps down to the first figure, as a share of the
# variables' ranges. Before a design is called the cheapest, none may be wider than the second.
SMALL_GAP, LARGEST_GAP = 0.14, 0.3
# Within the first figure of a dip in an output, the gaps must come down to the second.
AROUND_A_DIP, GAP_IN_A_DIP = 0.14, 0.05
# Among many variables that takes too many runs, and so there are at most these. To say that no
# design will do, or that a dip holds none, takes more.
MOST_RUNS, MOST_IF_IN_DOUBT = 8, 32
CANDIDATES = 1024


def untried(search: Search, now: Progress, learnt: Array, visited: Array, made: int) -> Array:
    """(m, k): cheaper designs, each in the widest gap that the points `visited` (n, J) leave.

    The surrogates have `learnt` from some of those. So many have been `made` for a stop.
    """
    cost = np.inf if now.choice.least_cost is None else now.choice.cost
    usual = LARGEST_GAP if now.due and cost < np.inf else SMALL_GAP
    # A run on a bound would fill only half as much of a gap.
    net = DigitalNet(len(search.designs.lower), generator(search.options.seed, "untried"))
    designs = search.designs.spread(SMALL_GAP / 2 + (1 - SMALL_GAP) * net.uniforms(0, CANDIDATES))
    designs = designs[search.designs.cost(designs) < cost]
    if not len(designs):
        return designs
    own = search.designs.positions(
        search.designs.place(designs, np.zeros((len(designs), search.designs.dimension)))
    )
    allowed = np.full(len(designs), usual)
    in_dips = np.array([_is_near_a_dip(each, own, learnt) for each in search.limits])
    if (rows := in_dips.any(axis=0)).any():
        # A dip is of no use where another check rules the design out.
        margins = np.array([screening.margins(e, designs[rows], Outlook()) for e in search.limits])
        is_out = ((margins > 0) & ~in_dips[:, rows]).any(axis=0)
        allowed[rows] = np.where(is_out, usual, GAP_IN_A_DIP)
    most = MOST_IF_IN_DOUBT if cost == np.inf or (allowed < usual).any() else MOST_RUNS
    most = most - made if now.due else search.options.batch

    gaps, chosen = cdist(own, search.designs.positions(visited)).min(axis=1), list[int]()
    while len(chosen) < most and (gaps > allowed).any():
        chosen.append(int((gaps / allowed).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(own - own[chosen[-1]], axis=1))
    return np.asarray(designs[chosen])


def _is_near_a_dip(limit: Limit, positions: Array, learnt: Array) -> Mask:
    """(n,), of designs at `positions` (n, m), for one check."""
    traces = (trace for each in limit.event.conditions for trace in each.traces)
    rows = [row for each in traces if each.is_dip for row in each.rows[:2]]
    distances = cdist(positions, limit.designs.positions(learnt[rows]))
    return np.asarray((distances < AROUND_A_DIP).any(axis=1))
