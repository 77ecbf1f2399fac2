"""Where every input is discrete and there are few combinations, run the likeliest of them."""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.cautions import ImplausibleObservations
from pfgp_hpc.core import Array, Evidence, Mask, Options, Space, log_likelihood
from pfgp_hpc.learning.goals.protocol import Criterion, Status
from pfgp_hpc.reliability import crashes, excess
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.reliability.updating import IMPOSSIBLE

# With so few combinations of discrete inputs, a surrogate would save little over running them.
MOST_ENUMERATED = 128


def can_enumerate(space: Space, options: Options) -> bool:
    return (
        len(space.discrete) == space.dimension
        and options.is_repeatable(space)
        and space.is_independent
        and not options.life
        and not (options.observations and options.curve)
        and math.prod(len(each.values) for each in space.discrete.values()) <= MOST_ENUMERATED
    )


class Enumeration:
    """Its interval is certain: it runs from the failures seen to those and all that is not run."""

    def __init__(self, space: Space, criterion: Criterion) -> None:
        self._criterion, self._options = criterion, criterion.options
        inputs = space.discrete.values()
        points = np.array([*itertools.product(*(each.scores for each in inputs))])
        chances = np.prod([*itertools.product(*(each.probabilities for each in inputs))], axis=1)
        order = np.argsort(-chances, kind="stable")
        self._points, self._chances = points[order], chances[order]

    def first_batch(self) -> int:
        return min(self._options.initial or self._options.batch, len(self._points))

    def next_points(self, evidence: Evidence, count: int) -> Array:
        places = KDTree(self._points).query(evidence.points)[1]
        return np.delete(self._points, places, axis=0)[:count]

    def assess(self, evidence: Evidence) -> Status | None:
        if evidence.pending.all():
            return None
        places = KDTree(self._points).query(evidence.points)[1]
        # Of several runs at one point, one with an answer counts.
        rows = np.concatenate([np.flatnonzero(evidence.answered), np.flatnonzero(evidence.crashed)])
        known, first = np.unique(places[rows], return_index=True)
        g, options = evidence.limit_states[rows[first]], self._options
        chances, unknown = self._chances[known], float(np.delete(self._chances, known).sum())
        if evidence.residuals:
            heights = log_likelihood(options.observations, evidence.residuals.values[rows[first]])
            # Any combination that has not answered may have the greatest likelihood.
            unknown += float(chances @ (is_crashed := evidence.crashed[rows[first]]))
            chances = np.where(is_crashed, 0.0, chances * np.exp(heights))
            if (total := float(chances.sum()) + unknown) < IMPOSSIBLE:
                nothing = Assessment(interval=Interval(0.0, 0.0, 1.0), stop="observations")
                return Status(nothing, True, (ImplausibleObservations(total),))
            chances, unknown = chances / total, unknown / total
        intervals = [
            _bounds(chances, failures(g, options.join, crash_fails), unknown)
            for crash_fails in crashes.policies(bool(np.isnan(g).any()), options)
        ]
        stop, conditions = self._criterion.stop(intervals), g.T if g.shape[1] > 1 else ()
        assessment = Assessment(
            interval=crashes.span(intervals),
            stop=None if evidence.pending.any() else stop,
            conditions=tuple(_bounds(chances, each >= 0, unknown) for each in conditions),
            excesses=() if unknown else tuple(excess.exact(each, chances) for each in g.T),
            traits=(
                f"It is known at {len(known)} of the {len(self._points)} combinations of the "
                "inputs, and the interval allows for any outcome at the others.",
            ),
        )
        return Status(assessment, stop is not None, tuple(crashes.cautions(intervals)))


def _bounds(chances: Array, failed: Mask, unknown: float) -> Interval:
    lower = min(float(chances[failed].sum()), 1.0)
    upper = min(lower + unknown, 1.0)
    return Interval((lower + upper) / 2 if lower else 0.0, lower, upper)
