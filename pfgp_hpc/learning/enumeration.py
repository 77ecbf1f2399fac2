"""Where every input is discrete and there are few combinations, run the likeliest of them."""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc.core import Array, Assessment, Evidence, Interval, Json, Mask, Options, Space, Step
from pfgp_hpc.learning import stopping
from pfgp_hpc.learning.monte_carlo import NoState
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.system import failures

# With so few combinations of discrete inputs, a surrogate would save little over running them.
MOST_ENUMERATED = 128


def can_enumerate(space: Space, options: Options) -> bool:
    return (
        len(space.discrete) == space.dimension
        and options.is_repeatable(space)
        and space.is_independent
        and math.prod(len(each.values) for each in space.discrete.values()) <= MOST_ENUMERATED
    )


class EnumerationLearner:
    """Its interval is certain: it runs from the failures seen to those and all that is not run."""

    def __init__(self, space: Space, options: Options) -> None:
        self._options, inputs = options, space.discrete.values()
        points = np.array([*itertools.product(*(each.scores for each in inputs))])
        chances = np.prod([*itertools.product(*(each.probabilities for each in inputs))], axis=1)
        order = np.argsort(-chances, kind="stable")
        self._points, self._chances = points[order], chances[order]

    def first_batch(self) -> int:
        return min(self._options.initial or self._options.batch, len(self._points))

    def read_state(self, stored: Json) -> NoState:
        return NoState()

    def step(
        self, evidence: Evidence, state: NoState, count: int, *, hurry: bool = False
    ) -> Step[NoState]:
        places = KDTree(self._points).query(evidence.points)[1]
        rest = np.delete(self._points, places, axis=0)
        if evidence.pending.all():
            return Step.of_design(rest[:count], state)
        # Of several runs at one point, one with an answer counts.
        rows = np.concatenate([np.flatnonzero(evidence.answered), np.flatnonzero(evidence.crashed)])
        known, first = np.unique(places[rows], return_index=True)
        g, options = evidence.limit_states[rows[first]], self._options
        chances, unknown = self._chances[known], float(np.delete(self._chances, known).sum())
        intervals = [
            _bounds(chances, failures(g, options.join, crash_fails), unknown)
            for crash_fails in crashes.policies(bool(np.isnan(g).any()), options)
        ]
        stop, conditions = stopping.reason(intervals, options), g.T if g.shape[1] > 1 else ()
        assessment = Assessment(
            interval=crashes.span(intervals),
            stop=None if evidence.pending.any() else stop,
            conditions=tuple(_bounds(chances, each >= 0, unknown) for each in conditions),
            traits=(
                f"It is known at {len(known)} of the {len(self._points)} combinations of the "
                "inputs, and the interval allows for any outcome at the others.",
            ),
            warnings=tuple(crashes.warnings(intervals)),
        )
        return Step.of_design(rest[: 0 if stop else count], state, assessment)


def _bounds(chances: Array, failed: Mask, unknown: float) -> Interval:
    lower = min(float(chances[failed].sum()), 1.0)
    upper = min(lower + unknown, 1.0)
    return Interval((lower + upper) / 2 if lower else 0.0, lower, upper)
