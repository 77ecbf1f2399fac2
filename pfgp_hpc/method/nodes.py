"""Integrate over the inputs, on weighted randomised low-discrepancy nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.method.coordinates import FARTHEST
from pfgp_hpc.method.density import follow
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.mixture import Mixture
from pfgp_hpc.method.protocol import Array, Options
from pfgp_hpc.method.sequences import Sobol, generator
from pfgp_hpc.method.surrogate import Surrogate
from pfgp_hpc.method.sweep import Sweep

# How many deviations settle a node. The chance that is then ignored, 1e-9 or 1e-15, is far below
# the probabilities for which such nodes are used.
CERTAIN = {"plain": 6.0, "weighted": 8.0}
REPLICATES = 8
FEWEST_NODES = 2**13
# With fewer failing nodes than this, the nodes move to where the failures are.
_ENOUGH_FAILING = 800
# Bounds on nodes * runs^2 and nodes * inputs, which set the time and the memory of a sweep.
_MOST_WORK = 2**38
_MOST_COORDINATES = 2**23


@dataclass(frozen=True, kw_only=True, eq=False)
class Integral:
    """An event on N nodes. Replicates take turns, so node i belongs to replicate i % REPLICATES."""

    event: Event
    mixture: Mixture
    points: Array  # (N, d)
    weights: Array  # (N,): sum(weights * f) estimates E[f]
    scores: Array  # (k, N)

    @cached_property
    def predicted(self) -> np.ndarray:
        """(N,): whether the surrogates' means put each node in the event."""
        return self.event.chance(self.scores >= 0)

    @cached_property
    def doubtful(self) -> np.ndarray:
        """The nodes about which some surrogate is not certain."""
        return np.flatnonzero(np.isfinite(self.scores).any(axis=0))

    @cached_property
    def error(self) -> Array:
        """The chance that `predicted` is wrong at each doubtful node: the paper's ERR."""
        chance = self.event.chance(ndtr(self.scores[:, self.doubtful]))
        return np.where(self.predicted[self.doubtful], 1 - chance, chance)

    @cached_property
    def estimate(self) -> float:
        """The probability of the predicted failure region."""
        return float(self.weights @ self.predicted)

    @cached_property
    def sampling_error(self) -> float:
        """The standard error of `estimate` that comes from having only N nodes."""
        failing = self.weights * self.predicted
        replicates = REPLICATES * failing.reshape(-1, REPLICATES).sum(axis=0)
        # The replicates can agree by chance, yet nothing is known to better than one node.
        one_node = self.estimate / max(int(self.predicted.sum()), 1)
        return float(np.sqrt(replicates.var(ddof=1) / REPLICATES + one_node**2))


class Nodes:
    """One scrambled sequence for the whole campaign, mapped through a density for each event."""

    def __init__(self, dimension: int, options: Options) -> None:
        self._options, self._dimension = options, dimension
        rng = generator(options.seed, "nodes")
        self._sobol = Sobol(dimension + 1, rng, replicates=REPLICATES)
        self._pilot = Sobol(dimension + 1, rng).uniforms(0, 2**11 if dimension < 8 else 2**12)[0]
        self._plain = np.empty((0, dimension))
        self._held: dict[tuple[object, int, int], Sweep] = {}

    def release_all_but(self, surrogates: tuple[Surrogate, ...]) -> None:
        """Drop the sweeps that a refit has made useless."""
        current = {surrogate.hyperparameters for surrogate in surrogates}
        self._held = {key: sweep for key, sweep in self._held.items() if key[0] in current}

    def affordable(self, runs: int) -> int:
        """The most nodes that a sweep should take: a power of two."""
        count = min(_MOST_WORK // runs**2, _MOST_COORDINATES // self._dimension)
        return 2 ** int(np.clip(count.bit_length() - 1, 15, 20))

    def density(self, event: Event, runs: int) -> Mixture:
        standard = Mixture.standard(self._dimension)
        points, _ = standard.draw(self._pilot)
        failing = event.chance(event.scores(points) >= 0).mean()
        if failing * (self._options.nodes or FEWEST_NODES) >= _ENOUGH_FAILING:
            return standard
        return follow(
            lambda points: event.log_chance(event.scores(points)),
            self._pilot,
            generator(self._options.seed, "density", runs),
        )

    def integrate(
        self, event: Event, mixture: Mixture, count: int, earlier: Integral | None = None
    ) -> Integral:
        """The event on the first `count` nodes, of which `earlier` holds some already."""
        start = len(earlier.points) if earlier else 0
        count += -count % REPLICATES
        points, weights = self._draw(mixture, start, count)
        weights /= count
        scores = np.array(
            [self._sweep(each, points, start, mixture.is_standard) for each in event.surrogates]
        )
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
        return np.clip(points, -FARTHEST, FARTHEST), np.exp(log_weights)

    def _uniforms(self, start: int, stop: int) -> Array:
        uniforms = self._sobol.uniforms(start // REPLICATES, stop // REPLICATES)
        return uniforms.swapaxes(0, 1).reshape(stop - start, self._dimension + 1)

    def _sweep(self, surrogate: Surrogate, points: Array, start: int, fixed: bool) -> Array:
        """Scores (n,) at `points`: an update of the last ones, where nodes and prior are held."""
        posterior, key = surrogate.posterior, (surrogate.hyperparameters, start, len(points))
        sweep = self._held.get(key) if fixed else None
        if sweep is None or not sweep.can_continue(posterior):
            sweep = Sweep(
                posterior, surrogate.locate(points), CERTAIN["plain" if fixed else "weighted"]
            )
            if fixed:
                self._held[key] = sweep
        return sweep.scores(posterior, surrogate.inflation)
