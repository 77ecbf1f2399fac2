"""Learning (acquisition) functions, which choose where to simulate next."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.learning.acquisition.error_density import error_density
from pfgp_hpc.learning.acquisition.expected_feasibility import expected_feasibility
from pfgp_hpc.learning.acquisition.lookahead import one_by_one
from pfgp_hpc.learning.acquisition.u_function import u_function
from pfgp_hpc.learning.acquisition.uncertainty_reduction import uncertainty_reduction
from pfgp_hpc.reliability.intervals import Bounds

# (bounds, pending points (p, d), count, rng) -> at most `count` standard normal points (k, d).
LearningFunction = Callable[[Bounds, Array, int, np.random.Generator], Array]

# By the value of `sampling.rule`.
LEARNING_FUNCTIONS: dict[str, LearningFunction] = {
    "greedy": partial(one_by_one, uncertainty_reduction),
    "error-density": error_density,
    "u": partial(one_by_one, u_function),
    "expected-feasibility": partial(one_by_one, expected_feasibility),
}
