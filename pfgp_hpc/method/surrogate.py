"""A surrogate of one margin: how it is fitted, kept up to date, and calibrated."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from pfgp_hpc.method.coordinates import Coordinates
from pfgp_hpc.method.fitting import Fit, Hyperparameters, Likelihood, Sample
from pfgp_hpc.method.parallel import parallel_map
from pfgp_hpc.method.posterior import Posterior
from pfgp_hpc.method.prior import Prior
from pfgp_hpc.method.protocol import Array, Options
from pfgp_hpc.method.sequences import generator
from pfgp_hpc.method.warp import Warp

# The kernels to choose from, each with the log-likelihood by which it must beat the roughest.
# One that is too rough costs a few runs; one that is too smooth makes `chebyshev` false.
_HANDICAPS = {"matern52": 2.0, "squared-exponential": 6.0, "matern32": 0.0}
# Hyperparameters are fitted on at most this many runs; predictions use them all.
_MOST_FITTED = 400
# Below this many runs a fit is so cheap that every kernel is tried every time.
_SMALL_SAMPLE = 128
_REFIT_GROWTH, _HURRIED_GROWTH = 1.1, 1.3
_REFIT_SURPRISE, _HURRIED_SURPRISE = 2.0, 4.0
_REMEMBERED_ERRORS = 32
# Deviations are inflated by the recent errors. An outlier counts only so much, as a refit follows.
_LARGEST_ERROR = 3.0
_ERROR_HALF_LIFE = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class Surrogate:
    """A belief about one warped margin, as a function of standard normal points."""

    coordinates: Coordinates
    hyperparameters: Hyperparameters
    posterior: Posterior
    noise: float  # the variance of a further observation, after the warp
    inflation: float = 1.0  # multiplies every deviation

    def locate(self, points: Array) -> Array:
        return self.coordinates(points, self.hyperparameters.blend)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Mean (n,) and deviation (n,) of the warped margin; `warp.invert` gives margins."""
        mean, variance = self.posterior.predict(self.locate(points))
        return mean, self.inflation * np.sqrt(variance)

    def scores(self, points: Array) -> Array:
        """(n,): the margin is >= 0 with probability Phi(score)."""
        mean, deviation = self.predict(points)
        return mean / deviation

    def covariance(self, points: Array) -> Array:
        return self.inflation**2 * self.posterior.covariance(self.locate(points))

    @property
    def warp(self) -> Warp:
        return self.hyperparameters.warp


@dataclass(frozen=True, kw_only=True)
class Memory:
    """What is carried from one step to the next. With the runs, it rebuilds the surrogate."""

    hyperparameters: Hyperparameters
    ends: list[int]  # the number of runs at the last fit, and at each update since
    fits: list[Fit]  # the last fit of each kernel, best first
    # Errors of the latest predictions, each made before its run was seen, in deviations.
    errors: list[float] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Memory":
        chosen = stored["hyperparameters"]
        prior = Prior(**chosen["prior"] | {"lengths": tuple(chosen["prior"]["lengths"])})
        return cls(
            hyperparameters=Hyperparameters(
                prior=prior,
                warp=Warp(**chosen["warp"]),
                blend=tuple(chosen["blend"]),
                nugget=chosen["nugget"],
            ),
            ends=stored["ends"],
            fits=[Fit(**fit) for fit in stored["fits"]],
            errors=stored["errors"],
        )


