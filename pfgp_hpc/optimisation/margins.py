"""By how much a design misses a target, as the surrogates see it.

That is the limit state which is exceeded with the target's probability (Moustapha et al., 2016).
Unlike the probability, it still has a slope where a design is very safe, or certain to fail.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, DesignSpace, Options
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.reliability import calibration
from pfgp_hpc.reliability.directions import failure_directions
from pfgp_hpc.reliability.importance_sampling import (
    Density,
    basis_of,
    fit_density,
    mixture_of,
    temper,
    widest,
)
from pfgp_hpc.reliability.integration import mapped
from pfgp_hpc.reliability.mixture import Mixture, uniforms_needed
from pfgp_hpc.reliability.system import Event, SystemPosterior
from pfgp_hpc.reliability.variance import systematic

# So many nodes give a probability to about a tenth, and an importance density is fitted to as many.
FEW_NODES = 2**9
# A quantile is averaged over this much of the reliability index on those, and over less on more.
SMOOTHING = 0.15
# A density is fitted to the highest of the nodes, and at least to this share of them.
ELITE_SHARE = 1 / 8
# The earlier densities are kept beside it, for the ways to fail that the search has just left.
KEPT_DENSITIES = 3
# A slope is found at so many nodes around the quantile. In shares of a variable's range, each is
# up to the first figure aside, and takes the second for its step.
SLOPE_NODES, SLOPE_SCATTER, SLOPE_STEP = 32, 1e-4, 4e-6


class Outlook(NamedTuple):
    """How the surrogates and the targets are read."""

    side: float = 0.0  # 1 for the upper end of each prediction's credible interval, -1 the lower
    factor: float = 1.0  # on every target


@dataclass(frozen=True, eq=False)
class Nodes:
    points: Array  # (N, d)
    weights: Array  # (N,)
    densities: tuple[Density, ...]  # that they were drawn from, the latest last
    design: Array  # (k,): for which that was fitted


@dataclass(frozen=True, eq=False)
class Limit:
    """One target, and the event that it is about. Both fall as a design gets safer."""

    event: Event
    target: float
    designs: DesignSpace
    options: Options
    key: int  # for its random choices
    _uniforms: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def multiples(self) -> Array:
        """(s, 1): how many standard deviations each surrogate's one-sided bound reaches."""
        alpha = np.array(min(2 * (1 - self.options.confidence), 0.5))
        scales = [
            (calibration.error_scale([each]) or 1) * (1 + calibration.roughness([each]))
            for each in self.event.conditions
        ]
        scales += [1.0] if self.event.classifier else []
        return np.array([[calibration.student(alpha, each)] for each in scales])

    def heights(self, points: Array, side: float) -> Array:
        """(n,): 0 or more where a run at one of the points (n, J) fails."""
        event = self.event
        means, deviations = event.predict(points) if side else (event.means(points), 0.0)
        shifts = side * self.multiples * deviations
        g = event.limit_state(means + shifts)
        if not event.classifier:
            return g
        if event.crash_fails:
            return np.maximum(g, means[-1] + shifts[-1])
        return np.minimum(g, shifts[-1] - means[-1])

    def on(self, nodes: Nodes, design: Array, side: float) -> Array:
        """(N,): the heights of one design (k,)."""
        designs = np.tile(design, (len(nodes.points), 1))
        return self.heights(self.designs.place(designs, nodes.points, nodes.design), side)

    def level(self, outlook: Outlook) -> float:
        return min(self.target * outlook.factor, (1 + self.target) / 2)

    def margins(self, nodes: Nodes, designs: Array, outlook: Outlook) -> Array:
        """(n,), of designs (n, k). Each is 0 or less if that one meets the target."""
        found = []
        for some in np.array_split(designs, len(designs) * len(nodes.points) // 2**15 + 1):
            rows = np.repeat(some, len(nodes.points), axis=0)
            points = self.designs.place(rows, np.tile(nodes.points, (len(some), 1)), nodes.design)
            heights = self.heights(points, outlook.side).reshape(len(some), -1)
            found += [self._shares(nodes, each, outlook) @ each for each in heights]
        return np.array(found)

    def plane(self, nodes: Nodes, design: Array, outlook: Outlook) -> tuple[float, Array]:
        """The margin of a design (k,), and its slopes (k,) over each variable's whole range."""
        heights = self.on(nodes, design, outlook.side)
        shares = self._shares(nodes, heights, outlook)
        rng = generator(0, "slopes")
        rows, stretches = systematic(shares, SLOPE_NODES, rng)

        ranges = self.designs.upper - self.designs.lower
        inward = np.where(design < self.designs.lower + ranges / 2, 1, -1)
        # Right on a crease, where optima lie, no variable would make a difference by itself.
        aside = design + inward * ranges * SLOPE_SCATTER * rng.random((len(rows), len(design)))
        steps = SLOPE_STEP * np.vstack([0 * ranges, np.diag(inward * ranges)])
        moved = (steps[:, None] + aside).reshape(-1, len(design))
        points = np.tile(nodes.points[rows], (len(steps), 1))
        others = self.heights(self.designs.place(moved, points, nodes.design), outlook.side)
        base, *ends = others.reshape(len(steps), -1) @ (shares[rows] * stretches)
        margin = float(shares @ heights)
        if outlook.side and len(heights) > FEW_NODES:
            # With discrete inputs the quantile jumps, and smoothing may have hidden that.
            order = np.argsort(-heights, kind="stable")
            place = np.searchsorted(np.cumsum(nodes.weights[order[:-1]]), self.level(outlook))
            margin = (max if outlook.side > 0 else min)(margin, float(heights[order[place]]))
        return margin, inward * (np.array(ends) - base) / SLOPE_STEP

    def probability(self, nodes: Nodes, design: Array, side: float) -> float:
        return float(nodes.weights @ (self.on(nodes, design, side) >= 0))

    def first_nodes(self, design: Array, outlook: Outlook) -> Nodes:
        """A few, by cross-entropy from a density that is wide in every direction."""
        dimension, basis = self.designs.dimension, None
        if dimension > tuning.FEW_INPUTS:
            pilot = self._drawn(Mixture.standard(dimension), (), design, FEW_NODES)
            basis = failure_directions(
                lambda points: self.on(replace(pilot, points=points), design, 0),
                pilot.points,
                generator(self.options.seed, "design directions", self.key),
            )
        nodes = self._drawn(widest(dimension, basis), (), design, FEW_NODES)
        for _ in range(2):
            latest = self._fitted(nodes, design, outlook, basis)
            nodes = self._drawn(mixture_of(latest, dimension), (latest,), design, FEW_NODES)
        return nodes

    def shared_nodes(self, designs: Array, count: int) -> Nodes:
        """So many, for all of some designs (n, k), and above all for the first."""
        densities = tuple(self.first_nodes(each, Outlook()).densities[0] for each in designs)
        mixture = mixture_of(sum(densities, densities[0]), self.designs.dimension)
        return self._drawn(mixture, densities, designs[0], count)

    def adapted(self, nodes: Nodes, design: Array, outlook: Outlook, count: int) -> Nodes:
        """So many, after one more round of cross-entropy at this design."""
        most = 4 * FEW_NODES
        few = Nodes(
            nodes.points[:most],
            nodes.weights[:most] * max(len(nodes.weights) / most, 1),
            nodes.densities,
            design,
        )
        latest = self._fitted(few, design, outlook, basis_of(nodes.densities[-1]))
        densities = (*nodes.densities, latest)[-KEPT_DENSITIES:]
        mixture = mixture_of(sum(densities, latest), self.designs.dimension)
        return self._drawn(mixture, densities, design, count)

    def _shares(self, nodes: Nodes, heights: Array, outlook: Outlook) -> Array:
        """(N,): each node's in the quantile, which is smoothed so that it has a slope."""
        order, shares = np.argsort(-heights, kind="stable"), np.empty(len(heights))
        indices = ndtri(np.cumsum(nodes.weights[order[:-1]]).clip(1e-300, 1))
        width = SMOOTHING * (FEW_NODES / len(order)) ** 0.5
        below = ndtr((indices - ndtri(self.level(outlook))) / width)
        shares[order] = np.diff(below, prepend=0, append=1)
        return shares

    def _fitted(
        self, nodes: Nodes, design: Array, outlook: Outlook, basis: Array | None
    ) -> Density:
        order = np.argsort(-self.on(nodes, design, outlook.side), kind="stable")
        beyond = np.searchsorted(np.cumsum(nodes.weights[order]), 2 * self.level(outlook))
        elite = order[: max(beyond, int(ELITE_SHARE * len(order)))]
        log_weights = np.full(len(order), -np.inf)
        log_weights[elite] = np.log(nodes.weights[elite].clip(1e-300))
        rng = generator(self.options.seed, "design density", self.key)
        density = fit_density(nodes.points, temper(log_weights)[0], rng, basis)
        total = sum(each.share for each in density)
        return tuple(replace(each, share=each.share / total) for each in density)

    def _drawn(
        self, mixture: Mixture, densities: tuple[Density, ...], design: Array, count: int
    ) -> Nodes:
        if count not in self._uniforms:
            rng = generator(self.options.seed, "design nodes", self.key, count)
            net = DigitalNet(uniforms_needed(self.designs.dimension), rng)
            self._uniforms[count] = net.uniforms(0, count)
        points, ratios = mapped(mixture, self._uniforms[count])
        return Nodes(points, ratios / count, densities, design)


def limits_of(
    posterior: SystemPosterior, crashes: Array, designs: DesignSpace, options: Options
) -> list[Limit]:
    """One for each check. Where runs crash, as at those points (n, J), that counts against it."""
    whole, key = posterior.events[-1], len(posterior.rows)
    events = [
        replace(whole, conditions=tuple(whole.conditions[k] for k in own.conditions), join=own.join)
        for own in options.checks
    ]
    targets = [each.target for each in options.checks] or [options.target]
    return [
        Limit(event.unless_explained(crashes), target, designs, options, key)
        for event, target in zip(events or [whole], targets, strict=True)
        if target
    ]
