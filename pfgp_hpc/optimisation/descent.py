"""From one design to the cheapest near it, by sequential linear programming with move limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfgp_hpc.core import Array, DesignSpace
from pfgp_hpc.optimisation.margins import Limit, Nodes, Outlook
from pfgp_hpc.optimisation.step import Step, best_step

# Move limits, as shares of each variable's range. Beyond the first, the nodes are fitted anew.
FIRST_MOVE, LONGEST_MOVE, LEAST_LIMIT, SHRINKING = 0.08, 0.4, 5e-4, 0.7
SHORTEST_MOVE = 2e-5
# A descent may take so many steps, and so many more for each variable.
MOST_STEPS, STEPS_PER_VARIABLE = 30, 8
# A step is taken back if it ends further from meeting a target, by this share of its length.
WORSE_SHARE = 0.4
# A descent ends no further than this from meeting the targets. Its last step mends nearly all that.
NEAR_ENOUGH = 2e-3

Bounds = tuple[Array, Array]  # the lower and the upper (k,)


@dataclass(frozen=True, eq=False)
class Optimum:
    design: Array  # (k,)
    cost: float  # infinite if it misses a target. It then misses by less than its neighbours.
    nodes: tuple[Nodes, ...]  # for each limit


class _Planes(NamedTuple):
    """The c margins about one design."""

    design: Array  # (k,)
    margins: Array  # (c,)
    slopes: Array  # (c, k)

    @property
    def sizes(self) -> Array:
        """(c,): over these, the margins are about the distances from meeting each target."""
        return np.linalg.norm(self.slopes, axis=1).clip(1e-3 * np.abs(self.margins) + 1e-300)

    def is_far_worse_than(self, earlier: "_Planes", length: float) -> bool:
        """After a step of that `length` from there."""
        rises = (self.margins - earlier.margins.clip(0)) / earlier.sizes
        return bool(rises.max() > WORSE_SHARE * length + NEAR_ENOUGH)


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

    def run(
        self,
        start: Optimum,
        bounds: Bounds | None = None,
        is_known: Callable[[Array], bool] = lambda _: False,
    ) -> Optimum:
        """Within any narrower `bounds`, as if catalogues had every size.

        It gives up on reaching a design that `is_known`.
        """
        designs, ranges = self.designs, self.designs.upper - self.designs.lower
        bounds = bounds or (designs.lower, designs.upper)
        design, nodes, best = start.design.clip(*bounds), start.nodes, replace(start, cost=np.inf)
        limit, last, planes = FIRST_MOVE, np.zeros(len(design)), list[_Planes]()
        for _ in range(MOST_STEPS + STEPS_PER_VARIABLE * len(design)):
            is_stale = np.abs((design - nodes[0].design) / ranges).max() > FIRST_MOVE
            if is_stale or len(nodes[0].points) != self.count:
                nodes = self.adapted(nodes, design)
            planes = [*planes[-3 * len(design) :], self._planes(nodes, design)]
            if len(planes) > 1 and planes[-1].is_far_worse_than(planes[-2], np.abs(last).max()):
                # The step is taken back, lest it leave a narrow region. Its plane still tells.
                planes[-2:], limit, last = planes[:-3:-1], _shorter(limit), 0 * last

            here, step = planes[-1], self._step(planes, bounds, limit)
            design = (here.design + step.move * ranges).clip(*bounds)
            now, then = designs.cost(np.array([here.design, design]))
            if (miss := self._miss(here)) <= 0 and now < best.cost:
                best = Optimum(here.design, now, nodes)
            if is_known(design):
                break
            if self._is_last(step, miss, abs(now - then), limit, last):
                return (
                    Optimum(design, then, nodes) if then < best.cost + 2 * self.resolution else best
                )
            if step.length < SHORTEST_MOVE:
                break
            limit, last = _next_limit(limit, step, last), step.move
        return best if best.cost < np.inf else Optimum(design, np.inf, nodes)

    def adapted(self, nodes: tuple[Nodes, ...], design: Array) -> tuple[Nodes, ...]:
        pairs = zip(self.limits, nodes, strict=True)
        return tuple(limit.adapted(own, design, self.outlook, self.count) for limit, own in pairs)

    def _miss(self, planes: _Planes) -> float:
        """About how far a design is from meeting every target and side constraint."""
        slack = self.designs.slack(planes.design[None]).min(initial=1) + 1e-9
        return float(max((planes.margins / planes.sizes).max(), -slack))

    def _is_last(self, step: Step, miss: float, change: float, limit: float, last: Array) -> bool:
        """Whether a step mends the little that was missing, with hardly a `change` in the cost."""
        is_near = miss < min(self.resolution / step.price, NEAR_ENOUGH) + SHORTEST_MOVE
        if step.length > 0.99 * limit and step.move @ last >= 0:
            change *= FIRST_MOVE / limit  # Only the move limit has kept it short.
        is_small = change < self.resolution or step.length < SHORTEST_MOVE
        return is_near and is_small and step.shortfall < SHORTEST_MOVE

    def _planes(self, nodes: tuple[Nodes, ...], design: Array) -> _Planes:
        pairs = zip(self.limits, nodes, strict=True)
        found = [limit.plane(own, design, self.outlook) for limit, own in pairs]
        margins, slopes = (np.array(each) for each in zip(*found, strict=True))
        return _Planes(design, margins, slopes)

    def _step(self, planes: list[_Planes], bounds: Bounds, limit: float) -> Step:
        """The earlier planes show a crease or a bend, along which the latest alone would zigzag.

        One that lies above the margin here is of no use, unless it is from close by.
        """
        (design, margins, _), ranges = planes[-1], self.designs.upper - self.designs.lower
        heights, slopes = [], []
        for each in planes:
            offset = (design - each.design) / ranges
            own = each.margins + each.slopes @ offset
            is_kept = (own <= margins + SHORTEST_MOVE * each.sizes) | (np.abs(offset).max() < limit)
            heights.append((np.minimum(own, margins) / each.sizes)[is_kept])
            slopes.append((each.slopes / each.sizes[:, None])[is_kept])
        lower, upper = (((end - design) / ranges).clip(-limit, limit) for end in bounds)
        # A design that is to be sure must stay so when it is rounded.
        spare = self.resolution if self.outlook.side > 0 else 0.0
        box = lower, upper
        return best_step(self.designs, design, np.hstack(heights), np.vstack(slopes), box, spare)


def _next_limit(limit: float, step: Step, last: Array) -> float:
    """Shorter after a turn back, and longer after a full step straight on."""
    if (turn := step.move @ last) < 0:
        return _shorter(limit)
    is_straight = turn > 0.3 * np.linalg.norm(step.move) * np.linalg.norm(last)
    return min(2 * limit, LONGEST_MOVE) if is_straight and step.length > 0.99 * limit else limit


def _shorter(limit: float) -> float:
    return max(SHRINKING * limit, LEAST_LIMIT)
