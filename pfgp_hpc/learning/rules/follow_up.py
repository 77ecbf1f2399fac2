"""Follow every trace: search around the runs that have shown a little-known mode or feature.

Runs where the surrogate is in doubt would mostly miss it. A steep mode is the output only near its
own failures, and a resonance only within its band.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.learning.estimate import Check
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.close_pairs import repeated_misfits
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.protocol import Trace

# The steps from a trace, in standard deviations of each input. The shortest show a band's slope.
SHORTEST_STEP, LONGEST_STEP = 0.1, 1.0
# The share of the free places that it takes while a trace forbids the stop. Otherwise it is half.
OPEN_SHARE = 0.85
# A trace that so many times a mode's fewest runs have not mapped is left to the surrogate's errors.
MOST_FOLLOWED = 6
# A mode or a dip that has given no failure is harmless after so many times its fewest runs.
HARMLESS_AFTER = 3


class FollowUp(Rule):
    def check(self, prediction: Prediction, state: None) -> tuple[Check, None]:
        rows = [each.rows for each in _traces(prediction) if _is_open(each, prediction)]
        return Check(open_traces=len(np.unique(np.concatenate(rows))) if rows else None), None

    def propose(self, need: Need, plan: Plan, required: Required, state: None) -> None:
        prediction, points = need.prediction, plan.runs.points
        traces = [
            each
            for each in _traces(prediction)
            if not len(each.probable) or _is_open(each, prediction)
        ]
        if traces and not need.estimate.stop:
            rows = prediction.posterior.rows
            rng = generator(self.design.options.seed, "follow", len(points), len(rows))
            share = OPEN_SHARE if need.estimate.check.open_traces else 0.5
            count = int(share * plan.free + rng.random())
            frame = prediction.estimand.frame
            traces = [
                each._replace(probable=frame.own(each.probable)) if len(each.probable) else each
                for each in traces
            ]
            plan.add(around(traces, frame.seen(points[rows]), count, rng), "adaptive")


def around(traces: list[Trace], points: Array, count: int, rng: np.random.Generator) -> Array:
    """Points (count, d) for the `traces` by turns, whose rows are those of `points` (n, d)."""
    found = np.empty((count, points.shape[1]))
    for place, turn in enumerate(rng.permutation(count) + rng.integers(len(traces))):
        rows, probable, _ = traces[turn % len(traces)]
        has_slopes = len(rows) > points.shape[1]
        if has_slopes and len(probable) and place % 4:
            found[place] = probable[place % len(probable)]
            continue
        longest = LONGEST_STEP if has_slopes else LONGEST_STEP / 2
        step = SHORTEST_STEP * (longest / SHORTEST_STEP) ** rng.random()
        centre = points[rng.choice(rows[:2] if len(probable) else rows, 2)].mean(axis=0)
        found[place] = centre + step * rng.standard_normal(points.shape[1])
    return found.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE)


def _traces(prediction: Prediction) -> list[Trace]:
    traces = [trace for each in prediction.posterior.conditions for trace in each.traces]
    misfits = [Trace(np.array([row])) for row in repeated_misfits(prediction)]
    traces += [each for each in misfits if _is_open(each, prediction)]
    # One that lies only among other designs has no bearing on this one.
    points, frame = prediction.runs.points[prediction.posterior.rows], prediction.estimand.frame
    return [each for each in traces if frame.holds(points[each.rows]).any()]


def _is_open(trace: Trace, prediction: Prediction) -> bool:
    """Whether it must be followed further, before the campaign may stop."""
    points = prediction.runs.points[prediction.posterior.rows]
    dimension = points.shape[1]
    fewest = tuning.fewest_mode_runs(dimension)
    distances = cdist(points, points[trace.rows]).min(axis=1) / np.sqrt(dimension)
    near = int((distances < LONGEST_STEP / 2).sum())
    g = prediction.runs.limit_states[prediction.posterior.rows[trace.rows]]
    if not len(trace.probable):
        # Once it has given a failure, the surrogate's doubt about it is in the interval.
        return near < (1 if (g >= 0).any() else HARMLESS_AFTER) * fewest
    if trace.is_dip and (g < 0).all() and near >= HARMLESS_AFTER * fewest:
        return False
    # If the runs around it show nothing, it was a glitch of the solver.
    is_isolated = len(trace.rows) <= 2 and near >= 2 * fewest
    return not is_isolated and len(trace.rows) < MOST_FOLLOWED * fewest
