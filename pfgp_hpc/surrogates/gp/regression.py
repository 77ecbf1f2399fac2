"""A fitted Gaussian process, as a surrogate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.sweep import Sweep, in_least_precision
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate, Trace


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussianProcess(Surrogate):
    coordinates: Coordinates
    hyperparameters: Hyperparameters
    posterior: Posterior
    noise: float = 0.0
    inflation: float = 1.0  # multiplies every standard deviation
    recent_errors: tuple[float, ...] = ()
    warnings: tuple[Caution, ...] = ()
    traces: tuple[Trace, ...] = ()

    @property
    def is_smooth(self) -> bool:
        return self.hyperparameters.prior.kernel in ("matern52", "squared-exponential")

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, variance = self.posterior.predict(self._locate(points))
        return mean, self.inflation * np.sqrt(variance)

    def mean(self, points: Array) -> Array:
        return self.posterior.mean(self._locate(points))

    def covariance(self, points: Array) -> Array:
        return self.inflation**2 * self.posterior.covariance(self._locate(points))

    def leave_one_out(self) -> LeaveOneOut:
        posterior = self.posterior
        mean, variance = posterior.leave_one_out()
        return LeaveOneOut(posterior.centred + posterior.prior.mean, mean, np.sqrt(variance))

    def transform(self, g: Array) -> Array:
        return self.hyperparameters.transform(g)

    def inverse_transform(self, values: Array) -> Array:
        return self.hyperparameters.transform.invert(values)

    def shifted(self, shift: float) -> Self:
        chosen, drop = self.hyperparameters, float(self.transform(np.array([shift]))[0])
        prior = replace(self.posterior.prior, mean=self.posterior.prior.mean - drop)
        old = chosen.transform
        transform = replace(old, low=old.low - shift, high=old.high - shift)
        return replace(
            self,
            hyperparameters=replace(chosen, prior=prior, transform=transform),
            posterior=replace(self.posterior, prior=prior),
        )

    @property
    def cache_key(self) -> Hyperparameters:
        return self.hyperparameters

    def sweep(self, nodes: Array, certain: float, cache: Sweep | None) -> tuple[Array, Sweep]:
        if cache and not cache.can_continue(self.posterior):
            cache = None
        x = cache.x if cache else self._locate(nodes)
        posterior = in_least_precision(self.posterior, x)
        if cache is None or cache.precision != posterior.precision:
            cache = Sweep(posterior, x, certain)
        return cache.scores(posterior, self.inflation), cache

    def _locate(self, points: Array) -> Array:
        return self.coordinates(points, self.hyperparameters.blend)
