"""Compose a life from the surrogate of one period.

A node is a set of inputs, and is tried in every period: that gives the instant probabilities. It
also has a history, in which the renewed inputs are drawn afresh for each period. It fails *first*
in a period if it fails there, and its history has not failed before. The annual and cumulative
probabilities follow from those of failing first.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Life, Mask, Options, Space
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.reliability import calibration
from pfgp_hpc.reliability.importance_sampling import (
    Density,
    basis_of,
    fit_density,
    mixture_of,
    temper,
)
from pfgp_hpc.reliability.integration import CERTAIN_PLAIN, mapped
from pfgp_hpc.reliability.intervals import half_width_of_paths
from pfgp_hpc.reliability.life_paths import LIFE_PATHS, Paths
from pfgp_hpc.reliability.mixture import uniforms_needed
from pfgp_hpc.reliability.periods import Measure, Periods, in_each, scores, sides
from pfgp_hpc.reliability.redrawing import redrawn

# Nodes are added so many at a time, or fewer if that would be more than so many coordinates.
NODES_AT_ONCE, COORDINATES_AT_ONCE = 2**11, 2**22
# The surrogate's error is taken from so many nodes, or from this share of them all.
FEWEST_SCORED, SCORED_SHARE = 2**12, 1 / 8
# The density is fitted so many times, to so many nodes.
DENSITY_ROUNDS, DENSITY_NODES = 2, 2**11
# It takes so many failing nodes to fit one.
FEWEST_FITTED_NODES = 32
# What the paths seldom reach, beyond this score, is bounded by Markov's inequality.
FARTHEST_PATH = 3.7
# The error of integration has this share of alpha, as nodes are added until it seems small.
INTEGRATION_ALPHA_SHARE = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class LifeBounds:
    """Each is (3, T): of the instant, the annual and the cumulative probabilities."""

    estimate: Array
    surrogate: Array  # the half-width that is due to it
    integration: Array  # likewise

    @property
    def half_width(self) -> Array:
        return np.hypot(self.surrogate, self.integration)


class LifeIntegral:
    """Sums over the nodes so far, for T periods. The `space` is that of one period's inputs."""

    def __init__(
        self, periods: Periods, space: Space, options: Options, density: Density, runs: int
    ) -> None:
        assert options.life
        self._periods, self._space, self._options = periods, space, options
        self._life: Life = options.life
        self._rng = generator(options.seed, "life", runs)
        self._mixture = mixture_of(density, space.dimension)
        replicates, size = tuning.NODE_REPLICATES, self._life.periods
        self._net = DigitalNet(uniforms_needed(space.dimension), self._rng, replicates=replicates)
        self._paths: Paths | None = None
        self._nodes = self._scored = 0  # how many there are, and how many have had their scores
        self._totals = np.zeros(replicates)  # of the weights
        # The first axis is for failing in a period, and for failing first in it.
        self._sums = np.zeros((2, replicates, size))
        self._path_errors = np.zeros((2, LIFE_PATHS, size))
        self._counts, self._tails = np.zeros((2, 2, size))

    def extend(self, nodes: int) -> None:
        """To so many, or to the next power of two."""
        nodes = 1 << (nodes - 1).bit_length()
        most = COORDINATES_AT_ONCE // (self._life.periods * self._space.dimension)
        most = max(1 << max(most.bit_length() - 1, 0), tuning.NODE_REPLICATES)
        while self._nodes < nodes:
            start, self._nodes = self._nodes, self._nodes + min(nodes, most, NODES_AT_ONCE)
            is_scored = self._scored < max(FEWEST_SCORED, SCORED_SHARE * self._nodes)
            self._add(*mapped(self._mixture, self._net.uniforms(start, self._nodes)), is_scored)

    def bounds(self, scale: float | None) -> LifeBounds:
        """The surrogates' errors have been `scale` times their claims, if that is known."""
        sums, total = self._sums.sum(axis=1) / self._nodes, self._totals.sum() / self._nodes
        estimate, count = _curves(sums, total), tuning.NODE_REPLICATES
        paths = _curves(sums[:, None] + self._path_errors / self._scored, total)
        errors = paths - estimate[:, None]
        errors = self._paths.rescaled(errors) if self._paths else errors
        errors = errors.swapaxes(1, 2).reshape(-1, LIFE_PATHS)
        tails = _errors_of_curves(self._tails / self._scored, estimate).ravel()
        surrogate = [
            half_width_of_paths(*each, scale, self._options)
            for each in zip(errors, tails, strict=True)
        ]
        each = self._nodes / count
        replicates = _curves(self._sums / each, self._totals[:, None] / each)
        # The replicates can agree by chance, yet nothing is known to better than one node.
        one_node = estimate / np.vstack([self._counts, self._counts[1].cumsum()]).clip(1)
        error = np.sqrt(replicates.var(axis=1, ddof=1) / count + one_node**2)
        alpha = np.array(INTEGRATION_ALPHA_SHARE * (1 - self._options.confidence))
        return LifeBounds(
            estimate=estimate,
            surrogate=np.reshape(surrogate, estimate.shape),
            integration=calibration.student(alpha, 1.0) * error,
        )

    def _add(self, points: Array, weights: Array, is_scored: bool) -> None:
        measure, count = scores if is_scored else sides, tuning.NODE_REPLICATES
        own, history = _tried(self._periods, measure, self._space, self._life, points, self._rng)
        failing = _failing(own, history)
        by_replicate = weights * (np.arange(len(points)) % count == np.arange(count)[:, None])
        self._totals += by_replicate.sum(axis=1)
        self._sums += by_replicate @ failing
        self._counts += failing.sum(axis=1)
        if not is_scored:
            return
        self._scored += len(points)
        tails = np.where(np.abs(own) > FARTHEST_PATH, ndtr(-np.abs(own)), 0)
        self._tails += weights @ np.array([tails, tails * _alive(history >= 0)])
        rows = np.minimum(np.abs(own), np.abs(history)).min(axis=1) < CERTAIN_PLAIN
        if not rows.any():
            return
        self._paths = self._paths or Paths.of(self._periods, points, weights, own, self._rng)
        own, history, weights, before = own[rows], history[rows], weights[rows], failing[:, rows]
        for number, path in enumerate(self._paths.shifts):
            self._path_errors[:, number] += weights @ _failing(own + path, history + path)
        self._path_errors -= (weights @ before)[:, None]


