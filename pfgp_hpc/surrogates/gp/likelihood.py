"""Maximise the marginal likelihood over the length scales, trend, output transform and noise.

The gradient is written out. At a few hundred runs or fewer, autograd costs many times as much.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.hyperparameters import Fit, Hyperparameters, Parameters
from pfgp_hpc.surrogates.gp.kernels import KERNELS
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.transform import OutputTransform


class Range(NamedTuple):
    """A hyperparameter's first value, its bounds, and a weak normal prior."""

    start: float
    low: float
    high: float
    prior_mean: float = 0.0
    prior_std: float = math.inf


# The kernel starts with all the variance. Either part of the trend can take over, or fade out.
LOG_VARIANCE = Range(0.0, -14.0, 9.0, 0.0, 3.0)
LOG_LINEAR_VARIANCE = Range(-2.0, -16.0, 6.0, -2.0, 3.0)
LOG_QUADRATIC_VARIANCE = Range(-4.0, -20.0, 6.0, -4.0, 3.0)
# Solvers have a little noise, from meshes and tolerances. Up to 3% of the spread needs no setting.
LOG_SLIGHT_NOISE = Range(-10.0, -23.0, math.log(1e-3))
LOG_LEARNED_NOISE = Range(-3.0, -12.0, 0.0)
# A bend of 40 is a logarithm over all the 17 digits of a float.
BEND = Range(0.0, -40.0, 40.0, 0.0, 4.0)
# Neither end is favoured for unbounded inputs. Bounded ones stay physical unless the data object.
UNBOUNDED_BLEND = Range(0.5, 0.0, 1.0)
BOUNDED_BLEND = Range(0.0, 0.0, 1.0, 0.0, 0.5)


def log_length(dimension: int) -> Range:
    """Distances between inputs grow as the root of the dimension, and so must length scales."""
    typical = math.log(1.5 * math.sqrt(dimension))
    return Range(typical - 0.5, -4.0, 7.0, typical, 1.5)


# Each fit also starts from one random place, as the last optimum may be local: with a bend in this
# range, and with all the logarithms of the length scales moved by an amount in that one.
RESTART_BENDS, RESTART_LENGTH_SHIFTS = (-6.0, 6.0), (-1.5, 0.5)
# L-BFGS stops early. Hyperparameters are uncertain by far more, and the next fit goes on from here.
OPTIMISER_LIMITS = {"maxfun": 60, "ftol": 1e-4, "gtol": 0.05}
# The trend in the rest: linear, quadratic and radial. The rest are scaled by their share already.
LOG_REST_VARIANCES = (
    Range(0.0, -16.0, 9.0, 0.0, 3.0),
    Range(-3.0, -25.0, 9.0, -3.0, 4.0),
    Range(-2.0, -25.0, 9.0, -2.0, 4.0),
)
# A fit for a mode also starts with the kernel and the quadratic trend all but switched off.
PLANAR_LOG_VARIANCE = -7.0


