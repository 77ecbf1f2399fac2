"""How few workers would have brought the interval to its tolerance about as soon."""

import math
from dataclasses import replace

import numpy as np

from pfgp_hpc.core import Evidence, Mask, Options, Space
from pfgp_hpc.learning.build import build_method

# Below this, the first batch and the final exploration take further rounds.
_FEWEST = 32


def enough_workers(space: Space, options: Options, runs: Evidence, workers: int) -> int:
    """`runs` are those on which the interval became narrow.

    If half of them would have done, then so would half of the workers, in as many rounds.
    """
    runs = runs.take(~runs.pending)
    # In async mode it may have become narrow before each worker had given one result.
    enough, share = min(workers, max(int(runs.placed.sum()), _FEWEST)), 1.0
    while (fewer := math.ceil(enough / 2)) >= _FEWEST:
        share /= 2
        learner = build_method(space, replace(options, batch=fewer, levels=0))
        some = runs.take(_thinned(runs, share))
        if len(some.points) < learner.first_batch():
            break
        if not learner.step(some, learner.read_state({}), 0).is_narrow:
            break
        enough = fewer
    return enough


def _thinned(runs: Evidence, share: float) -> Mask:
    """The start of the first batch, which is a design of its own, and an even share of the rest."""
    kept = ~runs.placed
    first = np.flatnonzero(runs.origins == "initial")
    kept[first[: math.ceil(share * len(first))]] = True
    kept[np.flatnonzero(runs.placed & (runs.origins != "initial"))[:: round(1 / share)]] = True
    return kept
