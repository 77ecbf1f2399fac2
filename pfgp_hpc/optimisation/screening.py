"""A rough look at many designs, to choose those that are worth descending from."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, DesignSpace, Rows
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.optimisation.margins import Limit, Outlook
from pfgp_hpc.optimisation.step import best_step

# So many designs, each at so many points, of which this share are beyond its quantile.
DESIGNS, NODES, SHARE = 512, 32, 0.1
_HALVINGS = 12


def spread_designs(designs: DesignSpace, rng: np.random.Generator) -> Array:
    """(n, k). A fifth of their values are at a bound, as optima often are."""
    uniforms = DigitalNet(len(designs.lower), rng).uniforms(0, DESIGNS)
    return np.unique(designs.spread((1.25 * uniforms - 0.125).clip(0, 1)), axis=0)


def cheapest_of_all(designs: DesignSpace, spread: Array) -> Array:
    """(k,): whatever it meets. The search starts from the cheapest of some designs (n, k)."""
    start, ranges = spread[designs.cost(spread).argmin()], designs.upper - designs.lower
    box = (designs.lower - start) / ranges, (designs.upper - start) / ranges
    step = best_step(designs, start, np.array([-1.0]), np.zeros((1, len(start))), box)
    return np.asarray((start + step.move * ranges).clip(designs.lower, designs.upper))


def no_dearer_than(designs: DesignSpace, spread: Array, cheapest: Array, cost: float) -> Array:
    """(m, k): some designs (n, k), moved towards the `cheapest` (k,) until they cost no more.

    Among many variables, few would of themselves. Those that spend all on one variable are added.
    """
    is_own = np.eye(len(cheapest), dtype=bool)
    singles = (np.where(is_own, end, cheapest) for end in (designs.lower, designs.upper))
    ways = np.vstack([spread, *singles]) - cheapest
    shares, step = np.where(designs.cost(cheapest + ways) < cost, 1.0, 0.0), 0.5
    for _ in range(_HALVINGS):
        further = np.minimum(shares + step, 1)
        is_cheaper = designs.cost(cheapest + further[:, None] * ways) < cost
        shares, step = np.where(is_cheaper, further, shares), step / 2
    found = np.unique(
        (cheapest + shares[:, None] * ways).clip(designs.lower, designs.upper), axis=0
    )
    return np.asarray(found[(designs.slack(found) >= -1e-6).all(axis=1)])


def worst_margins(limits: Sequence[Limit], designs: Array, outlook: Outlook) -> Array:
    """(n,): roughly, for each of the designs (n, k), over the spread of each limit's margins."""
    found = np.array([margins(each, designs, outlook) for each in limits])
    spreads = found.std(axis=1, keepdims=True)
    return np.asarray((found / np.where(spreads > 0, spreads, 1)).max(axis=0))


def hollows(positions: Array, heights: Array) -> Rows:
    """Of designs at `positions` (n, k), those lower than their neighbours, the lowest first."""
    if len(positions) < 2:
        return np.arange(len(positions))
    _, near = KDTree(positions).query(positions, min(2 * positions.shape[1] + 4, len(positions)))
    rows = np.flatnonzero(heights <= heights[near].min(axis=1))
    return rows[np.argsort(heights[rows], kind="stable")]


def margins(limit: Limit, designs: Array, outlook: Outlook) -> Array:
    """(n,), of designs (n, k). On widened inputs, a plane's rare quantile is a common one."""
    level = limit.level(outlook)
    rng = generator(limit.options.seed, "screening nodes", limit.key)
    half = ndtri(DigitalNet(limit.designs.dimension, rng).uniforms(0, NODES // 2))
    stretch = max(ndtri(level) / ndtri(SHARE), 1) / np.sqrt(np.mean(half**2, axis=0))
    points = (stretch * np.vstack([half, -half])).clip(
        -tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE
    )
    placed = limit.designs.place(
        np.repeat(designs, NODES, axis=0), np.tile(points, (len(designs), 1))
    )
    heights = limit.heights(placed, outlook.side).reshape(len(designs), -1)
    return np.asarray(np.quantile(heights, 1 - max(SHARE, level), axis=1, method="hazen"))
