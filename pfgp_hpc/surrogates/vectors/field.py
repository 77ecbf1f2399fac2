"""One Gaussian process for all the elements of a vector.

They share a kernel and an output transform, and each has its own mean and variance: the parallel
partial Gaussian process of Gu and Berger (2016). So all share one factorisation. Their means are
worked in a reduced basis.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.gp.fitting import Fitter, GaussianProcessState, fit_warnings
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.modes.maximum import on_side_of, std_of
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate
from pfgp_hpc.surrogates.vectors.screening import Margins
from pfgp_hpc.surrogates.wrapper import Wrapper

# Of many elements, so many at most get a surrogate of their own for having failed by surprise.
MOST_SURPRISING_ELEMENTS = 4
# The reduced basis has at most so many vectors, and none under this share of the first.
MOST_BASIS_VECTORS, BASIS_TOLERANCE = 96, 1e-5
# A basis with so many entries costs a node about as much as one more Gaussian process.
BASIS_ENTRIES_PER_PROCESS = 2**13
# In units of its spread, times the shared standard deviation. An exact fit must not divide by 0.
LEAST_ELEMENT_STD = 1e-3
# A report predicts from the margins that decide at so many points, or more, until the greatest of
# them is seldom below the greatest of all by this share of its spread.
FEWEST_THINNED, THINNING_LOSS = 128, 0.005
_BY_MARGIN = "units", "offsets", "basis", "left_out", "errors"


class OfElements(Surrogate):
    """A surrogate that predicts each of K margins."""

    margins: Margins

    @abstractmethod
    def limit_states(self, points: Array) -> Array:
        """(N, K): each margin's, as predicted at points (N, d)."""

    @abstractmethod
    def failing(self, points: Array) -> Mask:
        """(N, K): whether those are at or above 0, which is far quicker to tell."""

    def element_probabilities(self, points: Array, weights: Array) -> Array:
        probabilities = np.zeros(self.margins.size)
        count = len(points) * len(self.margins.signs) // tuning.TASK_ENTRIES + 1
        for rows in np.array_split(np.arange(len(points)), count):
            own = weights[rows] @ self.failing(points[rows])
            np.add.at(probabilities, self.margins.elements, own)
        return probabilities

    def shifted(self, shift: float) -> None:
        """Other elements may come near another threshold."""

    @property
    def head_start(self) -> float:
        """It competes only if it predicts the values best. Often all get every side right."""
        return 2 * tuning.SELECTION_MARGIN

    @property
    def is_final(self) -> bool:
        return self.leave_one_out().is_nearly_exact and not self.is_censored


