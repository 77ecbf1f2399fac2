"""The cheapest design among all, for one outlook: screen many, and descend from the best few."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, DesignSpace, Options, Rows
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.optimisation.catalogues import nearest_sizes, with_sizes
from pfgp_hpc.optimisation.descent import Descent, Optimum
from pfgp_hpc.optimisation.margins import FEW_NODES, Limit, Outlook

# So many designs are screened, each at so many points of which this share are beyond its quantile.
SCREENED, SCREENING_NODES, SCREENING_SHARE = 512, 32, 0.1
# So many of them are descended from, beside the cheapest that seems to meet the targets.
MOST_STARTS = 4
# Optima that are this near, as a share of each range, are one.
SAME_OPTIMUM = 0.04
SAFEST_NODES = 2**12
# On few nodes the targets are so many times higher, lest their error hide a region.
LENIENCY = 1.3
# A descent ends at this share of the tolerance on the cost, or at the second on few nodes.
RESOLUTION, ROUGH_RESOLUTION = 0.03, 0.2
# Beside a cost near zero, a relative tolerance is of this share of the costs' range.
LEAST_COST_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class Search:
    designs: DesignSpace
    limits: Sequence[Limit]
    options: Options

    def allowed(self, cost: float) -> float:
        """How much cheaper than this the best design may be."""
        least = LEAST_COST_SCALE * np.ptp(self._costs)
        return self.designs.cost_tol * max(abs(cost), float(least))

    def regions(self, outlook: Outlook, known: Sequence[Array]) -> list[Optimum]:
        """Rough local optima, the cheapest first: from the `known` designs, and the best screened.

        Those that the surrogates cannot rule out are sought everywhere.
        """
        margins, found = self._screen(outlook), list[Optimum]()
        outlook = outlook._replace(factor=LENIENCY * outlook.factor)
        for design in known:
            self._descend(design, outlook, found)
        first = np.where(margins <= 0, self._costs, np.inf).argmin()
        first = first if margins[first] <= 0 else margins.argmin()
        if not found or self._costs[first] < min(each.cost for each in found):
            self._descend(self._screened[first], outlook, found)
        # A narrow region shows as a hollow in the margins, even if no design has fallen into it.
        rows = np.flatnonzero(self._costs < min(each.cost for each in found))
        hollows = rows[_hollows(self._scaled(self._screened[rows]), margins[rows])]
        for row in hollows[:MOST_STARTS] if outlook.side < 0 else ():
            self._descend(self._screened[row], outlook, found)
        return sorted(found, key=lambda each: each.cost)

    def cheapest(
        self, regions: Sequence[Optimum], outlook: Outlook, count: int
    ) -> tuple[list[Optimum], float]:
        """The optima of those `regions` that may have the cheapest, and a bound on its cost."""
        found, least = list[Optimum](), np.inf
        for region in regions:
            rough = ROUGH_RESOLUTION * self.allowed(region.cost) if region.cost < np.inf else 0
            if region.cost - rough < min((each.cost for each in found), default=np.inf):
                best, bound = with_sizes(self._descent(outlook, count, region.cost), region)
                found, least = [*found, best], min(least, bound)
        if len(self.designs.catalogues) < len(self.designs.lower) and least < np.inf:
            least -= 2 * RESOLUTION * self.allowed(least)  # A descent may have ended short.
        return sorted((each for each in found if each.cost < np.inf), key=lambda e: e.cost), least

    def likely(self, known: Sequence[Array]) -> Optimum:
        """Roughly, the cheapest that is expected to meet the targets, or else the safest."""
        regions = self.regions(Outlook(), known)
        found, _ = self.cheapest(regions, Outlook(), FEW_NODES)
        return found[0] if found else self._safest(regions, SAFEST_NODES)

    def _safest(self, regions: Sequence[Optimum], count: int) -> Optimum:
        """The design whose probability is the least multiple of its target, in the worst check."""
        tried = [(self.excess(each, 0), each) for each in regions]
        excess, best = min(tried, key=lambda pair: pair[0])
        for _ in range(4):
            descent = self._descent(Outlook(0, excess / 3), count, self._costs.min())
            other = descent.run(best)
            if (own := self.excess(other, 0)) >= 0.98 * excess:
                break
            excess, best = own, other
        sized = nearest_sizes(self.designs, best.design)
        if (self.designs.slack(sized[None]) < -1e-9).any():
            sized = self._screened[self._screen(Outlook(0, excess)).argmin()]
        return replace(best, design=sized)

    def excesses(self, found: Optimum, side: float) -> Array:
        """(c,): each probability over its target."""
        pairs = zip(self.limits, found.nodes, strict=True)
        return np.array([e.probability(own, found.design, side) / e.target for e, own in pairs])

    def excess(self, found: Optimum, side: float) -> float:
        return float(self.excesses(found, side).max())

    def at(self, design: Array, count: int) -> Optimum:
        """With nodes for it."""
        descent = self._descent(Outlook(), count, 0)
        nodes = descent.adapted(descent.start(design).nodes, design)
        return Optimum(design, float(self.designs.cost(design[None])[0]), nodes)

    def _descend(self, design: Array, outlook: Outlook, found: list[Optimum]) -> None:
        def is_known(design: Array) -> bool:
            gaps = (np.abs(self._scaled(design) - self._scaled(e.design)).max() for e in found)
            return min(gaps, default=1) < SAME_OPTIMUM

        if not is_known(design):
            descent = self._descent(outlook, FEW_NODES, self.designs.cost(design[None])[0])
            own = descent.run(descent.start(design), is_known=is_known)
            found += [] if is_known(own.design) else [own]

    def _descent(self, outlook: Outlook, count: int, cost: float) -> Descent:
        share = ROUGH_RESOLUTION if count == FEW_NODES else RESOLUTION
        return Descent(
            designs=self.designs,
            limits=self.limits,
            outlook=outlook,
            count=count,
            resolution=share * self.allowed(cost),
        )

    def _scaled(self, designs: Array) -> Array:
        return (designs - self.designs.lower) / (self.designs.upper - self.designs.lower)

    @cached_property
    def _screened(self) -> Array:
        """(n, k). They differ from step to step, and a fifth of their values are at a bound."""
        rng = generator(self.options.seed, "screening", self.limits[0].key)
        uniforms = DigitalNet(len(self.designs.lower), rng).uniforms(0, SCREENED)
        return np.unique(self.designs.spread((1.25 * uniforms - 0.125).clip(0, 1)), axis=0)

    @cached_property
    def _costs(self) -> Array:
        return self.designs.cost(self._screened)

    def _screen(self, outlook: Outlook) -> Array:
        """(n,): roughly, each screened design's worst margin, over the spread of the margins."""
        margins = np.array([rough_margins(e, self._screened, outlook) for e in self.limits])
        return np.asarray((margins / margins.std(axis=1, keepdims=True).clip(1e-300)).max(axis=0))


