"""Maximise the marginal likelihood over the length scales, trend, output transform and noise."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.hyperparameters import Fit, Hyperparameters, Parameters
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
    guides: int = 0  # how many terms from cheaper levels follow those

    @classmethod
    def of(cls, coordinates: Coordinates, points: Array, g: Array, **noise: Any) -> "TrainingSet":
        x = coordinates(points)
        skews = np.array([coordinates(points, full) - x for full in ((1, 0), (0, 1))])
        return cls(x=x, skews=skews, g=g, rest=coordinates.rest, guides=coordinates.guides, **noise)


class Likelihood:
    """The marginal likelihood of a training set, with the transform's Jacobian and weak priors."""

    def __init__(self, data: TrainingSet, device: str) -> None:
        self._data, self._device = data, device
        low, high = float(min(data.g.min(), 0.0)), float(max(data.g.max(), 0.0))
        self._transform = OutputTransform(low, high if high > low else 1.0, scale=1.0)
        width = self._transform.high - low
        self._dimension = dimension = data.x.shape[1] - data.rest - data.guides
        self._guide = self._tensor(data.x[:, dimension + data.rest :])
        self._x = self._tensor(data.x[:, :dimension])
        self._skews = self._tensor(data.skews[:, :, :dimension])
        # The rest are many, so their inner products are worked out once, for any blend.
        rests = np.array([data.x, *data.skews])[:, :, dimension : dimension + data.rest]
        self._terms = np.flatnonzero(rests.any(axis=(1, 2))).tolist()
        products = [rests[i] @ rests[j].T for i in self._terms for j in self._terms]
        self._products = self._tensor(np.array(products))
        distinct = np.unique(data.g)
        # The Jacobian of the extreme values is taken half-way to their neighbours. Otherwise a
        # plateau, on which many runs tie, would earn any likelihood it liked from an endless bend.
        inward = np.clip(data.g, distinct[:2].mean(), distinct[-2:].mean())
        self._g = self._tensor(np.array([data.g, inward]).reshape(2, len(data.g), -1))
        self._noise = data.noise / width / width
        rounding = np.zeros(len(data.g)) if data.rounding is None else data.rounding
        self._rounding = self._tensor((rounding / width) ** 2)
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
        tried = [Fit(kernel, start, math.inf)]

        def objective(vector: Array) -> tuple[float, Array]:
            loss, gradient = self.loss(kernel, vector)
            if loss < _REJECTED:
                tried.append(Fit(kernel, Parameters.of(vector.tolist(), self._dimension), loss))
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
        return min(tried, key=lambda fit: fit.loss)

    def hyperparameters(self, kernel: str, parameters: Parameters[float]) -> Hyperparameters:
        transform = replace(self._transform, bend=parameters.bend)
        values = transform(self._data.g)
        scale = 1.0 if self._is_constant else float(values.std())
        prior = _prior(kernel, parameters, lambda logarithm: np.exp(logarithm).tolist())
        prior = replace(prior, rest=self._data.rest, guides=self._data.guides)
        return Hyperparameters(
            prior=replace(prior, lengths=tuple(prior.lengths), mean=float(values.mean()) / scale),
            transform=replace(transform, scale=scale),
            blend=(parameters.unbounded_blend, parameters.bounded_blend),
            nugget=math.exp(parameters.log_nugget),
        )

    def loss(self, kernel: str, vector: Array) -> tuple[float, Array]:
        """Minus the log posterior density of flat `Parameters`, and its gradient."""
        variables = self._tensor(vector).requires_grad_()
        parameters = Parameters.of(variables, self._dimension)
        y, scale, slopes = self._standardised(parameters.bend)
        count = y.shape[1]  # They may be nearly copies, so together they count as one.
        log_jacobian = slopes.log().sum() / count
        blend = torch.stack([parameters.unbounded_blend, parameters.bounded_blend])
        x = self._x + torch.tensordot(blend, self._skews, dims=1)
        prior = _prior(kernel, parameters, torch.exp)
        covariance = prior.tensor_covariance(x, x)
        if self._data.guides:
            covariance = covariance + prior.guide * self._guide @ self._guide.T
        if self._terms:
            factors = torch.cat([blend.new_ones(1), blend])[self._terms]
            products = torch.tensordot(
                torch.outer(factors, factors).ravel(), self._products, dims=1
            )
            squares = products.diagonal()
            covariance = covariance + prior.rest_covariance(products, torch.outer(squares, squares))
        noise = parameters.log_nugget.exp() + self._noise / scale[0] ** 2
        noise = noise + self._rounding * slopes[:, 0] ** 2
        with torch.no_grad():
            full = covariance.clone()
            full.diagonal().mul_(1 + tuning.JITTER).add_(noise)
            factor, trouble = torch.linalg.cholesky_ex(full)
            if trouble:
                return _REJECTED, np.zeros_like(vector)
            inverse = torch.cholesky_inverse(factor)
            weights = inverse @ y / count
            loss = float((y * weights).sum() / 2 + factor.diagonal().log().sum() - log_jacobian)
            # The gradient with respect to the covariance is known: autograd need not go
            # through the factorisation, which would cost several times as much.
            slope = inverse.addmm_(weights, weights.T, alpha=-count).mul_(0.5).T
        linearised = covariance.ravel() @ slope.ravel() + noise @ slope.diagonal()
        linearised = linearised + (weights * y).sum()
        (derivatives,) = torch.autograd.grad(linearised - log_jacobian, variables)
        offset = vector - self._prior_mean
        gradient = derivatives.cpu().numpy() + self._prior_precision * offset
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            return _REJECTED, np.zeros_like(vector)
        return loss + float(self._prior_precision @ offset**2) / 2, gradient

    def _standardised(self, bend: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The transformed limit states (n, k), the scales that they had (k,), and the slopes."""
        if self._is_constant:
            return (
                torch.zeros_like(self._g[0]),
                torch.ones_like(self._g[0, 0]),
                torch.ones_like(self._g[0]),
            )
        (heights, _), (_, slopes) = replace(self._transform, bend=bend).curve(self._g)
        scale = heights.std(dim=0, correction=0)
        return (heights - heights.mean(dim=0)) / scale, scale, slopes / scale

    def _tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._device)


def _prior(kernel: str, parameters: Parameters[Any], exp: Any) -> Prior:
    names = "rest_linear", "rest_quadratic", "radial"
    return Prior(
        **dict(zip(names, map(exp, parameters.log_rest), strict=False)),
        kernel=kernel,
        lengths=exp(parameters.log_lengths),
        variance=exp(parameters.log_variance),
        linear=exp(parameters.log_linear),
        quadratic=exp(parameters.log_quadratic),
    )
