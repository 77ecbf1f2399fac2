"""Design points, as in FORM: the most likely failing inputs of each failure region."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pfgp_hpc import tuning
from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.core import Array, Mask, Space
from pfgp_hpc.reliability.system import Event

# Searches for design points: twice as many as the report shows regions.
DESIGN_POINT_SEARCHES = 8
# Among many inputs, each takes the slopes at so many points in turn.
DESIGN_POINT_ROUNDS = 5
# Design points nearer than this, in standard deviations, are one. A region with less than this
# share of the probability is not worth a column.
SAME_DESIGN_POINT, LEAST_REGION_SHARE = 0.5, 0.01
# The step of finite differences: small beside a length scale, and large beside rounding.
DIFFERENCE_STEP = 0.01


@dataclass(frozen=True)
class DesignPoint:
    """A failing point that is locally nearest to the origin of standard normal space."""

    point: Array  # (d,)
    share: float  # of the probability of failure. Regions of different conditions may overlap.

    def alpha(self, space: Space) -> Array:
        """(d,): FORM's, which is positive for a resistance and negative for a load (EN 1990)."""
        return -space.correlate(self.point[None])[0] / np.linalg.norm(self.point) + 0.0


def design_points(sample: SurrogateSample, space: Space) -> list[DesignPoint]:
    """One for each region of failure that matters, the most probable region first."""
    cases = sample.cases
    if cases.is_updated:  # FORM's distances mean nothing given observations.
        return []
    if sample.fails(origin := np.zeros((1, cases.points.shape[1])))[0]:
        return [DesignPoint(origin[0], 1.0)]
    failing, weights = space.snap(cases.points[cases.failing]), cases.weights[cases.failing]
    found: list[tuple[Array, Mask]] = []
    left = failing[np.argsort((failing**2).sum(axis=1))]
    left = left[sample.fails(left)] if len(left) else left  # A sweep has fewer digits.
    for _ in range(DESIGN_POINT_SEARCHES):
        if not len(left):
            break
        start, needed = left[0], _needed(sample.event, left[0])
        point = _nearest_failure(sample.event, start, needed, list(space.discrete))
        if all(np.linalg.norm(point - other) > SAME_DESIGN_POINT for other, _ in found):
            found.append((point, needed))
        # What lies behind either point would lead to the same place.
        for seen in (start, point):
            left = left[left @ seen < 0.8 * seen @ seen]
    if not found:
        return []
    is_harmful = (sample.integrals[0].scores[:, cases.failing].T >= 0) == _harmful(sample.event)

    def with_shares(points: Array, reasons: Mask) -> list[DesignPoint]:
        """A node belongs to each reason for which it fails, and there to the deepest half-space."""
        lengths = np.linalg.norm(points, axis=1)
        depths, shares = failing @ points.T / lengths - lengths, np.zeros(len(points))
        for reason in np.unique(reasons, axis=0):
            rivals, holds = (reasons == reason).all(axis=1), is_harmful[:, reason].all(axis=1)
            deepest = np.where(rivals, depths[holds], -np.inf).argmax(axis=1)
            shares += np.bincount(deepest, weights[holds], len(points)) / weights.sum()
        return [*map(DesignPoint, points, shares.tolist())]

    points, reasons = map(np.array, zip(*found, strict=True))
    kept = [each.share >= LEAST_REGION_SHARE for each in with_shares(points, reasons)]
    return sorted(with_shares(points[kept], reasons[kept]), key=lambda each: -each.share)


def _harmful(event: Event) -> Mask:
    """(k,): whether each surrogate's being at or above 0 makes for failure."""
    causes = len(event.conditions) + 1 if event.crash_fails else len(event.conditions)
    return np.arange(len(event.surrogates)) < causes


def _needed(event: Event, point: Array) -> Mask:
    """(k,): the surrogates that suffice for a failure at a point (d,)."""
    harmful = _harmful(event)
    needed = (event.means(point[None])[:, 0] >= 0) == harmful
    for row in np.flatnonzero(needed):  # Let go of each that failure can do without.
        needed[row] = False
        needed[row] = not event.chance((needed == harmful)[:, None])[0]
    return needed


def _nearest_failure(event: Event, start: Array, needed: Mask, fixed: list[int]) -> Array:
    """From a failing point (d,), the locally nearest one that fails by the `needed` surrogates.

    The `fixed` inputs, which are the discrete ones, stay as they are.
    """
    signs = np.where(_harmful(event), 1.0, -1.0)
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