@dataclass(frozen=True, kw_only=True, eq=False)
class Field(OfElements):
    """The greatest of K margins, each transformed, and in units of its own errors.

    At each point it is taken to be as Gaussian as the margin that decides there.
    """

    coordinates: Coordinates
    hyperparameters: Hyperparameters
    posterior: Posterior  # of no values: it has only the variance, which all margins share
    margins: Margins
    units: Array  # (K,): of each margin, after the transform
    offsets: Array  # (K,): its mean over the runs
    weights: Array  # (n, r): times the covariances with the runs, they give the coefficients
    basis: Array  # (r, K)
    left_out: Array  # (n, K): each margin at each run, as the other runs predict it
    errors: Array  # (n, K): of that, scaled so that their inner products are correlations
    residuals: Array  # (n,): the error of each run's worst margin, given the runs before it
    inflation: float = 1.0
    recent_errors: tuple[float, ...] = ()
    warnings: tuple[Caution, ...] = ()
    traits: tuple[str, ...] = ()
    is_censored: bool = False

    @classmethod
    def of(
        cls, fitter: Fitter, points: Array, margins: Margins, state: GaussianProcessState
    ) -> Self:
        chosen, runs, options = state.hyperparameters, len(points), fitter.options
        x, prior = fitter.coordinates(points, chosen.blend), replace(chosen.prior, mean=0.0)
        noise = np.full(runs, chosen.nugget)
        posterior = Posterior.of(prior, x, np.zeros(runs), noise, options.device)
        whitener, precisions = posterior.whitener, 1 / posterior.leave_one_out()[1][:, None]

        y = margins.signs * (chosen.transform(margins.values) - chosen.transform(margins.ends))
        offsets, spreads = y.mean(axis=0), np.maximum(y.std(axis=0), 1e-100)
        scores, basis = _reduced((y - offsets) / spreads, generator(options.seed, "basis", runs))
        whitened = whitener @ scores
        weights, basis = whitener.T @ whitened, basis * spreads
        left_out = offsets + (scores - weights / precisions) @ basis
        # These include what the basis leaves out.
        errors = (y - left_out) * np.sqrt(precisions)
        sizes = np.linalg.norm(errors, axis=0).clip(1e-300)
        units = np.maximum(sizes / np.sqrt(runs), LEAST_ELEMENT_STD * spreads)
        basis /= units
        return cls(
            coordinates=fitter.coordinates,
            hyperparameters=chosen,
            posterior=posterior,
            margins=margins,
            units=units,
            offsets=offsets / units,
            weights=weights,
            basis=basis,
            left_out=left_out / units,
            errors=errors / sizes,
            residuals=np.einsum("ij,ji->i", whitened, basis[:, margins.g.argmax(axis=1)]),
            inflation=fitter.inflation(state.errors),
            recent_errors=state.errors,
            warnings=tuple(fit_warnings(state, posterior)),
            traits=margins.traits,
            is_censored=margins.seen.is_censored,
        )

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean = self.mean(points)
        return mean, std_of(mean, self.scores(points))

    def mean(self, points: Array) -> Array:
        parts = parallel_map(lambda x: self._heights(self._means(x)), self._tiles(points))
        return np.concatenate(parts)

    def scores(self, points: Array) -> Array:
        parts = parallel_map(lambda x: self._means(x).max(axis=1), self._tiles(points))
        variances = self.posterior.predict(self._locate(points))[1]
        return np.concatenate(parts) / (self.inflation * np.sqrt(variances))

    def covariance(self, points: Array) -> Array:
        """Two margins are as correlated as their errors have been at the runs."""
        parts = parallel_map(lambda x: self._means(x).argmax(axis=1), self._tiles(points))
        errors = self.errors[:, np.concatenate(parts)]
        correlations = errors.T @ errors
        np.fill_diagonal(correlations, 1)
        shared = self.posterior.covariance(self._locate(points))
        factors = self.predict(points)[1] / np.sqrt(shared.diagonal())
        return shared * correlations * np.outer(factors, factors)

    def leave_one_out(self) -> LeaveOneOut:
        scores = self.left_out.max(axis=1) / np.sqrt(self.posterior.leave_one_out()[1])
        mean = self._heights(self.left_out)
        return LeaveOneOut(self.transform(self.margins.seen.values), mean, std_of(mean, scores))

    def surprising_margins(self) -> list[int]:
        """Those that were the worst in a run that failed, far beyond what the others foretold."""
        g, runs = self.margins.g, np.arange(len(self.errors))
        worst = g.argmax(axis=1)
        errors = self.errors[:, worst]
        sizes = errors[runs, runs] / (np.median(np.abs(errors), axis=0) / 0.6745 + 1e-300)
        missed = (g[runs, worst] >= 0) & (self.left_out[runs, worst] < 0)
        values, mean, _ = self.leave_one_out()
        rows = runs[missed & (sizes > tuning.SURPRISE) & (values - mean > tuning.LEAST_OUTLIER)]
        ranked = worst[rows[np.argsort(-sizes[rows], kind="stable")]]
        return [*dict.fromkeys(ranked.tolist())][:MOST_SURPRISING_ELEMENTS]

    def each_margin(self, points: Array) -> tuple[Array, Array]:
        """The means (K, N) in their `units`, and the standard deviation (N,) that they share."""
        means = np.hstack(parallel_map(lambda x: self._means(x).T, self._tiles(points)))
        return means, self.inflation * np.sqrt(self.posterior.predict(self._locate(points))[1])

    def shared_covariance(self, points: Array) -> Array:
        """(N, N): of any one margin, in its `units`."""
        return self.inflation**2 * self.posterior.covariance(self._locate(points))

    def limit_states(self, points: Array) -> Array:
        transform, signs, ends = (
            self.hyperparameters.transform,
            self.margins.signs,
            self.margins.ends,
        )
        means = self._means(self._locate(points))
        values = transform.invert(transform(ends) + signs * means * self.units)
        return on_side_of(values - ends, means)

    def failing(self, points: Array) -> Mask:
        return self._means(self._locate(points)) >= 0

    def thinned(self, points: Array) -> Surrogate:
        if len(self.units) <= 2 * FEWEST_THINNED:
            return self
        tiles = self._tiles(points)
        deciding = np.concatenate(
            parallel_map(lambda x: (self._means(x) * self.units).argmax(1), tiles)
        )
        exact = self.mean(points)
        count = FEWEST_THINNED
        while count < len(points):
            kept = np.unique(deciding[:count])
            margins = replace(self.margins, signs=self.margins.signs[kept])
            each = {name: getattr(self, name)[..., kept] for name in _BY_MARGIN}
            few = replace(self, margins=margins, **each)
            loss = (exact - few.mean(points))[count:]
            if np.quantile(loss, 0.95) < THINNING_LOSS * exact.std():
                return Thinned(self, few)
            count *= 2
        return self

    def transform(self, g: Array) -> Array:
        return g / self.margins.seen.spread

    def inverse_transform(self, values: Array) -> Array:
        return values * self.margins.seen.spread

    @property
    def parts(self) -> int:
        return 1 + self.basis.size // BASIS_ENTRIES_PER_PROCESS

    def _means(self, x: Array) -> Array:
        """(N, K): of the margins, at coordinates (N, d)."""
        means = self.posterior.prior.covariance(x, self.posterior.x) @ self.weights @ self.basis
        means += self.offsets
        return means

    def _heights(self, means: Array) -> Array:
        """(N,): the greatest of the margins (N, K), once out of their units and the transform."""
        transform, heights = self.hyperparameters.transform, np.full(len(means), -np.inf)
        upper = int((self.margins.signs > 0).sum())
        for sign, end, side in (
            (1, 0.0, slice(upper)),
            (-1, self.margins.lowest, slice(upper, None)),
        ):
            if len(self.units[side]):
                highest = (means[:, side] * self.units[side]).max(axis=1)
                g = transform.invert(transform(np.array([end])) + sign * highest) - end
                heights = np.maximum(heights, on_side_of(self.transform(g), highest))
        return heights

    def _tiles(self, points: Array) -> list[Array]:
        entries = len(points) * max(self.errors.shape)
        return np.array_split(self._locate(points), entries // tuning.TASK_ENTRIES + 1)

    def _locate(self, points: Array) -> Array:
        return self.coordinates(points, self.hyperparameters.blend)


@dataclass(eq=False)
class Thinned(Wrapper):
    """It predicts from a few margins, and knows the runs and the elements as the whole does."""

    few: Surrogate

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self.few.predict(points)

    def mean(self, points: Array) -> Array:
        return self.few.mean(points)

    def covariance(self, points: Array) -> Array:
        return self.few.covariance(points)

    def element_probabilities(self, points: Array, weights: Array) -> Array | None:
        return self.inner.element_probabilities(points, weights)

    @property
    def parts(self) -> int:
        return self.few.parts


def _reduced(matrix: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """(n, r) and (r, K), whose product is nearly the matrix (n, K): a randomised SVD."""
    most = MOST_BASIS_VECTORS
    if matrix.shape[1] <= most:
        return matrix, np.eye(matrix.shape[1])
    span = matrix @ rng.standard_normal((matrix.shape[1], most))
    span = np.linalg.qr(matrix @ (matrix.T @ np.linalg.qr(span)[0]))[0]
    turn, sizes, basis = np.linalg.svd(span.T @ matrix, full_matrices=False)
    rank = int((sizes > BASIS_TOLERANCE * sizes[0]).sum())
    return span @ turn[:, :rank] * sizes[:rank], basis[:rank]
