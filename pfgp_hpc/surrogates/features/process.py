"""A smooth Gaussian process, plus a short one for each feature that is switched on only near it.

So the doubt about a feature stays where the feature is.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.features.bump import Bump
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.kernels import KERNELS
from pfgp_hpc.surrogates.gp.posterior import Posterior, inverse_factor
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate, Trace

# A feature may differ from its bump out to so many times the bump's width.
REACH = 1.5
# Where its profile is below this even so, it is not there.
FAINTEST = 1e-4
# The length scale over which its height changes, over the root of the dimension.
HEIGHT_LENGTH = 3.0
# A run is on a feature above this share of its height.
ON_FEATURE = 0.003
# In log-density: what each feature must gain, and what each of its variables gains by chance.
FEATURE_HANDICAP, VARIABLE_HANDICAP = 10.0, 1.5
# So many points are predicted at once.
TILE_POINTS = 2048


class Sites(NamedTuple):
    """Where n points lie on one bump."""

    z: Array  # (n, d)
    s: Array  # (n, k)
    profile: Array  # (n,)
    envelope: Array  # (n,): the profile of a wider bump

    def take(self, rows: Mask) -> "Sites":
        return Sites(*(each[rows] for each in self))


@dataclass(frozen=True, kw_only=True)
class Feature:
    """A bump, and how the truth may differ from it. Both shares are of its height."""

    bump: Bump
    variation: float = 0.5  # the share by which the height changes from place to place
    misfit: float = 0.3  # the share by which the shape is wrong
    across: float = 1.0  # the length scale of that misfit, in widths
    along: float = 1.0  # and in the coordinates, over the root of the dimension

    @property
    def fewest_runs(self) -> int:
        """That tell its shape: two for each variable of the bump."""
        return 2 * (np.size(self.bump.normals) + 4)

    def sites(self, coordinates: Coordinates, points: Array) -> Sites:
        z = self.bump.locate(coordinates, points)
        s = self.bump.distances(z)
        envelope = self.bump.profile(s / REACH)
        is_on = envelope > FAINTEST
        return Sites(z, s, self.bump.profile(s) * is_on, envelope * is_on)

    def variance(self, at: Sites) -> Array:
        shares = (self.variation * at.profile) ** 2 + (self.misfit * at.envelope) ** 2
        return self.bump.height**2 * shares

    def covariance(self, first: Sites, second: Sites) -> Array:
        """(n, m) between n and m points."""
        rows, columns = first.envelope > 0, second.envelope > 0
        a, b, root = first.take(rows), second.take(columns), math.sqrt(first.z.shape[1])
        slow = (each.z / (HEIGHT_LENGTH * root) for each in (a, b))
        fast = (np.hstack([each.s / self.across, each.z / (self.along * root)]) for each in (a, b))
        shares = np.outer(self.variation**2 * a.profile, b.profile)
        shares *= KERNELS["squared-exponential"](*slow)
        shares += np.outer(self.misfit**2 * a.envelope, b.envelope) * KERNELS["matern52"](*fast)
        found = np.zeros((len(rows), len(columns)))
        found[np.ix_(rows, columns)] = self.bump.height**2 * shares
        return found


@dataclass(frozen=True, kw_only=True, eq=False)
class WithFeatures(Surrogate):
    # The smooth part, given all the runs. Away from the features it is the whole.
    smooth: GaussianProcess
    features: tuple[Feature, ...]
    sites: list[Sites]  # of the runs, on each
    noise: float = 0.0
    inflation: float = 1.0
    recent_errors: tuple[float, ...] = ()
    traits: tuple[str, ...] = ()
    traces: tuple[Trace, ...] = ()
    has_features = True

    @classmethod
    def of(
        cls,
        coordinates: Coordinates,
        chosen: Hyperparameters,
        features: tuple[Feature, ...],
        runs: tuple[Array, Array],
        noise: float,
        device: str = "cpu",
    ) -> Self:
        """Conditioned on `runs`: points (n, d) and limit states (n,)."""
        (points, g), prior = runs, chosen.prior
        x, sites = (
            coordinates(points, chosen.blend),
            [f.sites(coordinates, points) for f in features],
        )
        centred, covariance = chosen.transform(g) - prior.mean, prior.covariance(x, x)
        for feature, own in zip(features, sites, strict=True):
            centred -= feature.bump.height * own.profile
            covariance += feature.covariance(own, own)
        whitener, _ = inverse_factor(covariance, noise + tuning.JITTER * covariance.diagonal())
        posterior = Posterior(
            prior=prior,
            x=x,
            centred=centred,
            whitener=whitener,
            trend=whitener @ prior.features(x),
            residuals=whitener @ centred,
            ends=(len(x),),
            device=device,
        )
        smooth = GaussianProcess(
            coordinates=coordinates, hyperparameters=chosen, posterior=posterior
        )
        return cls(smooth=smooth, features=features, sites=sites, noise=noise)

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std = np.empty((2, len(points)))
        is_near = self._is_near(points)
        if not is_near.all():
            mean[~is_near], std[~is_near] = self.smooth.predict(points[~is_near])
        near = np.flatnonzero(is_near)
        for start in range(0, len(near), TILE_POINTS):
            rows = near[start : start + TILE_POINTS]
            x, sites, mean[rows], whitened = self._given_runs(points[rows])
            variance = self.smooth.posterior.prior.diagonal(x) - np.einsum(
                "ij,ij->i", whitened, whitened
            )
            variance += sum(f.variance(own) for f, own in zip(self.features, sites, strict=True))
            std[rows] = np.sqrt(self.smooth.posterior.floored(variance))
        return mean, self.inflation * std

    def covariance(self, points: Array) -> Array:
        (x, sites, _, whitened), posterior = self._given_runs(points), self.smooth.posterior
        covariance = posterior.prior.covariance(x, x) - whitened @ whitened.T
        for feature, own in zip(self.features, sites, strict=True):
            covariance += feature.covariance(own, own)
        np.fill_diagonal(covariance, posterior.floored(covariance.diagonal()))
        return self.inflation**2 * covariance

    def leave_one_out(self) -> LeaveOneOut:
        values, mean, std = self.smooth.leave_one_out()
        bumps = self.bumps.sum(axis=0)
        return LeaveOneOut(values + bumps, mean + bumps, std)

    @cached_property
    def bumps(self) -> Array:
        """(features, n): what each outline adds at each run."""
        pairs = zip(self.features, self.sites, strict=True)
        heights = [feature.bump.height * own.profile for feature, own in pairs]
        return np.reshape(heights, (-1, len(self.smooth.posterior)))

    def transform(self, g: Array) -> Array:
        return self.smooth.transform(g)

    def inverse_transform(self, values: Array) -> Array:
        return self.smooth.inverse_transform(values)

    def shifted(self, shift: float) -> Self:
        return replace(self, smooth=self.smooth.shifted(shift))

    @property
    def is_outlined(self) -> bool:
        """Whether each bump rests on more runs than it has slopes. Any other is a guess."""
        counts = ((own.profile > ON_FEATURE).sum() for own in self.sites)
        return min(counts) > self.smooth.coordinates.active

    @property
    def handicap(self) -> float:
        """What its leave-one-out log-density owes to chance, as each bump has seen all runs."""
        variables = (
            min(np.size(feature.bump.normals) + 4, int((own.profile > ON_FEATURE).sum()))
            for feature, own in zip(self.features, self.sites, strict=True)
        )
        return sum(FEATURE_HANDICAP + VARIABLE_HANDICAP * each for each in variables)

    @property
    def parts(self) -> int:
        return 1 + len(self.features)

    @property
    def cache_key(self) -> Hashable:
        return None

    def sweep(self, nodes: Array, certain: float, cache: Any) -> tuple[Array, None]:
        scores = replace(self.smooth, inflation=self.inflation).sweep(nodes, certain, None)[0]
        is_near = self._is_near(nodes)
        near = self.scores(nodes[is_near])
        scores[is_near] = np.where(np.abs(near) < certain, near, np.copysign(np.inf, near))
        return scores, None

    def _is_near(self, points: Array) -> Mask:
        envelopes = (each.sites(self.smooth.coordinates, points).envelope for each in self.features)
        return sum(envelopes, np.zeros(len(points))) > 0

    def _given_runs(self, points: Array) -> tuple[Array, list[Sites], Array, Array]:
        """The coordinates, the sites, the mean (m,), and the whitened covariances (m, n)."""
        smooth, posterior = self.smooth, self.smooth.posterior
        x = smooth.coordinates(points, smooth.hyperparameters.blend)
        sites = [each.sites(smooth.coordinates, points) for each in self.features]
        bumps, cross = np.zeros(len(x)), posterior.prior.covariance(x, posterior.x)
        for feature, own, of_runs in zip(self.features, sites, self.sites, strict=True):
            bumps += feature.bump.height * own.profile
            cross += feature.covariance(own, of_runs)
        whitened = cross @ posterior.whitener.T
        return x, sites, posterior.prior.mean + bumps + whitened @ posterior.residuals, whitened
