"""Keep a Gaussian process up to date: extend it by new runs, and fit it again when that is due."""

from functools import cached_property

import numpy as np

from pfgp_hpc.core import Array, Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.fitting import Fitter, GaussianProcessState, fit_warnings
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.protocol import Trainer


class GaussianProcessTrainer(Trainer):
    state_type = GaussianProcessState
    _held: Posterior | None = None

    @staticmethod
    def applies(options: Options, coordinates: Coordinates) -> bool:
        return options.user_kernel is None or bool(coordinates.covariates)

    def train(
        self,
        points: Array,
        g: Array,
        state: GaussianProcessState | None,
        *,
        fresh: int,
        hurry: bool,
    ) -> tuple[GaussianProcess, GaussianProcessState]:
        def residuals(state: GaussianProcessState) -> Array:
            return self._surrogate(points, g, state).posterior.residuals

        state = self._fitter.update(points, g, state, residuals, fresh=fresh, hurry=hurry)
        return self._surrogate(points, g, state), state

    @cached_property
    def _fitter(self) -> Fitter:
        return Fitter.of(self.coordinates, self.options, self.condition)

    def _surrogate(self, points: Array, g: Array, state: GaussianProcessState) -> GaussianProcess:
        chosen = state.hyperparameters
        noise = self._fitter.noise(chosen)
        x, y = self.coordinates(points, chosen.blend), chosen.transform(g)
        posterior = self._condition(chosen.prior, x, y, noise, state.ends)
        return GaussianProcess(
            coordinates=self.coordinates,
            hyperparameters=chosen,
            posterior=posterior,
            noise=noise,
            inflation=self._fitter.inflation(state.errors),
            recent_errors=state.errors,
            warnings=tuple(fit_warnings(state, posterior)),
        )

    def _condition(
        self, prior: Prior, x: Array, y: Array, noise: float, ends: tuple[int, ...]
    ) -> Posterior:
        """Update the last posterior where it serves. Starting afresh gives the very same digits."""
        held, self._held = self._held, None  # At thousands of runs, each is hundreds of megabytes.
        if not (
            held
            and held.prior == prior
            and held.ends == ends[: len(held.ends)]
            and np.array_equal(held.x, x[: len(held)])
        ):
            held = Posterior.empty(prior, self.options.device)
        new = slice(len(held), None)
        self._held = held.extend(x[new], y[new], np.full(len(x), noise)[new], ends)
        return self._held
