"""Design points, as in FORM: the most likely failing inputs of each failure region."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pfgp_hpc import tuning
from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.core import Array, Space
from pfgp_hpc.reliability.system import Event

# Searches for design points: twice as many as the report shows regions.
DESIGN_POINT_SEARCHES = 8
# Among many inputs, each takes the slopes at so many points in turn.
DESIGN_POINT_ROUNDS = 5
# Design points nearer than this, in standard deviations, are one. A region with less than this
# share of the probability is not worth a column.
SAME_DESIGN_POINT, LEAST_REGION_SHARE = 0.5, 0.02
# The step of finite differences: small beside a length scale, and large beside rounding.
DIFFERENCE_STEP = 0.01


@dataclass(frozen=True)
class DesignPoint:
    """A failing point that is locally nearest to the origin of standard normal space."""

    point: Array  # (d,)
    share: float  # of the probability of failure, that is nearer to this point than to the others


def design_points(sample: SurrogateSample, space: Space) -> list[DesignPoint]:
    """One for each region of failure that matters, the most probable region first."""
    cases = sample.cases
    if sample.fails(origin := np.zeros((1, cases.points.shape[1])))[0]:
        return [DesignPoint(origin[0], 1.0)]
    failing, weights = space.snap(cases.points[cases.failing]), cases.weights[cases.failing]
    found: list[Array] = []
    left = failing[np.argsort((failing**2).sum(axis=1))]
    for _ in range(DESIGN_POINT_SEARCHES):
        if not len(left):
            break
        start, point = left[0], _nearest_failure(sample.event, left[0], list(space.discrete))
        if all(np.linalg.norm(point - other) > SAME_DESIGN_POINT for other in found):
            found.append(point)
        # What lies behind either point would lead to the same place.
        for seen in (start, point):
            left = left[left @ seen < 0.8 * seen @ seen]
    if not found:
        return []

    def shares(points: Array) -> Array:
        nearest = (2 * failing @ points.T - (points**2).sum(axis=1)).argmax(axis=1)
        return np.bincount(nearest, weights, len(points)) / weights.sum()

    points = np.array(found)
    points = points[shares(points) >= LEAST_REGION_SHARE]
    points = points[np.argsort(-shares(points), kind="stable")]
    return [DesignPoint(*each) for each in zip(points, shares(points).tolist(), strict=True)]


def _nearest_failure(event: Event, start: Array, fixed: list[int]) -> Array:
    """From a failing point (d,), the locally nearest one that fails for the same reason.

    The `fixed` inputs, which are the discrete ones, stay as they are.
    """
    causes = len(event.conditions) + 1 if event.crash_fails else len(event.conditions)
    harmful = np.arange(len(event.surrogates)) < causes
    needed = (event.means(start[None])[:, 0] >= 0) == harmful
    for row in np.flatnonzero(needed):  # Let go of each surrogate that failure can do without.
        needed[row] = False
        needed[row] = not event.chance((needed == harmful)[:, None])[0]
    signs = np.where(harmful, 1.0, -1.0)
    axes = np.delete(np.eye(len(start)), fixed, axis=0)

    def slack(points: Array) -> Array:
        return (signs[:, None] * event.means(points))[needed]

    def slopes(point: Array, directions: Array) -> Array:
        steps = DIFFERENCE_STEP * directions
        return (slack(point + steps) - slack(point - steps)) / (2 * DIFFERENCE_STEP)

    def nearest(point: Array, directions: Array) -> Array:
        """Along the orthonormal `directions` (k, d)."""
        rest = point - directions @ point @ directions
        constraint = {
            "type": "ineq",
            "fun": lambda z: slack((rest + z @ directions)[None])[:, 0],
            "jac": lambda z: slopes(rest + z @ directions, directions),
        }
        along = minimize(
            lambda z: (z @ z / 2, z),
            directions @ point,
            jac=True,
            method="SLSQP",
            constraints=constraint,
            bounds=[(-reach, reach)] * len(directions),
            options={"maxiter": 40, "ftol": 1e-5},
        ).x
        found = rest + along @ directions
        is_better = found @ found <= point @ point and (slack(found[None]) > -1e-3).all()
        return found if is_better else point

    reach, point = max(tuning.FARTHEST_SCORE, float(np.linalg.norm(start))), start
    if len(axes) <= tuning.FEW_INPUTS:
        return nearest(point, axes) if len(axes) else point
    # A step among all of many inputs costs their cube. So search along the point and its slopes.
    spanned = [axes @ start]
    for _ in range(DESIGN_POINT_ROUNDS):
        spanned += list(slopes(point, axes))
        point = nearest(point, np.linalg.qr(np.array(spanned).T)[0].T @ axes)
    return point
