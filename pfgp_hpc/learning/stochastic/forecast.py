"""What the ordinal model says of one estimand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Options, Space
from pfgp_hpc.learning.goals.protocol import Estimand
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.reliability.directions import failure_directions
from pfgp_hpc.reliability.importance_sampling import cross_entropy, mixture_of
from pfgp_hpc.reliability.integration import mapped
from pfgp_hpc.reliability.mixture import uniforms_needed
from pfgp_hpc.reliability.system import system_limit_state
from pfgp_hpc.reliability.weighted_runs import Uncertain
from pfgp_hpc.surrogates.ordinal import regression
from pfgp_hpc.surrogates.ordinal.regression import OrdinalModel

PILOT_NODES, NODES = 2**10, 2**13
# The nodes follow this power of the chance of failure, to serve both it and its root.
NODES_POWER = 0.7
# The chance is known to the model's misfit at best, so no density trusts it to be nearer to 1.
LEAST_CHANCE_OF_SAFETY = 0.02
# A heavy tail may be heavier still, so the runs then follow a lower power than the root.
HEAVY_TAIL_POWER = 0.4


@dataclass(frozen=True, kw_only=True, eq=False)
class Forecast:
    model: OrdinalModel
    threshold: float
    space: Space
    nodes: Array  # (N, d)
    masses: Array  # (N,): the probability that each stands for
    chances: Array  # (N,): that a run there fails
    draws: Array  # (S,): of the probability, from the posterior
    at_median: float  # the probability, if each run gave the median output at its point

    @classmethod
    def of(cls, model: OrdinalModel, estimand: Estimand, rng: np.random.Generator) -> Self:
        space, threshold = estimand.space, estimand.shift

        def log_height(points: Array) -> Array:
            return NODES_POWER * model.log_chances(space.snap(points), threshold)

        def median(points: Array) -> Array:
            return np.asarray(model.scores(space.snap(points), threshold).mean(axis=1))

        size, basis = uniforms_needed(space.dimension), None
        if space.dimension > tuning.FEW_INPUTS:
            pilot = rng.standard_normal((PILOT_NODES, space.dimension))
            basis = failure_directions(median, pilot, rng)
        pilot = DigitalNet(size, rng).uniforms(0, PILOT_NODES)
        mixture = mixture_of(cross_entropy(log_height, pilot, rng, basis=basis), space.dimension)
        nodes, ratios = mapped(mixture, DigitalNet(size, rng, replicates=2).uniforms(0, NODES))
        scores, masses = model.scores(space.snap(nodes), threshold), ratios / NODES
        if masses @ (chances := ndtr(scores)).mean(axis=1) > 0.5:  # The sum then matters most.
            masses /= masses.sum()
        return cls(
            model=model,
            threshold=threshold,
            space=space,
            nodes=nodes,
            masses=masses,
            chances=chances.mean(axis=1),
            draws=(masses @ chances).clip(1e-100, 1),
            at_median=float(masses @ (scores.mean(axis=1) >= 0)),
        )

    @property
    def mean(self) -> float:
        return float(self.draws.mean())

    @property
    def own(self) -> Uncertain:
        """The model's own estimate."""
        return Uncertain(float(np.median(self.draws)), float(self.draws.var()))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of one run's term, if the runs are placed for this estimand."""
        variances = self.chances.clip(1e-200) * np.maximum(1 - self.chances, LEAST_CHANCE_OF_SAFETY)
        return (
            float(self.heights.sum() * (self.masses @ (variances / self.height(self.chances))))
            ** 0.5
        )

    def height(self, chances: Array) -> Array:
        """The best density of the runs is the inputs' times this: a run's standard deviation."""
        power = HEAVY_TAIL_POWER if self.model.has_heavy_tail else 0.5
        safety = np.maximum(1 - chances, LEAST_CHANCE_OF_SAFETY)
        return np.asarray(chances.clip(1e-200) ** power * np.sqrt(safety))

    @cached_property
    def heights(self) -> Array:
        """(N,): each node's part of that density, before it is normalised."""
        return self.masses * self.height(self.chances)

    def chances_at(self, points: Array) -> Array:
        """(n,) at points (n, d)."""
        return self.model.chances(self.space.snap(points), self.threshold)


class Forecaster:
    """From one set of finished runs. It fits a model for each check, as it is asked for."""

    def __init__(self, coordinates: Coordinates, options: Options, runs: Evidence) -> None:
        self._coordinates, self._options, self._runs = coordinates, options, runs
        self._models: dict[str, OrdinalModel] = {}
        self._forecasts: dict[str, Forecast] = {}

    def __call__(self, estimand: Estimand) -> Forecast:
        if (name := estimand.name) not in self._forecasts:
            rng = generator(self._options.seed, f"forecast {name}", len(self._runs.points))
            self._forecasts[name] = Forecast.of(self._model(estimand), estimand, rng)
        return self._forecasts[name]

    def _model(self, estimand: Estimand) -> OrdinalModel:
        if (name := estimand.check.name if estimand.check else "") not in self._models:
            runs, options = self._runs, estimand.criterion.options
            runs = runs.of_conditions(estimand.check.conditions) if estimand.check else runs
            g = np.full(len(runs.points), np.finfo(float).max)
            g[runs.answered] = _one_output(runs.limit_states[runs.answered], options)
            rows = runs.answered | (options.on_error == "failure")
            rng = generator(options.seed, "ordinal", len(g))
            self._models[name] = regression.fit(self._coordinates, runs.points[rows], g[rows], rng)
        return self._models[name]


def _one_output(g: Array, options: Options) -> Array:
    """(n,): the system's limit state, from its conditions' (n, c), whose noise may be shared."""
    if g.shape[1] > 1 and not (options.curve and options.curve.column is None):
        sizes = np.median(np.abs(g), axis=0)
        with np.errstate(over="ignore", under="ignore"):
            scaled = (g / np.where(sizes > 1e-100, sizes, 1)).clip(-1e300, 1e300)
        g = np.where(scaled == 0, g, scaled)
    return system_limit_state(options.join, g.T)
