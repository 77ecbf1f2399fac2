"""Tell from repeated points that a model is stochastic, and change learners when it is."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Json, Learner, Step
from pfgp_hpc.learning.state import State

# Two runs at one point differ if they are this share of the outputs' spread apart. Less noise than
# that moves a probability of 1e-6 by under 1%, and is left to the ordinary surrogate.
LEAST_DIFFERENCE = 0.025
# The spread is that of the first so many runs, as later ones gather at the threshold.
SPREAD_RUNS = 32
# The ranks make a gap at most so many times greater, as the jitter of a plateau has ranks too.
MOST_SQUEEZED = 100
_ROUNDING = 1e-6


def differences(runs: Evidence) -> Array:
    """(k,): between runs at one point, over the outputs' spread; of their worst condition."""
    points, g = runs.points[runs.answered], runs.limit_states[runs.answered].clip(-1e300, 1e300)
    if len(points) < 2:
        return np.empty(0)
    order = np.argsort(points @ np.sqrt(np.arange(2, 2 + points.shape[1])), kind="stable")
    is_same = np.abs(np.diff(points[order], axis=0)).max(axis=1) < tuning.SAME_POINT
    first, second = g[order[:-1][is_same]], g[order[1:][is_same]]
    gaps, early = np.abs(first - second), np.sort(g[:SPREAD_RUNS], axis=0)
    gaps[gaps <= _ROUNDING * np.abs(first)] = 0
    low, high = np.quantile(early, [0.16, 0.84], axis=0)
    with np.errstate(over="ignore"):
        gaps /= np.maximum((high - low) / 2, 1e-300)
    # A skewed output is squeezed at one end, where only its ranks show how much a gap means.
    scores = ndtri((np.arange(len(early)) + 0.5) / len(early))
    for own, values, *pair in zip(gaps.T, early.T, first.T, second.T, strict=True):
        by_rank = np.abs(np.subtract(*(np.interp(each, values, scores) for each in pair)))
        own[:] = np.fmax(own, np.minimum(by_rank, MOST_SQUEEZED * own.clip(max=1)))
    return np.asarray(gaps.max(axis=1))


class Detecting:
    """A learner that takes the model for deterministic, until its runs show otherwise."""

    def __init__(
        self, deterministic: Learner[State], build_stochastic: Callable[[], Learner[State]]
    ) -> None:
        self._deterministic, self._build_stochastic = deterministic, build_stochastic

    def first_batch(self) -> int:
        return self._deterministic.first_batch()

    def read_state(self, stored: Json) -> State:
        return State.read(stored)

    def step(
        self, evidence: Evidence, state: State, count: int, *, hurry: bool = False
    ) -> Step[State]:
        is_stochastic = state.stochastic or (differences(evidence) > LEAST_DIFFERENCE).any()
        learner = self._stochastic if is_stochastic else self._deterministic
        return learner.step(evidence, state, count, hurry=hurry)

    @cached_property
    def _stochastic(self) -> Learner[State]:
        return self._build_stochastic()
