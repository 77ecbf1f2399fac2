"""From one design to the cheapest near it: sequential linear programming, and branch and bound."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pfgp_hpc.core import Array, DesignSpace
from pfgp_hpc.optimisation.margins import Limit, Nodes, Outlook

# Move limits, as shares of each variable's range. Beyond the first, the nodes are fitted anew.
FIRST_MOVE, LONGEST_MOVE, SHORTEST_MOVE = 0.05, 0.3, 2e-5
MOST_STEPS = 40
# A step that must mend a margin may raise the cost so many times more than it could lower it.
PENALTY = 200.0
# Branch and bound gives up after so many descents. Its bound still holds.
MOST_BRANCHES = 60


@dataclass(frozen=True, eq=False)
class Optimum:
    design: Array  # (k,)
    cost: float  # infinite if it misses a target. It then misses by less than its neighbours.
    nodes: tuple[Nodes, ...]  # for each limit


@dataclass(frozen=True, kw_only=True, eq=False)
class Descent:
    designs: DesignSpace
    limits: Sequence[Limit]
    outlook: Outlook
    count: int  # of the nodes
    resolution: float  # the difference in cost that does not matter

    def start(self, design: Array) -> Optimum:
        nodes = tuple(each.first_nodes(design, self.outlook) for each in self.limits)
        return Optimum(design, np.inf, nodes)

    def relaxed(
        self, start: Optimum, lower: Array | None = None, upper: Array | None = None
    ) -> Optimum:
        """Within any narrower bounds (k,), as if catalogues had every size."""
        lower = self.designs.lower if lower is None else lower
        upper = self.designs.upper if upper is None else upper
        ranges, design = self.designs.upper - self.designs.lower, start.design.clip(lower, upper)
        nodes, best = start.nodes, replace(start, cost=np.inf)
        move, last, planes = FIRST_MOVE, 0 * design, list[tuple[Array, Array, Array]]()
        for _ in range(MOST_STEPS):
            is_stale = np.abs((design - nodes[0].design) / ranges).max() > FIRST_MOVE
            if is_stale or len(nodes[0].points) != self.count:
                nodes, planes = self._adapted(nodes, design), []
            margins, slopes = self._margins(nodes, design)
            # The planes of the last few steps show a crease, along which one alone would zigzag.
            planes = [
                p
                for p in planes[-len(design) :]
                if np.abs((p[0] - design) / ranges).max() <= 2.01 * move
            ]
            planes.append((design, margins, slopes))
            heights = [np.minimum(m + s @ ((design - at) / ranges), margins) for at, m, s in planes]
            box = (
                np.maximum((lower - design) / ranges, -move),
                np.minimum((upper - design) / ranges, move),
            )
            step, left = self._step(
                design, np.concatenate(heights), np.vstack([p[2] for p in planes]), box
            )
            following = (design + step * ranges).clip(lower, upper)
            now, then = self.designs.cost(np.array([design, following]))
            worst = max(margins.max(), -self.designs.slack(design[None]).min(initial=0) - 1e-9)
            if worst <= 0 and now < best.cost:
                best = Optimum(design, now, nodes)
            design = following
            is_close = worst < 10 * SHORTEST_MOVE and left < SHORTEST_MOVE
            if (is_close and abs(now - then) < self.resolution) or np.abs(
                step
            ).max() < SHORTEST_MOVE:
                break
            if step @ last < 0:
                move = min(move, np.abs(step).max()) / 2
            elif (
                np.abs(step).max() > 0.99 * move
                and step @ last > 0.5 * (step @ step) ** 0.5 * (last @ last) ** 0.5
            ):
                move = min(1.7 * move, LONGEST_MOVE)
            last = step
        if is_close and then <= best.cost + self.resolution:
            return Optimum(design, then, nodes)
        return best if best.cost < np.inf else Optimum(design, np.inf, nodes)

    def from_catalogues(self, start: Optimum) -> tuple[Optimum, float]:
        """The cheapest with their sizes, and a cost that none near it is below."""
        root = self.relaxed(start)
        best, order = replace(root, cost=np.inf), iter(range(1, 10**9))
        queue: list[Any] = [(root.cost, 0, root, self.designs.lower, self.designs.upper)]
        for _ in range(MOST_BRANCHES // 2):
            if not queue or queue[0][0] >= best.cost:
                break
            *_, found, lower, upper = heapq.heappop(queue)
            if not (between := self._between_sizes(found.design)):
                best = replace(found, design=nearest_sizes(self.designs, found.design))
                continue
            j, below, above = between
            is_own = np.arange(len(lower)) == j
            for ends in (
                (lower, np.where(is_own, below, upper)),
                (np.where(is_own, above, lower), upper),
            ):
                child = self.relaxed(found, *ends)
                heapq.heappush(queue, (child.cost, next(order), child, *ends))
        least = min([best.cost, *(each[0] for each in queue)])
        if best.cost == np.inf and least < np.inf:
            best = self._dive(*queue[0][2:])
        return best, least

    def _dive(self, found: Optimum, lower: Array, upper: Array) -> Optimum:
        """Fix one size after another, each at the better of its two neighbours."""
        while found.cost < np.inf and (between := self._between_sizes(found.design)):
            is_own = np.arange(len(lower)) == between[0]
            boxes = [(np.where(is_own, s, lower), np.where(is_own, s, upper)) for s in between[1:]]
            children = [(self.relaxed(found, *each), *each) for each in boxes]
            found, lower, upper = min(children, key=lambda each: each[0].cost)
        return replace(found, design=nearest_sizes(self.designs, found.design))

    def _between_sizes(self, design: Array) -> tuple[int, float, float] | None:
        """The variable that is furthest from a size, and those on either side."""
        ranges = self.designs.upper - self.designs.lower
        misses = np.abs(nearest_sizes(self.designs, design) - design) / ranges
        if misses.max() < 1e-7:
            return None
        sizes = self.designs.catalogues[j := int(misses.argmax())]
        place = np.searchsorted(sizes, design[j])
        return j, sizes[place - 1], sizes[place]

    def _adapted(self, nodes: tuple[Nodes, ...], design: Array) -> tuple[Nodes, ...]:
        pairs = zip(self.limits, nodes, strict=True)
        return tuple(limit.adapted(own, design, self.outlook, self.count) for limit, own in pairs)

    def _margins(self, nodes: tuple[Nodes, ...], design: Array) -> tuple[Array, Array]:
        """(c,) and their slopes (c, k), scaled to be about the distances from meeting each."""
        pairs = zip(self.limits, nodes, strict=True)
        found = [limit.margin(own, design, self.outlook) for limit, own in pairs]
        margins, slopes = (np.array(each) for each in zip(*found, strict=True))
        sizes = np.linalg.norm(slopes, axis=1).clip(1e-3 * np.abs(margins) + 1e-300)
        return margins / sizes, slopes / sizes[:, None]

    def _step(
        self, design: Array, margins: Array, slopes: Array, box: tuple[Array, Array]
    ) -> tuple[Array, float]:
        """The best (k,) within the `box` if the margins were planes, and what it leaves of them.

        The cost and the side constraints are cheap, and are taken as they are.
        """
        designs, size = self.designs, len(design)
        ranges, unit = designs.upper - designs.lower, max(-box[0].min(), box[1].max(), 1e-12)
        inward = np.where(design < designs.lower + ranges / 2, 1e-7, -1e-7)

        def around(x: Array) -> Array:
            centre = (design + unit * x[:size] * ranges).clip(designs.lower, designs.upper)
            return np.vstack([centre, centre + np.diag(inward * ranges)])

        def cost(x: Array) -> tuple[float, Array]:
            costs = np.nan_to_num(designs.cost(around(x)), nan=base, posinf=base, neginf=base)
            value = (costs[0] - base) / (scale * unit) + PENALTY * x[size]
            return value, np.append((costs[1:] - costs[0]) / (inward * scale), PENALTY)

        def room(x: Array) -> Array:
            sides = designs.slack(around(x)[:1])[0] * PENALTY
            return np.append(sides / unit, -margins / unit - slopes @ x[:size]) + x[size]

        def room_slopes(x: Array) -> Array:
            sides = designs.slack(around(x)) * PENALTY
            rows = np.vstack([(sides[1:] - sides[0]).T / inward, -slopes])
            return np.column_stack([rows, np.ones(len(rows))])

        x = np.zeros(size + 1)
        costs = np.nan_to_num(designs.cost(around(x)), posinf=0, neginf=0)
        base = costs[0]
        scale = max(float(np.linalg.norm((costs[1:] - base) / inward)), self.resolution, 1e-300)
        x[size] = max(-room(x).min(), 0)
        found = minimize(
            cost,
            x,
            jac=True,
            method="SLSQP",
            bounds=[*zip(box[0] / unit, box[1] / unit, strict=True), (0, None)],
            constraints={"type": "ineq", "fun": room, "jac": room_slopes},
            options={"ftol": 1e-9, "maxiter": 60},
        )
        return (unit * found.x[:size]).clip(*box), unit * float(found.x[size])


def nearest_sizes(designs: DesignSpace, design: Array) -> Array:
    design = design.copy()
    for j, sizes in designs.catalogues.items():
        design[j] = sizes[np.abs(sizes - design[j]).argmin()]
    return design