# The loss where it cannot be computed. L-BFGS backs away from this, but not from infinity.
_REJECTED = 1e12
_FIXED_AT_ZERO = Range(0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class TrainingSet:
    x: Array  # (n, d): unblended coordinates
    skews: Array  # (2, n, d): what each part of the blend adds to them, at its fullest
    g: Array  # (n,): the limit states; or (n, k), of several that share their hyperparameters
    noise: float = 0.0  # a known variance, in their units squared
    learn_noise: bool = False
    rounding: Array | None = None  # (n,): a standard deviation, small beside the transform's bend
    rest: int = 0  # how many of the coordinates, at the end, have only a trend
    covariates: int = 0  # how many terms from cheaper levels follow those

    @classmethod
    def of(cls, coordinates: Coordinates, points: Array, g: Array, **noise: Any) -> "TrainingSet":
        x = coordinates(points)
        skews = np.array([coordinates(points, full) - x for full in ((1, 0), (0, 1))])
        return cls(
            x=x, skews=skews, g=g, rest=coordinates.rest, covariates=coordinates.covariates, **noise
        )


class Likelihood:
    """The marginal likelihood of a training set, with the transform's Jacobian and weak priors."""

    def __init__(self, data: TrainingSet) -> None:
        self._data = data
        low, high = float(min(data.g.min(), 0.0)), float(max(data.g.max(), 0.0))
        self._transform = OutputTransform(low, high if high > low else 1.0, scale=1.0)
        width = self._transform.high - low
        self._dimension = dimension = data.x.shape[1] - data.rest - data.covariates
        covariates = data.x[:, dimension + data.rest :]
        self._of_covariates = (
            Prior.covariate_variance * covariates @ covariates.T if data.covariates else 0.0
        )
        self._x, self._skews = data.x[:, :dimension], data.skews[:, :, :dimension]
        # The rest are many, so their inner products are worked out once, for any blend.
        rests = np.array([data.x, *data.skews])[:, :, dimension : dimension + data.rest]
        self._terms = np.flatnonzero(rests.any(axis=(1, 2))).tolist()
        self._products = np.array(
            [[rests[i] @ rests[j].T for j in self._terms] for i in self._terms]
        )
        distinct = np.unique(data.g)
        # The Jacobian of the extreme values is taken half-way to their neighbours. Otherwise a
        # plateau, on which many runs tie, would earn any likelihood it liked from an endless bend.
        inward = np.clip(data.g, distinct[:2].mean(), distinct[-2:].mean())
        self._g = np.array([data.g, inward]).reshape(2, len(data.g), -1)
        self._noise = data.noise / width / width
        rounding = np.zeros(len(data.g)) if data.rounding is None else data.rounding
        self._rounding = (rounding / width) ** 2
        self._is_constant = bool(np.ptp(data.g) <= 1e-13 * width)
        # With noise the event is about the mean response, and a transform would move that.
        can_bend = not (data.learn_noise or data.noise or self._is_constant)
        self._ranges = Parameters(
            log_variance=LOG_VARIANCE,
            log_linear=LOG_LINEAR_VARIANCE,
            log_quadratic=LOG_QUADRATIC_VARIANCE,
            log_nugget=LOG_LEARNED_NOISE if data.learn_noise else LOG_SLIGHT_NOISE,
            bend=BEND if can_bend else _FIXED_AT_ZERO,
            unbounded_blend=UNBOUNDED_BLEND if data.skews[0].any() else _FIXED_AT_ZERO,
            bounded_blend=BOUNDED_BLEND if data.skews[1].any() else _FIXED_AT_ZERO,
            log_lengths=[log_length(dimension)] * dimension,
            log_rest=LOG_REST_VARIANCES if data.rest else (),
        ).flat()
        self._prior_mean = np.array([each.prior_mean for each in self._ranges])
        self._prior_precision = np.array([each.prior_std for each in self._ranges]) ** -2.0

    def start(self, rng: np.random.Generator | None = None) -> Parameters[float]:
        """The usual first guess or, with `rng`, another from which to find a different optimum."""
        start = Parameters.of([each.start for each in self._ranges], self._dimension)
        if rng is None:
            return start
        bend, shift = rng.uniform(*RESTART_BENDS), rng.uniform(*RESTART_LENGTH_SHIFTS)
        return replace(start, bend=bend, log_lengths=[each + shift for each in start.log_lengths])

    def planar_start(self, like: Hyperparameters) -> Parameters[float]:
        """Nearly a plane, with the coordinates and the output transform of `like`."""
        ends = like.transform.slope(np.array([self._transform.low, self._transform.high]))
        return replace(
            self.start(),
            bend=math.log(ends[0] / ends[1]),
            unbounded_blend=like.blend[0],
            bounded_blend=like.blend[1],
            log_variance=PLANAR_LOG_VARIANCE,
            log_quadratic=PLANAR_LOG_VARIANCE,
            log_linear=0.0,
        )

    def maximise(self, kernel: str, start: Parameters[float]) -> Fit:
        """The best fit found from `start`. Its loss is infinite if no evaluation succeeded."""
        best, least = start.flat(), math.inf

        def objective(vector: Array) -> tuple[float, Array]:
            nonlocal best, least
            loss, gradient = self.loss(kernel, vector)
            if loss < min(least, _REJECTED):
                best, least = vector.tolist(), loss
            return loss, gradient

        # Its own result is not used: after a failed line search, point and loss do not match.
        minimize(
            objective,
            np.array(start.flat()),
            jac=True,
            method="L-BFGS-B",
            bounds=[(each.low, each.high) for each in self._ranges],
            options=OPTIMISER_LIMITS,
        )
        return Fit(kernel, Parameters.of(best, self._dimension), least)

    def hyperparameters(self, kernel: str, parameters: Parameters[float]) -> Hyperparameters:
        transform = replace(self._transform, bend=parameters.bend)
        values = transform(self._data.g)
        scale = 1.0 if self._is_constant else float(values.std())
        prior = replace(
            _prior(kernel, parameters), rest=self._data.rest, covariates=self._data.covariates
        )
        return Hyperparameters(
            prior=replace(prior, mean=float(values.mean()) / scale),
            transform=replace(transform, scale=scale),
            blend=(parameters.unbounded_blend, parameters.bounded_blend),
            nugget=math.exp(parameters.log_nugget),
        )

    def loss(self, kernel: str, vector: Array) -> tuple[float, Array]:
        """Minus the log posterior density of flat `Parameters`, and its gradient."""
        with np.errstate(all="ignore"):
            loss, gradient = self._minus_log_likelihood(kernel, vector)
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            return _REJECTED, np.zeros_like(vector)
        offset = vector - self._prior_mean
        pull = self._prior_precision * offset
        return loss + float(pull @ offset) / 2, gradient + pull

    def _minus_log_likelihood(self, kernel: str, vector: Array) -> tuple[float, Array]:
        parameters, dimension = Parameters.of(vector.tolist(), self._dimension), self._dimension
        prior, values = _prior(kernel, parameters), self._standardised(parameters.bend)
        first, second = blend = parameters.unbounded_blend, parameters.bounded_blend
        x = self._x + first * self._skews[0] + second * self._skews[1]
        z, t = x / prior.lengths, x / dimension @ x.T
        correlations, slopes = KERNELS[kernel].with_slope(z)
        covariance = prior.trend(t) + prior.variance * correlations + self._of_covariates
        if self._terms:
            factors = np.array([1.0, *blend])[self._terms]
            products = np.tensordot(np.outer(factors, factors), self._products)
            squares = products.diagonal()
            covariance += prior.rest_covariance(products, np.outer(squares, squares))
        nugget, rounding = math.exp(parameters.log_nugget), self._rounding * values.slopes**2
        noise = nugget + self._noise / values.scale**2 + rounding
        np.fill_diagonal(covariance, covariance.diagonal() * (1 + tuning.JITTER) + noise)

        factor, trouble = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if trouble:
            return math.inf, vector
        log_determinant = np.log(factor.diagonal()).sum()
        triangle = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        inverse = np.ascontiguousarray(triangle + triangle.T)
        np.fill_diagonal(inverse, triangle.diagonal())
        count = values.y.shape[1]  # They may be nearly copies, so together they count as one.
        weights = inverse @ values.y / count
        loss = np.vdot(values.y, weights) / 2 + log_determinant - values.log_jacobian

        # From the derivative by each covariance, back to the parameters.
        by_covariance = inverse
        by_covariance -= np.dot(count * weights, weights.T)
        by_covariance *= 0.5
        by_noise, by_t = by_covariance.diagonal(), by_covariance * t
        slopes *= by_covariance
        by_z = 4 * prior.variance * (slopes.sum(axis=1)[:, None] * z - slopes @ z)
        by_x = (prior.linear * by_covariance @ x + 2 * prior.quadratic * by_t @ x) * (2 / dimension)
        by_x += by_z / prior.lengths
        by_blend, by_rest = (
            np.einsum("kij,ij->k", self._skews, by_x),
            [0.0] * len(parameters.log_rest),
        )
        if self._terms:
            by_rest, by_products = _by_rest(prior, products, by_covariance)
            by_pair = np.tensordot(self._products, by_products)
            by_factors = np.zeros(3)
            by_factors[self._terms] = (by_pair + by_pair.T) @ factors
            by_blend += by_factors[1:]
        by_bend = np.vdot(weights, values.y_by_bend) - values.log_jacobian_by_bend
        gradient = Parameters(
            log_variance=prior.variance * np.vdot(by_covariance, correlations),
            log_linear=prior.linear * by_t.sum(),
            log_quadratic=prior.quadratic * np.vdot(by_t, t),
            log_nugget=nugget * by_noise.sum(),
            bend=by_bend + 2 * by_noise @ (rounding * values.log_slopes_by_bend),
            unbounded_blend=by_blend[0],
            bounded_blend=by_blend[1],
            log_lengths=[*-np.einsum("ij,ij->j", z, by_z)],
            log_rest=by_rest,
        )
        return float(loss), np.array(gradient.flat())

    def _standardised(self, bend: float) -> "_Values":
        runs = self._g.shape[1]
        if self._is_constant:
            zeros = np.zeros_like(self._g[0])
            return _Values(zeros, 1.0, np.ones(runs), 0.0, zeros, np.zeros(runs), 0.0)
        transform = OutputTransform(self._transform.low, self._transform.high, bend)
        (heights, _), (_, slopes) = transform.curve(self._g)
        (rises, _), (_, steepening) = transform.by_bend(self._g)
        y = heights - heights.sum(axis=0) / runs
        scale = np.sqrt((y * y).sum(axis=0) / runs)
        y, slopes, rises = y / scale, slopes / scale, (rises - rises.sum(axis=0) / runs) / scale
        widening = (y * rises).sum(axis=0) / runs
        steepening, count = steepening - widening, y.shape[1]
        return _Values(
            y=y,
            scale=scale[0],
            slopes=slopes[:, 0],
            log_jacobian=np.log(slopes).sum() / count,
            y_by_bend=rises - y * widening,
            log_slopes_by_bend=steepening[:, 0],
            log_jacobian_by_bend=steepening.sum() / count,
        )


class _Values(NamedTuple):
    """The limit states after the transform, and the derivatives of that by its bend."""

    y: Array  # (n, k), standardised
    scale: float  # that the first of the k had
    slopes: Array  # (n,): of the first
    log_jacobian: float
    y_by_bend: Array
    log_slopes_by_bend: Array
    log_jacobian_by_bend: float


def _by_rest(prior: Prior, products: Array, by_covariance: Array) -> tuple[list[float], Array]:
    """The derivatives by the logarithms of the rest's variances, and by its products (n, n)."""
    squares, weighted = products.diagonal(), by_covariance * products
    by_squares = by_covariance @ squares
    by_products = prior.rest_linear * by_covariance + 2 * prior.rest_quadratic * weighted
    by_products += np.diag(2 * prior.radial * by_squares)
    by_variances = [
        prior.rest_linear * weighted.sum(),
        prior.rest_quadratic * np.vdot(weighted, products),
        prior.radial * by_squares @ squares,
    ]
    return [*map(float, by_variances)], by_products


def _prior(kernel: str, parameters: Parameters[float]) -> Prior:
    names = "rest_linear", "rest_quadratic", "radial"
    rest: dict[str, Any] = dict(zip(names, map(math.exp, parameters.log_rest), strict=False))
    return Prior(
        **rest,
        kernel=kernel,
        lengths=tuple(map(math.exp, parameters.log_lengths)),
        variance=math.exp(parameters.log_variance),
        linear=math.exp(parameters.log_linear),
        quadratic=math.exp(parameters.log_quadratic),
    )
