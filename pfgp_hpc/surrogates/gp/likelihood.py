"""Choose the kernel, length scales, trend, warp and noise by marginal likelihood, with GPyTorch."""

import math
from dataclasses import dataclass, replace

import gpytorch
import numpy as np
import torch
from scipy.optimize import minimize

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import UNBLENDED, Blend
from pfgp_hpc.surrogates.gp.prior import SMOOTHNESS, Prior
from pfgp_hpc.surrogates.gp.transform import OutputTransform

_REJECTED = 1e12
_FIXED_AT_ZERO = tuning.Range(0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The data for a fit."""

    x: Array  # (n, d): unblended coordinates
    skews: Array  # (2, n, d): what each part of the blend adds to them, at its fullest
    margins: Array  # (n,)
    noise: Array  # (n,): known noise variances, in the margins' units squared
    learn_noise: bool = False

    @property
    def can_warp(self) -> bool:
        # The event is about the mean response, and a warp does not commute with a mean.
        return not (self.learn_noise or self.noise.any())


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    prior: Prior
    warp: OutputTransform
    blend: Blend = UNBLENDED
    nugget: float = 0.0  # learned noise variance, after the warp


@dataclass(frozen=True)
class Fit:
    kernel: str
    parameters: list[float]
    loss: float  # minus the log posterior density of the parameters


class Likelihood:
    """The marginal likelihood of a sample, with the warp's Jacobian, as a function of a vector.

    The vector holds the logarithms of the kernel's, linear, quadratic and noise variances, then
    the warp's bend, the two parts of the blend, and the logarithm of each length scale. Outputs
    are standardised first, so that the same ranges suit every problem.
    """

    def __init__(self, sample: Sample, device: str) -> None:
        self._sample, self._device = sample, device
        self._low, self._high = min(sample.margins.min(), 0.0), max(sample.margins.max(), 0.0)
        if self._low == self._high:
            self._high = 1.0
        width = self._high - self._low
        self._x, self._skews = self._tensor(sample.x), self._tensor(sample.skews)
        distinct = np.unique(sample.margins)
        # The Jacobian of the extreme values is taken half-way to their neighbours. Otherwise a
        # plateau, on which many runs tie, would earn any likelihood it liked from an endless bend.
        inward = np.clip(sample.margins, distinct[:2].mean(), distinct[-2:].mean())
        self._above = self._tensor((np.array([sample.margins, inward]) - self._low) / width)
        self._below = self._tensor((self._high - np.array([sample.margins, inward])) / width)
        self._noise = self._tensor(sample.noise / width / width)
        self._constant = bool(np.ptp(sample.margins) <= 1e-13 * width)
        can_warp = sample.can_warp and not self._constant
        self._ranges = [
            tuning.LOG_VARIANCE,
            tuning.LOG_LINEAR_VARIANCE,
            tuning.LOG_QUADRATIC_VARIANCE,
            tuning.LOG_LEARNED_NOISE if sample.learn_noise else tuning.LOG_SLIGHT_NOISE,
            tuning.BEND if can_warp else _FIXED_AT_ZERO,
            tuning.UNBOUNDED_BLEND if sample.skews[0].any() else _FIXED_AT_ZERO,
            tuning.BOUNDED_BLEND if sample.skews[1].any() else _FIXED_AT_ZERO,
            *[tuning.log_length(sample.x.shape[1])] * sample.x.shape[1],
        ]
        self._centre = np.array([each.prior_mean for each in self._ranges])
        self._precision = np.array([each.prior_std for each in self._ranges]) ** -2.0

    def start(self, rng: np.random.Generator | None = None) -> list[float]:
        """The usual first guess or, with `rng`, another from which to find a different optimum."""
        start = np.array([each.start for each in self._ranges])
        if rng is not None:
            start[4] = rng.uniform(*tuning.RESTART_BENDS)
            start[7:] += rng.uniform(*tuning.RESTART_LENGTH_SHIFTS)
        return start.tolist()

    def maximise(self, kernel: str, start: list[float]) -> Fit:
        """The best fit found from `start`. Its loss is infinite if no evaluation succeeded."""
        module = stationary_kernel(kernel).to(self._device)
        tried = [Fit(kernel, start, math.inf)]

        def objective(vector: Array) -> tuple[float, Array]:
            loss, gradient = self.loss(module, vector)
            if loss < _REJECTED:
                tried.append(Fit(kernel, vector.tolist(), loss))
            return loss, gradient

        # Its own result is not used: after a failed line search, point and loss do not match.
        minimize(
            objective,
            np.array(start),
            jac=True,
            method="L-BFGS-B",
            bounds=[(each.low, each.high) for each in self._ranges],
            options=tuning.OPTIMISER_LIMITS,
        )
        return min(tried, key=lambda fit: fit.loss)

    def hyperparameters(self, kernel: str, vector: list[float]) -> Hyperparameters:
        variance, linear, quadratic, nugget = np.exp(vector[:4]).tolist()
        warp = OutputTransform(float(self._low), float(self._high), vector[4], scale=1.0)
        values = warp(self._sample.margins)
        scale = 1.0 if self._constant else float(values.std())
        prior = Prior(
            kernel=kernel,
            lengths=tuple(np.exp(vector[7:]).tolist()),
            mean=float(values.mean()) / scale,
            variance=variance,
            linear=linear,
            quadratic=quadratic,
        )
        return Hyperparameters(
            prior=prior,
            warp=replace(warp, scale=scale),
            blend=(vector[5], vector[6]),
            nugget=nugget,
        )

    def loss(self, kernel: gpytorch.kernels.Kernel, vector: Array) -> tuple[float, Array]:
        """Minus the log posterior density, up to a constant, and its gradient."""
        parameters = self._tensor(vector).requires_grad_()
        variance, linear, quadratic, nugget = parameters[:4].exp()
        y, scale, log_jacobian = self._warped(parameters[4])
        x = self._x + torch.tensordot(parameters[5:7], self._skews, dims=1)
        scaled = x * (-parameters[7:]).exp()
        t = x @ x.T / x.shape[1]
        covariance = variance * kernel.forward(scaled, scaled) + t * (linear + quadratic * t)
        diagonal = nugget + self._noise / scale**2
        with torch.no_grad():
            full = covariance + Prior.constant
            full.diagonal().mul_(1 + tuning.JITTER).add_(diagonal)
            factor, trouble = torch.linalg.cholesky_ex(full)
            if trouble:
                return _REJECTED, np.zeros_like(vector)
            inverse = torch.cholesky_inverse(factor)
            weights = inverse @ y
            loss = float(y @ weights / 2 + factor.diagonal().log().sum() - log_jacobian)
            # The gradient with respect to the covariance is known: autograd need not go
            # through the factorisation, which would cost several times as much.
            slope = inverse.addr_(weights, weights, alpha=-1).mul_(0.5)
        linearised = covariance.ravel() @ slope.ravel() + diagonal @ slope.diagonal() + weights @ y
        (slopes,) = torch.autograd.grad(linearised - log_jacobian, parameters)
        offset = vector - self._centre
        gradient = slopes.cpu().numpy() + self._precision * offset
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            return _REJECTED, np.zeros_like(vector)
        return loss + float(self._precision @ offset**2) / 2, gradient

    def _warped(self, bend: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Differentiably: standardised values, their scale, and the log Jacobian."""
        if self._constant:
            return torch.zeros_like(self._noise), self._tensor(1.0), self._tensor(0.0)
        if abs(bend.item()) < 1e-4:
            bend = bend + (1e-4 - bend.item())
        logarithm, inward = (self._below + bend.exp() * self._above).log()
        values = logarithm / bend
        scale = values.std(correction=0)
        log_jacobian = len(values) * (bend.expm1() / (bend * scale)).log() - inward.sum()
        return (values - values.mean()) / scale, scale, log_jacobian

    def _tensor(self, values: Array | float) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._device)


def stationary_kernel(name: str) -> gpytorch.kernels.Kernel:
    """GPyTorch's kernel at unit length scale, in float64."""
    nu = SMOOTHNESS[name]
    kernel = gpytorch.kernels.RBFKernel() if nu == math.inf else gpytorch.kernels.MaternKernel(nu)
    kernel = kernel.double().requires_grad_(False)
    kernel.lengthscale = torch.ones((), dtype=torch.float64)
    return kernel
