"""Integrate over the inputs, on weighted randomised low-discrepancy nodes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Options, Rows
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.reliability.directions import failure_directions
from pfgp_hpc.reliability.importance_sampling import PLAIN, Density, cross_entropy, mixture_of
from pfgp_hpc.reliability.likelihood import Likelihood
from pfgp_hpc.reliability.mixture import Mixture, uniforms_needed
from pfgp_hpc.reliability.system import Event
from pfgp_hpc.reliability.updated_density import PILOT_SIZE, informed_directions, narrow_density
from pfgp_hpc.reliability.updating import Shift, Update
from pfgp_hpc.surrogates.protocol import Surrogate

# With fewer failing nodes than this among those, importance sampling takes over.
ENOUGH_FAILING_NODES = 800
# A bound on nodes * runs^2, which sets the time of a sweep.
MOST_SWEEP_WORK = 2**38
# The limit on the nodes is kept between these powers of two.
NODE_LIMIT_POWERS = 15, 20
# Among many inputs a density can be poor. If that alone stands in the way, nodes * inputs may be:
UTMOST_NODE_COORDINATES = 2**25
# How many standard deviations settle a node. The chance that is then ignored, 3e-7 or 1e-15, is
# far below the probabilities for which such nodes are used.
CERTAIN_PLAIN, CERTAIN_WEIGHTED = 5.0, 8.0


def pilot_size(dimension: int) -> int:
    """The points of one round of cross-entropy. More inputs make the weights more uneven."""
    return 2**11 if dimension < 8 else 2**12


# The cache of a sweep is as large as its nodes, so a system of more conditions keeps none.
MOST_CACHED_SWEEPS = 16
# Nodes are drawn in stretches of this many, which threads can share.
NODES_DRAWN_AT_ONCE = 2**14


@dataclass(frozen=True, kw_only=True, eq=False)
class Integral:
    """An event on N nodes. The replicates of the sequence take turns among them."""

    event: Event
    density: Density = PLAIN
    points: Array  # (N, d)
    weights: Array  # (N,): sum(weights * f) estimates E[f]
    scores: Array  # (k, N)
    update: Update | None = None  # if the weights are given observations

    @property
    def shift(self) -> Shift:
        return self.update.shift if self.update else Shift()

    @cached_property
    def predicted(self) -> Mask:
        """(N,): whether the surrogates' means put each node in the event."""
        return self.event.chance(self.scores >= 0)

    @cached_property
    def doubtful(self) -> Rows:
        """The nodes about which some surrogate is not certain."""
        return np.flatnonzero(np.isfinite(self.scores).any(axis=0))

    @cached_property
    def error(self) -> Array:
        """The probability of misclassification at each doubtful node: the paper's ERR."""
        chance = self.event.chance(ndtr(self.scores[:, self.doubtful]))
        return np.where(self.predicted[self.doubtful], 1 - chance, chance)

    @cached_property
    def estimate(self) -> float:
        """The probability of the predicted failure region."""
        return float(self.weights @ self.predicted)

    @cached_property
    def standard_error(self) -> float:
        """Of `estimate`, from having only N nodes."""
        count, failing = tuning.NODE_REPLICATES, self.weights * self.predicted
        if self.update:  # It is a ratio.
            if not self.update.is_resolved:
                return 1.0
            failing = failing - self.estimate * self.weights
        replicates = count * failing.reshape(-1, count).sum(axis=0)
        # The replicates can agree by chance, yet nothing is known to better than one node.
        one_node = self.estimate / max(int(self.predicted.sum()), 1)
        return float(np.sqrt(replicates.var(ddof=1) / count + one_node**2))


@dataclass(eq=False)
class _Block:
    """A stretch of the nodes under one density, with the sweeps that have been made of it."""

    points: Array  # (n, d)
    ratios: Array  # (n,): the inputs' density over the one that they were drawn from
    caches: dict[Hashable, Any] = field(default_factory=dict)  # by the surrogate's cache_key


