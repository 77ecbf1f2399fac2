"""When to fit a Gaussian process's hyperparameters again, and where to search from."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.cautions import Caution, FitFailed, NoiseAdded
from pfgp_hpc.core import Array, Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.gp.hyperparameters import Fit, Hyperparameters, Parameters
from pfgp_hpc.surrogates.gp.likelihood import Likelihood, TrainingSet
from pfgp_hpc.surrogates.gp.posterior import Posterior

# The kernels that "auto" chooses from. Matérn 1/2 is as rough as a random walk, which no solver is.
# Each must beat the roughest by this much log-likelihood. One that is too smooth for a
# crease is sure of itself where it is wrong.
KERNEL_HANDICAPS = {"matern52": 2.0, "squared-exponential": 6.0, "matern32": 0.0}
# Up to this many runs a fit is so cheap that every kernel is tried every time.
CHEAP_FIT_RUNS = 128
# Standard deviations are inflated by the recent errors. Their weight halves every so
# many runs, and an outlier counts only up to so many standard deviations, as a refit follows it.
ERROR_HALF_LIFE, LARGEST_ERROR = 12, 3.0


@dataclass(frozen=True, kw_only=True)
class GaussianProcessState:
    """With the runs, this rebuilds the surrogate to the last digit."""

    hyperparameters: Hyperparameters
    ends: tuple[int, ...]  # the number of runs at the last fit, and at each update since
    fits: tuple[Fit, ...]  # the last fit of each kernel, best first
    errors: tuple[float, ...] = ()  # see `Surrogate.recent_errors`
    fit_failed: bool = False  # the last time that one was due


@dataclass(frozen=True)
class Fitter:
    coordinates: Coordinates
    options: Options
    known_noise: float = 0.0  # a variance, in the limit state's own units

    @classmethod
    def of(cls, coordinates: Coordinates, options: Options, condition: int) -> "Fitter":
        noise = options.noise
        return cls(coordinates, options, 0.0 if isinstance(noise, str) else noise[condition] ** 2)

    def training_set(self, points: Array, g: Array) -> TrainingSet:
        is_learnt = self.options.noise == "learn"
        return TrainingSet.of(
            self.coordinates, points, g, noise=self.known_noise, learn_noise=is_learnt
        )

    def noise(self, chosen: Hyperparameters) -> float:
        """The variance of a run, after the transform."""
        if not self.known_noise:
            return chosen.nugget
        return chosen.nugget + self.known_noise * float(chosen.transform.slope(np.zeros(1))[0]) ** 2

    def update(
        self,
        points: Array,
        g: Array,
        state: GaussianProcessState | None,
        residuals: Callable[[GaussianProcessState], Array],
        *,
        fresh: int,
        hurry: bool,
    ) -> GaussianProcessState:
        """As `Trainer.train`, for g (n,) or several alike (n, k).

        `residuals` gives (n,): each run's error given those before it, in standard deviations.
        """
        runs = len(points)
        if state is None:
            return self._fit(points, g, None)
        if fresh:
            state = replace(state, ends=tuple(sorted({*state.ends, runs})))
            errors = residuals(state)[runs - fresh :]
            remembered = (*state.errors, *errors.tolist())[-tuning.REMEMBERED_ERRORS :]
            state = replace(state, errors=remembered)
            growth, surprise = runs / state.ends[0], math.sqrt(np.mean(errors**2))
            if state.fit_failed or self._fit_is_due(growth, surprise, hurry):
                state = self._fit(points, g, state)
        return state

    def inflation(self, errors: tuple[float, ...]) -> float:
        """The factor on every standard deviation, after these recent errors."""
        if not self.options.has_safeguards or not errors:
            return 1.0
        squares = np.minimum(np.square(errors), LARGEST_ERROR**2)
        weights = 0.5 ** (np.arange(len(squares))[::-1] / ERROR_HALF_LIFE)
        return max(math.sqrt(np.average(squares, weights=weights)), 1.0)

    def _fit_is_due(self, growth: float, surprise: float, hurry: bool) -> bool:
        if self.options.refit != "auto":
            return self.options.refit == "always"
        rule = tuning.HURRIED_REFIT if hurry else tuning.REFIT
        is_surprised = surprise > rule.surprise and growth > rule.growth_if_surprised
        return growth >= rule.growth or is_surprised

    def handicapped_loss(self, fit: Fit) -> float:
        handicaps = KERNEL_HANDICAPS if self.options.has_safeguards else {}
        return fit.loss + handicaps.get(fit.kernel, 0.0)

    def _fit(
        self, points: Array, g: Array, state: GaussianProcessState | None
    ) -> GaussianProcessState:
        runs, options, earlier = len(points), self.options, state.fits if state else ()
        rng = generator(options.seed, "fit", runs)
        most = tuning.most_fitted(self.coordinates.dimension)
        if runs > most:
            rows = rng.choice(runs, most, replace=False)
            points, g = points[rows], g[rows]
        likelihood = Likelihood(self.training_set(points, g))
        kernels = tuple(KERNEL_HANDICAPS) if options.kernel == "auto" else (options.kernel,)
        if len(points) > tuning.MOST_FITTED_RUNS:
            kernels, earlier = kernels[:1], earlier[:1]
        starts = _starts(likelihood, kernels, earlier, runs, rng)
        fits = parallel_map(lambda start: likelihood.maximise(*start), starts)
        fits = sorted((fit for fit in fits if math.isfinite(fit.loss)), key=self.handicapped_loss)
        if not fits and state:
            return replace(state, fit_failed=True)
        fit_failed = not fits
        fits = fits or [Fit(kernels[0], likelihood.start(), 0.0)]
        latest: dict[str, Fit] = {}
        for fit in (*fits, *earlier):
            latest.setdefault(fit.kernel, fit)
        return GaussianProcessState(
            hyperparameters=likelihood.hyperparameters(fits[0].kernel, fits[0].parameters),
            ends=(runs,),
            fits=tuple(latest.values()),
            errors=state.errors if state else (),
            fit_failed=fit_failed,
        )


def fit_warnings(state: GaussianProcessState, posterior: Posterior) -> Iterator[Caution]:
    if state.fit_failed:
        yield FitFailed()
    if posterior.added_noise:
        yield NoiseAdded(math.sqrt(posterior.added_noise))


def _starts(
    likelihood: Likelihood,
    kernels: tuple[str, ...],
    earlier: tuple[Fit, ...],
    runs: int,
    rng: np.random.Generator,
) -> list[tuple[str, Parameters[float]]]:
    """Where to search from: the earlier optima, and one new place in case they are local."""
    starts = [(fit.kernel, fit.parameters) for fit in earlier]
    if runs > CHEAP_FIT_RUNS and len(starts) > 2:
        starts = [starts[0], starts[rng.integers(1, len(starts))]]
    starts = starts or [(kernel, likelihood.start()) for kernel in kernels]
    return [*starts, (kernels[rng.integers(len(kernels))], likelihood.start(rng))]