def rough_margins(limit: Limit, designs: Array, outlook: Outlook) -> Array:
    """(n,), of designs (n, k). On widened inputs, a plane's quantile is a common one."""
    dimension, index = limit.designs.dimension, -ndtri(limit.level(outlook))
    rng = generator(limit.options.seed, "screening nodes", limit.key)
    half = ndtri(DigitalNet(dimension, rng).uniforms(0, SCREENING_NODES // 2))
    share = max(SCREENING_SHARE, limit.level(outlook))
    stretch = max(index / -ndtri(SCREENING_SHARE), 1)
    points = stretch * np.vstack([half, -half]) / np.sqrt(np.mean(half**2, axis=0))
    points = np.tile(points.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE), (len(designs), 1))
    placed = limit.designs.place(np.repeat(designs, SCREENING_NODES, axis=0), points)
    heights = limit.heights(placed, outlook.side).reshape(len(designs), -1)
    return np.asarray(np.quantile(heights, 1 - share, axis=1, method="hazen"))


def _hollows(designs: Array, margins: Array) -> Rows:
    """Of the designs (n, k), those with a lower margin than their neighbours, lowest first."""
    if len(designs) < 2:
        return np.arange(len(designs))
    _, near = KDTree(designs).query(designs, min(2 * designs.shape[1] + 4, len(designs)))
    rows = np.flatnonzero(margins <= margins[near].min(axis=1))
    return rows[np.argsort(margins[rows], kind="stable")]