def life_density(
    periods: Periods, space: Space, options: Options, start: Density, floor: float, runs: int
) -> Density:
    """One that serves every period whose probability is above the `floor`, from a first guess."""
    assert options.life
    rng, density, life = generator(options.seed, "life density", runs), start, options.life
    for _ in range(DENSITY_ROUNDS):
        uniforms = DigitalNet(uniforms_needed(space.dimension), rng).uniforms(0, DENSITY_NODES)
        points, weights = mapped(mixture_of(density, space.dimension), uniforms)
        failing = _failing(*_tried(periods, sides, space, life, points, rng))
        if (rows := failing[0].any(axis=1)).sum() < FEWEST_FITTED_NODES:
            break
        # Few nodes fail first in any one period, so its neighbours help to tell its probability.
        sizes = uniform_filter1d(weights @ failing / len(weights), 1 + life.periods // 8)
        # This makes the sum of the periods' relative variances least.
        variances = np.einsum("knt,kt->n", failing, np.maximum(sizes, floor) ** -2)
        odds = temper(np.log(weights[rows] * np.sqrt(variances[rows])))[0]
        density = fit_density(points[rows], odds, rng, basis_of(start))
    return density


def _tried(
    periods: Periods,
    measure: Measure,
    space: Space,
    life: Life,
    points: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """(n, T) twice: each of the points (n, d) in every period, and its history as far as needed."""
    every = np.arange(life.periods)
    own = in_each(periods, measure, points, every)
    if not life.renewed:
        return own, own
    last = np.where(own > -CERTAIN_PLAIN, every, 0).max(axis=1)
    history = np.full(own.shape, -np.inf)
    if len((entries := np.nonzero(every < last[:, None]))[0]):
        fresh = redrawn(space, points[entries[0]], life.renewed, rng)
        history[entries] = periods.values(measure, fresh, entries[1])
    return own, history


def _failing(own: Array, history: Array) -> Mask:
    """(2, n, T): whether each node fails in each period, and whether it fails first there."""
    fails = own >= 0
    return np.array([fails, fails & _alive(history >= 0)])


def _alive(fails: Mask) -> Mask:
    """(n, T): whether no earlier period has failed."""
    first = np.where(fails.any(axis=1), fails.argmax(axis=1), fails.shape[1])
    return np.arange(fails.shape[1]) <= first[:, None]


def _curves(sums: Array, total: Array | float) -> Array:
    """(3, ..., T) from the probabilities of failing, and of failing first (2, ..., T).

    The weights come to about 1, a `total` that tells the survivors better once they are few.
    """
    instant, first = sums
    failed = first.cumsum(axis=-1)
    cumulative = np.where(failed < 0.5, failed, np.maximum(1 - (total - failed), 0.5)).clip(0, 1)
    survivors = np.where(failed < 0.5, 1 - failed, total - failed).clip(0) + first
    annual = np.divide(first, survivors, out=np.ones_like(first), where=survivors > 1e-12)
    return np.array([instant.clip(0, 1), annual, cumulative])


def _errors_of_curves(errors: Array, curves: Array) -> Array:
    """(3, T): the most that errors (2, T) in failing, and in failing first, do to the `curves`."""
    survivors = np.append(1, 1 - curves[2, :-1]).clip(1e-12)
    return np.array([errors[0], errors[1] / survivors, errors[1].cumsum()])
