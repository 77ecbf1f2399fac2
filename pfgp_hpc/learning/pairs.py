"""Tell which runs are at the same point, and how well two levels agree there."""

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Rows
from pfgp_hpc.numerics.coordinates import Coordinates


def partners(coordinates: Coordinates, points: Array, others: Array) -> Rows:
    """(n,): for each of the points (n, d), the row of `others` (m, d) that is the same; or -1."""
    if not (len(points) and len(others)):
        return np.full(len(points), -1)
    # In coordinates, as the normal score of a value beside a bound has few digits.
    distances, rows = KDTree(coordinates(others)).query(
        coordinates(points), p=np.inf, distance_upper_bound=tuning.SAME_SAMPLE_POINT
    )
    return np.where(np.isinf(distances), -1, rows)


def unvisited(points: Array, visited: Array) -> Array:
    """Those of the points (k, d) that are neither among `visited` (n, d) nor earlier ones."""
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    distances, _ = KDTree(visited).query(points, distance_upper_bound=tuning.SAME_POINT)
    return points[np.isinf(distances)]


def new_points(coordinates: Coordinates, points: Array, visited: Array) -> Array:
    """As `unvisited`, where the points have come back from runs of another level."""
    return unvisited(points[partners(coordinates, points, visited) < 0], visited)


def correlation(first: Array, second: Array) -> float | None:
    """Pearson's, of values (n,) of any size. There is none of under three, or of a constant."""
    pair = [each / (np.abs(each).max(initial=0) or 1.0) for each in (first, second)]
    if len(first) < 3 or not all(np.ptp(each) for each in pair):
        return None
    return float(np.corrcoef(pair)[0, 1])
