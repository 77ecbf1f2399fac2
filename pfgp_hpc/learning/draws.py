"""Independent draws from the inputs: the only runs that promise anything for any shape of region.

If n of them have missed a region, it is less probable than 1 - alpha^(1/n).
"""

import numpy as np

from pfgp_hpc.core import Array, Evidence
from pfgp_hpc.learning.design import independent_draws
from pfgp_hpc.learning.pairs import partners, unvisited
from pfgp_hpc.learning.prediction import Prediction

# Discrete inputs give the same point again and again, and a repeat counts without being run.
DRAWS_PER_DISCRETE_RUN = 8


def made(prediction: Prediction, runs: Evidence) -> int:
    """How many draws have a finished run, up to the first that has not."""
    sequence = _sequence(prediction, len(runs.points) + 1)
    finished = prediction.estimand.frame.own(runs.points[~runs.pending], exactly=True)
    is_run = partners(prediction.coordinates, sequence, finished) >= 0
    return int(np.append(is_run, False).argmin())


def lacking(prediction: Prediction, runs: Evidence, among: int | None = None) -> Array:
    """(k, d): the next draws that are not among the `runs`, or those `among` the first few."""
    sequence = _sequence(prediction, len(runs.points) + 1)[:among]
    visited = prediction.estimand.frame.own(runs.points, exactly=True)
    is_new = partners(prediction.coordinates, sequence, visited) < 0
    return unvisited(sequence[is_new], visited)


def _sequence(prediction: Prediction, count: int) -> Array:
    space, options = prediction.estimand.space, prediction.options
    if options.is_repeatable(space):
        count *= DRAWS_PER_DISCRETE_RUN
    return independent_draws(space, options, count)