class Nodes:
    """Scrambled sequences that last a campaign, mapped through a density for each event."""

    def __init__(self, dimension: int, options: Options, events: int = 1) -> None:
        """So many `events` have nodes of their own at once, and share the memory for two."""
        self._options, self._dimension, self._events = options, dimension, events
        rng = generator(options.seed, "nodes")
        self._nets = [self._net(rng)]
        self._pilot = DigitalNet(uniforms_needed(dimension), rng).uniforms(0, pilot_size(dimension))
        self._blocks: dict[tuple[Density, int, int], _Block] = {}

    def keep_only(self, densities: Sequence[Density], surrogates: Sequence[Surrogate]) -> None:
        """Drop the nodes of other importance densities, and the sweeps of other cache_keys."""
        cache_keys = {surrogate.cache_key for surrogate in surrogates}
        kept = {PLAIN, *densities}
        self._blocks = {key: block for key, block in self._blocks.items() if key[0] in kept}
        for block in self._blocks.values():
            block.caches = {key: cache for key, cache in block.caches.items() if key in cache_keys}

    def affordable(self, event: Event, runs: int, *, at_need: bool = False) -> int:
        """The most nodes that a sweep should take: a power of two."""
        at_need &= self._dimension > tuning.FEW_INPUTS
        most = UTMOST_NODE_COORDINATES if at_need else tuning.MOST_NODE_COORDINATES
        most = min(most, 2 * most // self._events)
        inputs = self._dimension * max(len(event.surrogates), *(s.parts for s in event.surrogates))
        count = min(MOST_SWEEP_WORK // runs**2, most // inputs)
        return 2 ** int(np.clip(count.bit_length() - 1, *NODE_LIMIT_POWERS))

    def density(self, event: Event, runs: int, earlier: Density = PLAIN) -> Density:
        """The inputs' own if failure is common, and otherwise an importance density.

        Among many inputs it is always the latter, whose nodes are more even where that matters.
        """
        points, _ = Mixture.standard(self._dimension).draw(self._pilot)
        rng, basis = generator(self._options.seed, "density", runs), None
        if event.likelihood:
            return self._updated_density(event, event.likelihood, points, runs)
        if self._dimension > tuning.FEW_INPUTS:
            basis = failure_directions(event.height, points, rng)
        else:
            failing = event.chance(event.means(points) >= 0).mean()
            if failing * (self._options.nodes or tuning.FEWEST_NODES) >= ENOUGH_FAILING_NODES:
                return PLAIN
        return cross_entropy(
            lambda points: event.log_chance(event.scores(points)), self._pilot, rng, earlier, basis
        )

    def _updated_density(
        self, event: Event, likelihood: Likelihood, pilot: Array, runs: int
    ) -> Density:
        """Half for all that explains the observations, and half for what then fails."""
        rng, basis = generator(self._options.seed, "updated density", runs), None
        uniforms = DigitalNet(uniforms_needed(self._dimension), rng).uniforms(0, PILOT_SIZE)
        if self._dimension > tuning.FEW_INPUTS:
            basis = informed_directions(likelihood, event.height, pilot, rng)

        def failing(points: Array) -> Array:
            return likelihood.log_mean(points) + event.log_chance(event.scores(points))

        whole, part = (
            narrow_density(f, uniforms, rng, basis) for f in (likelihood.log_mean, failing)
        )
        return whole + part

    def integrate(
        self, event: Event, density: Density, count: int, earlier: Integral | None = None
    ) -> Integral:
        """The event on the first `count` nodes, of which `earlier` holds some already."""
        start = len(earlier.points) if earlier else 0
        count += -count % tuning.NODE_REPLICATES
        if (key := (density, start, count)) not in self._blocks:
            self._blocks[key] = self._draw(*key)
        block = self._blocks[key]
        points, weights = block.points, block.ratios / count
        certain = CERTAIN_PLAIN if density == PLAIN else CERTAIN_WEIGHTED
        scores = np.empty((len(event.surrogates), len(points)))
        for row, surrogate in enumerate(event.surrogates):
            cache = block.caches.pop(surrogate.cache_key, None)
            scores[row], cache = surrogate.sweep(points, certain, cache)
            if len(event.surrogates) <= MOST_CACHED_SWEEPS:
                block.caches[surrogate.cache_key] = cache
        if earlier:
            points = np.vstack([earlier.points, points])
            weights = np.concatenate([earlier.weights * (start / count), weights])
            scores = np.hstack([earlier.scores, scores])
        update = Update.of(event.likelihood, block.points, block.ratios)
        if update and earlier and earlier.update:
            update = earlier.update + update
        return Integral(
            event=event,
            density=density,
            points=points,
            weights=update.weights if update else weights,
            scores=scores,
            update=update,
        )

    def _net(self, rng: np.random.Generator) -> DigitalNet:
        return DigitalNet(uniforms_needed(self._dimension), rng, replicates=tuning.NODE_REPLICATES)

    def _draw(self, density: Density, start: int, stop: int) -> _Block:
        if (sequence := density[0].sequence if density else 0) == len(self._nets):
            self._nets.append(self._net(generator(self._options.seed, "other nodes")))
        mixture, size = mixture_of(density, self._dimension), NODES_DRAWN_AT_ONCE
        size //= 1 if self._dimension <= tuning.FEW_INPUTS else 8

        def draw(first: int) -> tuple[Array, Array]:
            return mapped(mixture, self._nets[sequence].uniforms(first, min(first + size, stop)))

        points, ratios = zip(*parallel_map(draw, range(start, stop, size)), strict=True)
        return _Block(np.concatenate(points), np.concatenate(ratios))


def integrate_afresh(
    events: Sequence[Event], mixture: Mixture, count: int, rng: np.random.Generator
) -> list[Integral]:
    """Events that have the same surrogates, on `count` nodes that are independent of all others."""
    net = DigitalNet(uniforms_needed(mixture.dimension), rng, replicates=tuning.NODE_REPLICATES)
    points, ratios = mapped(mixture, net.uniforms(0, count))
    sweeps = (each.sweep(points, CERTAIN_WEIGHTED, None) for each in events[0].surrogates)
    scores = np.array([scores for scores, _ in sweeps])
    update = Update.of(events[0].likelihood, points, ratios)
    weights = update.weights if update else ratios / count
    return [
        Integral(event=event, points=points, weights=weights, scores=scores, update=update)
        for event in events
    ]


def mapped(mixture: Mixture, uniforms: Array) -> tuple[Array, Array]:
    """Points (n, d) of the mixture, and the inputs' density over its own (n,)."""
    points, log_ratios = mixture.draw(uniforms)
    return points.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE), np.exp(log_ratios)
