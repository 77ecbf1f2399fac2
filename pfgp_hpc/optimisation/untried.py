"""The cheaper designs that no run has come near, although the surrogates rule them all out.

One of them may do after all, as a tuned damper may.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc.core import Array
from pfgp_hpc.optimisation import screening
from pfgp_hpc.optimisation.margins import Limit, Outlook
from pfgp_hpc.optimisation.search import Search

# Each must be this near to a run, as a share of the variables' ranges. The second figure is for one
# that is ruled out by an output which is predicted all but exactly.
LARGEST_GAP, LARGEST_GAP_IF_EXACT = 0.14, 0.3
# Within the first figure of a dip in that output, the gaps must come down to the second.
AROUND_A_DIP, GAP_IN_A_DIP = 0.14, 0.05
# Among many variables that takes too many runs, and so there are at most these. To say that no
# design will do, or that a dip holds none, takes more.
MOST_RUNS, MOST_IF_IN_DOUBT = 8, 32


def untried(search: Search, cost: float, learnt: Array, visited: Array, made: int) -> Array:
    """(m, k): designs below that `cost`, each in the widest gap that the `visited` (n, J) leave.

    The surrogates have `learnt` from some of those points. So many such runs have been `made`.
    """
    designs = search.spread[search.designs.cost(search.spread) < cost]
    if not len(designs):
        return designs
    own = search.designs.positions(
        search.designs.place(designs, np.zeros((len(designs), search.designs.dimension)))
    )
    margins = np.array([screening.margins(each, designs, Outlook()) for each in search.limits])
    each_allows = np.array([_allowed(each, own, learnt, cost) for each in search.limits])
    # One check that surely rules a design out is enough.
    allowed = np.where(margins > 0, each_allows, each_allows.min(axis=0)).max(axis=0)
    is_in_doubt = cost == np.inf or (allowed < LARGEST_GAP).any()
    most = (MOST_IF_IN_DOUBT if is_in_doubt else MOST_RUNS) - made

    gaps, chosen = cdist(own, search.designs.positions(visited)).min(axis=1), list[int]()
    while len(chosen) < most and (gaps > allowed).any():
        chosen.append(int((gaps / allowed).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(own - own[chosen[-1]], axis=1))
    return np.asarray(designs[chosen])


def _allowed(limit: Limit, positions: Array, learnt: Array, cost: float) -> Array:
    """(n,): the largest gap at each of the `positions` (n, m), for one check."""
    conditions = limit.event.conditions
    rows = [row for c in conditions for each in c.traces if each.is_dip for row in each.rows[:2]]
    to_dips = cdist(positions, limit.designs.positions(learnt[rows])).min(axis=1, initial=np.inf)
    is_exact = cost < np.inf and all(each.leave_one_out().is_nearly_exact for each in conditions)
    usual = LARGEST_GAP_IF_EXACT if is_exact else LARGEST_GAP
    return np.where(to_dips < AROUND_A_DIP, GAP_IN_A_DIP, usual)
