"""The cheapest design among all, for one outlook: screen many, and descend from the best few."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfgp_hpc.core import Array, DesignSpace, Options
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.optimisation import screening
from pfgp_hpc.optimisation.catalogues import branch_and_bound
from pfgp_hpc.optimisation.descent import Descent, Optimum
from pfgp_hpc.optimisation.margins import FEW_NODES, Limit, Outlook

# So many screened designs are descended from while no region is known, and so many of the cheaper
# ones after that. If one of those leads to a cheaper region, that is repeated.
FIRST_STARTS, MOST_STARTS, MOST_ROUNDS = 2, 4, 3
# Optima that are this near, as a share of each range, are one.
SAME_OPTIMUM = 0.04
# The safest design is sought on so many nodes, by asking for one that is safer by a factor. That
# falls from the first of these to the second.
SAFEST_NODES, FIRST_GAIN, LEAST_GAIN = 2**12, 4.0, 1.05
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

    @property
    def lowest_cost(self) -> float:
        """Of any design, whatever it meets."""
        return float(self.designs.cost(self._cheapest[None])[0])

    def regions(self, outlook: Outlook, known: Sequence[Array]) -> list[Optimum]:
        """Rough local optima, the cheapest first: from the `known` designs, or else screened ones.

        Those that the surrogates cannot rule out are sought everywhere.
        """
        lenient, found = outlook._replace(factor=LENIENCY * outlook.factor), list[Optimum]()
        for design in known:
            self._descend(design, lenient, found)
        if all(each.cost == np.inf for each in found):
            for design in self._lowest_margins(self._spread, outlook)[:FIRST_STARTS]:
                self._descend(design, lenient, found)
        # A narrow region shows as a hollow in the margins, even if no design has fallen into it.
        for _ in range(MOST_ROUNDS if outlook.side < 0 else 0):
            least = min(each.cost for each in found)
            others = screening.no_dearer_than(self.designs, self._spread, self._cheapest, least)
            for design in self._lowest_margins(others, outlook)[:MOST_STARTS]:
                self._descend(design, lenient, found)
            if least == np.inf or min(each.cost for each in found) > least - self.allowed(least):
                break
        return sorted(found, key=lambda each: each.cost)

    def cheapest(
        self, regions: Sequence[Optimum], outlook: Outlook, count: int
    ) -> tuple[list[Optimum], float]:
        """The optima of those `regions` that may have the cheapest, and a bound on its cost."""
        found, least = list[Optimum](), np.inf
        for region in regions:
            rough = ROUGH_RESOLUTION * self.allowed(region.cost) if region.cost < np.inf else 0
            if region.cost - rough < min((each.cost for each in found), default=np.inf):
                best, bound = branch_and_bound(self._descent(outlook, count, region.cost), region)
                found, least = [*found, best], min(least, bound)
        if len(self.designs.catalogues) < len(self.designs.lower) and least < np.inf:
            # A descent may have ended short.
            least = max(least - 2 * RESOLUTION * self.allowed(least), min(least, self.lowest_cost))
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
        gain = FIRST_GAIN
        while gain > LEAST_GAIN and excess > 1:
            other = self._descent(Outlook(0, excess / gain), count, self.lowest_cost).run(best)
            if (own := self.excess(other, 0)) > excess / gain**0.5:
                gain **= 0.5
            if own <= excess:
                excess, best = own, other
        sized = self.designs.with_sizes(best.design[None])[0]
        if (self.designs.slack(sized[None]) < -1e-9).any():
            sized = self._lowest_margins(self._spread, Outlook(0, excess))[0]
        return replace(best, design=sized)

    def relaxed(self, found: Optimum) -> Optimum:
        """Roughly, the cheapest near it if catalogues had every size."""
        return self._descent(Outlook(), 4 * FEW_NODES, found.cost).run(found)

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

    def _lowest_margins(self, designs: Array, outlook: Outlook) -> Array:
        """(m, k): of some designs (n, k), those in the hollows of the margins."""
        if not len(designs):
            return designs
        margins = screening.worst_margins(self.limits, designs, outlook)
        return designs[screening.hollows(self._scaled(designs), margins)]

    @cached_property
    def _spread(self) -> Array:
        """(n, k). They differ from step to step."""
        rng = generator(self.options.seed, "screening", self.limits[0].key)
        return screening.spread_designs(self.designs, rng)

    @cached_property
    def _costs(self) -> Array:
        return self.designs.cost(self._spread)

    @cached_property
    def _cheapest(self) -> Array:
        return screening.cheapest_of_all(self.designs, self._spread)