class Regression:
    """Makes the surrogate of one margin from its runs."""

    def __init__(self, coordinates: Coordinates, options: Options, condition: int) -> None:
        self._coordinates, self._options = coordinates, options
        noise = options.noise
        self._known_noise = 0.0 if isinstance(noise, str) else noise[condition] ** 2
        self._held: Posterior | None = None

    def update(
        self, points: Array, margins: Array, memory: Memory | None, *, fresh: int, hurry: bool
    ) -> tuple[Surrogate, Memory]:
        """Learn from points (n, d) and margins (n,), of which the last `fresh` are new."""
        if memory is None:
            memory = self._refit(points, margins, None)
            return self.restore(points, margins, memory), memory
        memory = replace(memory, ends=sorted({*memory.ends, len(points)}))
        surrogate = self.restore(points, margins, memory)
        errors = surrogate.posterior.residuals[len(points) - fresh :].tolist()
        memory = replace(memory, errors=(memory.errors + errors)[-_REMEMBERED_ERRORS:])
        if fresh and self._refit_is_due(memory, len(points), _root_mean_square(errors), hurry):
            del surrogate  # At thousands of runs, each is hundreds of megabytes.
            memory = self._refit(points, margins, memory)
            return self.restore(points, margins, memory), memory
        return replace(surrogate, inflation=self._inflation(memory)), memory

    def restore(self, points: Array, margins: Array, memory: Memory) -> Surrogate:
        chosen = memory.hyperparameters
        noise = chosen.nugget
        if self._known_noise:
            noise += self._known_noise * float(chosen.warp.slope(np.zeros(1))[0]) ** 2
        x, y = self._coordinates(points, chosen.blend), chosen.warp(margins)
        return Surrogate(
            coordinates=self._coordinates,
            hyperparameters=chosen,
            posterior=self._condition(chosen.prior, x, y, noise, memory.ends),
            noise=noise,
            inflation=self._inflation(memory),
        )

    def _condition(
        self, prior: Prior, x: Array, y: Array, noise: float, ends: list[int]
    ) -> Posterior:
        """Update the last posterior where it serves. Starting afresh gives the very same digits."""
        held, self._held = self._held, None
        if not (
            held
            and held.prior == prior
            and held.ends == tuple(ends[: len(held.ends)])
            and np.array_equal(held.x, x[: len(held)])
        ):
            held = Posterior.empty(prior, self._options.device)
        new = slice(len(held), None)
        self._held = held.extend(x[new], y[new], np.full(len(x), noise)[new], ends)
        return self._held

    def _inflation(self, memory: Memory) -> float:
        # The paper's intervals take the posterior as it is.
        if self._options.interval != "chebyshev" or not memory.errors:
            return 1.0
        squares = np.minimum(np.square(memory.errors), _LARGEST_ERROR**2)
        weights = 0.5 ** (np.arange(len(squares))[::-1] / _ERROR_HALF_LIFE)
        return max(math.sqrt(np.average(squares, weights=weights)), 1.0)

    def _refit_is_due(self, memory: Memory, runs: int, surprise: float, hurry: bool) -> bool:
        if self._options.refit != "auto":
            return self._options.refit == "always"
        growth = runs / memory.ends[0]
        if hurry:
            return growth >= _HURRIED_GROWTH or (surprise > _HURRIED_SURPRISE and growth > 1.05)
        return growth >= _REFIT_GROWTH or (surprise > _REFIT_SURPRISE and growth > 1.02)

    def _refit(self, points: Array, margins: Array, memory: Memory | None) -> Memory:
        runs, options = len(points), self._options
        rng = generator(options.seed, "fit", runs)
        if runs > _MOST_FITTED:
            rows = rng.choice(runs, _MOST_FITTED, replace=False)
            points, margins = points[rows], margins[rows]
        x = self._coordinates(points)
        sample = Sample(
            x=x,
            skews=np.array([self._coordinates(points, full) - x for full in ((1, 0), (0, 1))]),
            margins=margins,
            noise=np.full(len(x), self._known_noise),
            learn_noise=options.noise == "learn",
        )
        likelihood = Likelihood(sample, options.device)
        kernels = tuple(_HANDICAPS) if options.kernel == "auto" else (options.kernel,)
        starts = _starts(likelihood, kernels, memory.fits if memory else [], runs, rng)
        handicaps = _HANDICAPS if options.interval == "chebyshev" else {}
        fits = sorted(
            parallel_map(lambda start: likelihood.maximise(*start), starts),
            key=lambda fit: fit.loss + handicaps.get(fit.kernel, 0.0),
        )
        fits = [fit for fit in fits if math.isfinite(fit.loss)]
        if not fits and memory:
            return memory
        fits = fits or [Fit(kernels[0], likelihood.start(), 0.0)]
        latest: dict[str, Fit] = {}
        for fit in fits + (memory.fits if memory else []):
            latest.setdefault(fit.kernel, fit)
        return Memory(
            hyperparameters=likelihood.hyperparameters(fits[0].kernel, fits[0].parameters),
            ends=[runs],
            fits=list(latest.values()),
            errors=memory.errors if memory else [],
        )


def _starts(
    likelihood: Likelihood,
    kernels: tuple[str, ...],
    earlier: list[Fit],
    runs: int,
    rng: np.random.Generator,
) -> list[tuple[str, list[float]]]:
    """Where to search from: the earlier optima, and one new place in case they are local."""
    starts = [(fit.kernel, fit.parameters) for fit in earlier]
    if runs > _SMALL_SAMPLE and len(starts) > 2:
        starts = [starts[0], starts[rng.integers(1, len(starts))]]
    starts = starts or [(kernel, likelihood.start()) for kernel in kernels]
    return [*starts, (kernels[rng.integers(len(kernels))], likelihood.start(rng))]


def _root_mean_square(values: list[float]) -> float:
    return math.sqrt(sum(value * value for value in values) / len(values)) if values else 0.0
