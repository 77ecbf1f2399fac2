"""A surrogate for a vector output, such as a stress field or a time history.

Its elements share one kernel and one output transform, and each has its own mean and variance: the
parallel partial Gaussian process of Gu and Berger (2016). So all share one factorisation. Only the
elements that come near the threshold are kept, and their means are worked in a reduced basis.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Elements, Options, Rows
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.gp.fitting import Fitter, GaussianProcessState, fit_warnings
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate
from pfgp_hpc.surrogates.ties import observe


@dataclass(frozen=True, kw_only=True, eq=False)
class Field(Surrogate):
    """The greatest of K margins: one for each element that is kept, or two if it has a band.

    A margin is a transformed element, measured from its threshold in units of its own errors. At
    each point the greatest is taken to be as Gaussian as the margin that decides there.
    """

    coordinates: Coordinates
    hyperparameters: Hyperparameters
    posterior: Posterior  # of no values: it has only the variance, which all margins share
    elements: Rows  # (K,): which each margin belongs to
    size: int  # of the whole vector
    offsets: Array  # (K,): each margin's mean over the runs
    weights: Array  # (n, r): times the covariances with the runs, they give the coefficients
    basis: Array  # (r, K)
    errors: Array  # (n, K): leave-one-out, scaled so that inner products are correlations
    units: Array  # (K,): of each margin, after the transform; negative for the low end of a band
    lowest: float  # that end, in the limit state's units
    scale: float  # the unit of the predictions, in the limit state's units
    left_out: LeaveOneOut
    inflation: float = 1.0
    recent_errors: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()
    traits: tuple[str, ...] = ()
    is_censored: bool = False

    def predict(self, points: Array) -> tuple[Array, Array]:
        return _as_gaussian(self.mean(points), self.scores(points))

    def mean(self, points: Array) -> Array:
        parts = parallel_map(lambda x: self.heights(self._margins(x)), self._tiles(points))
        return np.concatenate(parts)

    def scores(self, points: Array) -> Array:
        parts = parallel_map(lambda x: self._margins(x).max(axis=1), self._tiles(points))
        return np.concatenate(parts) / self._shared_std(points)

    def covariance(self, points: Array) -> Array:
        """Two margins are as correlated as their errors have been at the runs."""
        parts = parallel_map(lambda x: self._margins(x).argmax(axis=1), self._tiles(points))
        errors = self.errors[:, np.concatenate(parts)]
        shared = self.posterior.covariance(self._locate(points))
        factors = self.predict(points)[1] / np.sqrt(shared.diagonal())
        return shared * (errors.T @ errors) * np.outer(factors, factors)

    def leave_one_out(self) -> LeaveOneOut:
        return self.left_out

    def transform(self, g: Array) -> Array:
        return g / self.scale

    def inverse_transform(self, values: Array) -> Array:
        return values * self.scale

    def element_probabilities(self, points: Array, weights: Array) -> Array:
        tiles, probabilities = self._tiles(points), np.zeros(self.size)
        for x, own in zip(tiles, np.array_split(weights, len(tiles)), strict=True):
            np.add.at(probabilities, self.elements, own @ (self._margins(x) >= 0))
        return probabilities

    @property
    def head_start(self) -> float:
        """It competes only if it predicts the values best. Often all get every side right."""
        return 2 * tuning.SELECTION_MARGIN

    @property
    def is_final(self) -> bool:
        return self.left_out.is_nearly_exact and not self.is_censored

    @property
    def parts(self) -> int:
        return 1 + self.basis.size // tuning.BASIS_ENTRIES_PER_PROCESS

    def heights(self, margins: Array) -> Array:
        """(N,): the limit state, in units of `scale`, from all margins (N, K)."""
        transform, heights = self.hyperparameters.transform, np.full(len(margins), -np.inf)
        for sign, end, side in self._sides:
            highest = (margins[:, side] * np.abs(self.units[side]).astype(margins.dtype)).max(
                axis=1
            )
            value = transform.invert(transform(np.array(end)) + sign * highest.astype(float))
            # The way back rounds, which must not change a side.
            own = np.copysign(np.abs((value - end) / self.scale).clip(1e-50, 1e50), highest)
            heights = np.maximum(heights, own)
        return heights

    @cached_property
    def _sides(self) -> list[tuple[float, float, slice]]:
        upper = int((self.units > 0).sum())
        sides = (1.0, 0.0, slice(upper)), (-1.0, self.lowest, slice(upper, None))
        return [each for each in sides if len(self.units[each[2]])]

    def _margins(self, x: Array) -> Array:
        """(N, K): the means at coordinates (N, d)."""
        coefficients = self.posterior.prior.covariance(x, self.posterior.x) @ self.weights
        margins = coefficients @ self.basis
        margins += self.offsets
        return margins

    def _shared_std(self, points: Array) -> Array:
        return self.inflation * np.sqrt(self.posterior.predict(self._locate(points))[1])

    def _tiles(self, points: Array) -> list[Array]:
        entries = len(points) * max(len(self.units), len(self.weights))
        return np.array_split(self._locate(points), entries // tuning.TASK_ENTRIES + 1)

    def _locate(self, points: Array) -> Array:
        return self.coordinates(points, self.hyperparameters.blend)


def _as_gaussian(mean: Array, scores: Array) -> tuple[Array, Array]:
    return mean, np.abs(mean) / np.abs(scores).clip(1e-50, 1e50)


@dataclass(frozen=True)
class _Near:
    """The K margins that come near failing, before any transform."""

    values: Array  # (n, K): each one's element
    elements: Rows  # (K,)
    signs: Array  # (K,): 1 for those that fail above their end, which come first, and else -1
    ends: Array  # (K,)
    size: int

    @classmethod
    def of(cls, values: Array, lowest: float) -> "_Near":
        """Those that some run has taken a good part of the way from their median to their end."""
        median, size = np.median(values, axis=0), values.shape[1]
        ways = np.concatenate([-median, median - lowest])
        gone = np.concatenate([values.max(axis=0) - median, median - values.min(axis=0)])
        varies = np.tile(np.ptp(values, axis=0) > 0, 2)
        shares = varies * np.divide(gone, ways, out=np.ones(2 * size), where=ways > gone)
        kept = np.flatnonzero(shares > tuning.NEAR_ELEMENT_SHARE * shares.max())
        is_upper = kept < size
        signs, ends = np.where(is_upper, 1.0, -1.0), np.where(is_upper, 0.0, lowest)
        return cls(values[:, kept % size], kept % size, signs, ends, size)

    @cached_property
    def margins(self) -> Array:
        return self.signs * (self.values - self.ends)

    @property
    def leaders(self) -> Array:
        """(n, k): the elements that decide in the runs nearest to failure, and then in others."""
        order = np.argsort(-self.margins.max(axis=1), kind="stable")
        deciding = dict.fromkeys(self.margins.argmax(axis=1)[order].tolist())
        return self.values[:, [*deciding][: tuning.MOST_FITTED_ELEMENTS]]


class FieldTrainer:
    """As a `Trainer`, but it learns from the elements, and not only from the worst of them."""

    state_type = GaussianProcessState

    def __init__(self, coordinates: Coordinates, options: Options) -> None:
        # A level of noise cannot be shared by elements of different spread, but a share can.
        shared = options if options.noise == "slight" else replace(options, noise="learn")
        self._fitter = Fitter(coordinates, shared)
        self._coordinates, self._options = coordinates, options

    def train(
        self,
        points: Array,
        elements: Elements,
        state: GaussianProcessState | None,
        *,
        fresh: int,
        hurry: bool,
    ) -> tuple[Field | None, GaussianProcessState | None]:
        values, lowest = elements
        if not np.abs(values).max() < tuning.LARGEST_ELEMENT:
            return None, None
        near = _Near.of(values, lowest)
        worst = near.margins.max(axis=1, initial=-np.inf)
        is_hidden = (np.maximum(values, lowest - values).max(axis=1) > 0) & (worst <= 0)
        if not len(near.elements) or is_hidden.any():
            return None, None
        seen = observe(points, np.where(worst == 0, -1e-300, worst))
        if not seen.measured.all():  # Plateaus and sentinels are left to the maximum.
            return None, None
        # A rounded output changes sides half a step from the threshold.
        edge = float(np.median(worst - seen.values)) * seen.is_censored
        lowest -= 2 * edge
        near = replace(near, values=near.values - edge, ends=np.where(near.signs > 0, 0, lowest))

        def build(state: GaussianProcessState) -> tuple[Field, Array]:
            return self._build(points, near, lowest, seen.spread, state)

        state = self._fitter.update(
            points, near.leaders, state, lambda each: build(each)[1], fresh=fresh, hurry=hurry
        )
        field = build(state)[0]
        traits = (*field.traits, *seen.traits)
        return replace(field, traits=traits, is_censored=seen.is_censored), state

    def _build(
        self, points: Array, near: _Near, lowest: float, scale: float, state: GaussianProcessState
    ) -> tuple[Field, Array]:
        """The surrogate, and (n,): the error of each run's worst margin, given the runs before."""
        chosen, runs = state.hyperparameters, len(points)
        x, prior = self._coordinates(points, chosen.blend), replace(chosen.prior, mean=0.0)
        noise = np.full(runs, chosen.nugget)
        posterior = Posterior.of(prior, x, np.zeros(runs), noise, self._options.device)
        whitener = posterior.whitener
        precision = np.einsum("ij,ij->j", whitener, whitener)[:, None]

        margins = near.signs * (chosen.transform(near.values) - chosen.transform(near.ends))
        offsets = margins.mean(axis=0)
        spreads = np.maximum(margins.std(axis=0), 1e-100)
        rng = generator(self._options.seed, "basis", runs)
        scores, basis = _reduced((margins - offsets) / spreads, rng)
        residuals = whitener @ scores
        weights, basis = whitener.T @ residuals, basis * spreads
        # What the basis leaves out is an error too.
        errors = margins - offsets - (scores - weights / precision) @ basis
        standardised = errors * np.sqrt(precision)
        units = np.maximum(
            np.sqrt((standardised**2).mean(axis=0)), tuning.LEAST_ELEMENT_STD * spreads
        )

        count, size = len(np.unique(near.elements)), near.size
        trait = (
            f"is best learnt from its elements, of which {count:,} of {size:,} come near failing"
        )
        nothing = np.empty(0)
        field = Field(
            coordinates=self._coordinates,
            hyperparameters=chosen,
            posterior=posterior,
            elements=near.elements,
            size=size,
            offsets=offsets / units,
            weights=weights,
            basis=basis / units,
            errors=standardised / np.linalg.norm(standardised, axis=0).clip(1e-300),
            units=units * near.signs,
            lowest=lowest,
            scale=scale,
            left_out=LeaveOneOut(nothing, nothing, nothing),
            inflation=self._fitter.inflation(state.errors),
            recent_errors=state.errors,
            warnings=tuple(fit_warnings(state, posterior)),
            traits=(trait,) * (size > 1),
        )
        predicted = (margins - errors) / units
        left_out = LeaveOneOut(
            np.where((worst := near.margins.max(axis=1)) == 0, -1e-50, worst / scale),
            *_as_gaussian(field.heights(predicted), predicted.max(axis=1) * precision[:, 0] ** 0.5),
        )
        deciding = near.margins.argmax(axis=1)
        in_turn = np.einsum("ij,ji->i", residuals, field.basis[:, deciding])
        return replace(field, left_out=left_out), in_turn


def _reduced(matrix: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """(n, r) and (r, K), whose product is nearly the matrix (n, K): a randomised SVD."""
    most = tuning.MOST_BASIS_VECTORS
    if matrix.shape[1] <= most:
        return matrix, np.eye(matrix.shape[1])
    span = matrix @ rng.standard_normal((matrix.shape[1], most))
    span = np.linalg.qr(matrix @ (matrix.T @ np.linalg.qr(span)[0]))[0]
    turn, sizes, basis = np.linalg.svd(span.T @ matrix, full_matrices=False)
    rank = int((sizes > tuning.BASIS_TOLERANCE * sizes[0]).sum())
    return span @ turn[:, :rank] * sizes[:rank], basis[:rank]
