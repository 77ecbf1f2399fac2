"""Integrate over the inputs, on weighted randomised low-discrepancy nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Options, Rows
from pfgp_hpc.numerics.sequences import Sobol, generator
from pfgp_hpc.reliability.importance_sampling import cross_entropy
from pfgp_hpc.reliability.mixture import Mixture
from pfgp_hpc.reliability.system import Event


@dataclass(frozen=True, kw_only=True, eq=False)
class Integral:
    """An event on N nodes. The replicates of the sequence take turns among them."""

    event: Event
    mixture: Mixture
    points: Array  # (N, d)
    weights: Array  # (N,): sum(weights * f) estimates E[f]
    scores: Array  # (k, N)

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
        replicates = count * failing.reshape(-1, count).sum(axis=0)
        # The replicates can agree by chance, yet nothing is known to better than one node.
        one_node = self.estimate / max(int(self.predicted.sum()), 1)
        return float(np.sqrt(replicates.var(ddof=1) / count + one_node**2))


class Nodes:
    """One scrambled sequence for the whole campaign, mapped through a density for each event."""

    def __init__(self, dimension: int, options: Options) -> None:
        self._options, self._dimension = options, dimension
        rng = generator(options.seed, "nodes")
        self._sobol = Sobol(dimension + 1, rng, replicates=tuning.NODE_REPLICATES)
        self._pilot = Sobol(dimension + 1, rng).uniforms(0, tuning.pilot_size(dimension))[0]
        self._plain = np.empty((0, dimension))
        self._caches: dict[tuple[int, int, int], Any] = {}

    def affordable(self, runs: int) -> int:
        """The most nodes that a sweep should take: a power of two."""
        count = min(
            tuning.MOST_SWEEP_WORK // runs**2, tuning.MOST_NODE_COORDINATES // self._dimension
        )
        return 2 ** int(np.clip(count.bit_length() - 1, *tuning.NODE_LIMIT_POWERS))

    def density(self, event: Event, runs: int) -> Mixture:
        """The inputs' own if failure is common, and otherwise an importance density."""
        standard = Mixture.standard(self._dimension)
        points, _ = standard.draw(self._pilot)
        failing = event.chance(event.scores(points) >= 0).mean()
        if failing * (self._options.nodes or tuning.FEWEST_NODES) >= tuning.ENOUGH_FAILING_NODES:
            return standard
        return cross_entropy(
            lambda points: event.log_chance(event.scores(points)),
            self._pilot,
            generator(self._options.seed, "density", runs),
        )

    def integrate(
        self, event: Event, mixture: Mixture, count: int, earlier: Integral | None = None
    ) -> Integral:
        """The event on the first `count` nodes, of which `earlier` holds some already."""
        start = len(earlier.points) if earlier else 0
        count += -count % tuning.NODE_REPLICATES
        points, weights = self._draw(mixture, start, count)
        weights /= count
        certain = tuning.CERTAIN_PLAIN if mixture.is_standard else tuning.CERTAIN_WEIGHTED
        caches = self._caches if mixture.is_standard else {}
        scores = np.empty((len(event.surrogates), len(points)))
        for row, surrogate in enumerate(event.surrogates):
            key = row, start, count
            scores[row], caches[key] = surrogate.sweep(points, certain, caches.pop(key, None))
        if earlier:
            points = np.vstack([earlier.points, points])
            weights = np.concatenate([earlier.weights * (start / count), weights])
            scores = np.hstack([earlier.scores, scores])
        return Integral(event=event, mixture=mixture, points=points, weights=weights, scores=scores)

    def _draw(self, mixture: Mixture, start: int, stop: int) -> tuple[Array, Array]:
        if mixture.is_standard:
            if stop > len(self._plain):
                more, _ = mixture.draw(self._uniforms(len(self._plain), stop))
                self._plain = np.vstack([self._plain, more])
            return self._plain[start:stop], np.ones(stop - start)
        points, log_weights = mixture.draw(self._uniforms(start, stop))
        return np.clip(points, -tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE), np.exp(log_weights)

    def _uniforms(self, start: int, stop: int) -> Array:
        replicates = tuning.NODE_REPLICATES
        uniforms = self._sobol.uniforms(start // replicates, stop // replicates)
        return uniforms.swapaxes(0, 1).reshape(stop - start, self._dimension + 1)
