"""A Gaussian process with a GPyTorch kernel of the user's, which GPyTorch fits."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.optimize import minimize

from pfgp_hpc import tuning
from pfgp_hpc.cautions import NoiseAdded
from pfgp_hpc.core import Array, Options
from pfgp_hpc.errors import InputError
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.fitting import Fitter
from pfgp_hpc.surrogates.gp.likelihood import OPTIMISER_LIMITS
from pfgp_hpc.surrogates.gp.posterior import inverse_factor
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate, Trainer

# The noise variance of the standardised limit state: as with our kernels, and when it is learnt.
SLIGHT_NOISE, ANY_NOISE = (1e-6, 1e-3), (1e-6, 1.0)
ROWS_AT_ONCE, TRIAL_POINTS = 4096, 64


@dataclass(frozen=True)
class UserKernelState:
    parameters: tuple[float, ...]  # GPyTorch's raw ones
    errors: tuple[float, ...] = ()  # see `Surrogate.recent_errors`


class UserProcess(Surrogate):
    """Of the limit state over its spread. Its constant mean is integrated out."""

    def __init__(self, model: Any, coordinates: Coordinates, points: Array, g: Array) -> None:
        self._kernel, self._coordinates = model.kernel, coordinates
        self._x, self._scale = coordinates(points), _spread(g)
        self._y, self.noise = g / self._scale, model.likelihood.noise.item()
        covariance = self._prior(self._x, self._x)
        noise = self.noise + tuning.JITTER * covariance.diagonal()
        self._whitener, added = inverse_factor(covariance, noise)
        self.warnings = (NoiseAdded(math.sqrt(added)),) if added else ()
        self.residuals = self._whitener @ (self._y - self._y.mean())
        self.inflation = 1.0

    def predict(self, points: Array) -> tuple[Array, Array]:
        means, variances = [], []
        for x in np.array_split(self._coordinates(points), len(points) // ROWS_AT_ONCE + 1):
            whitened, prior = (
                self._prior(x, self._x) @ self._whitener.T,
                self._prior(x, x, diag=True),
            )
            means.append(self._y.mean() + whitened @ self.residuals)
            variances.append(np.maximum(prior - (whitened**2).sum(axis=1), tuning.JITTER * prior))
        return np.concatenate(means), self.inflation * np.sqrt(np.concatenate(variances))

    def covariance(self, points: Array) -> Array:
        x = self._coordinates(points)
        whitened = self._prior(x, self._x) @ self._whitener.T
        covariance = self.inflation**2 * (self._prior(x, x) - whitened @ whitened.T)
        np.fill_diagonal(covariance, self.predict(points)[1] ** 2)
        return covariance

    def leave_one_out(self) -> LeaveOneOut:
        precisions = (self._whitener**2).sum(axis=0)
        errors = self.residuals @ self._whitener / precisions
        return LeaveOneOut(self._y, self._y - errors, precisions**-0.5)

    def transform(self, g: Array) -> Array:
        return g / self._scale

    def inverse_transform(self, values: Array) -> Array:
        return values * self._scale

    def shifted(self, shift: float) -> Self:
        moved = copy.copy(self)
        moved._y = self._y - shift / self._scale
        return moved

    def _prior(self, x: Array, y: Array, *, diag: bool = False) -> Array:
        if not len(x):
            return np.empty((0,) if diag else (0, len(y)))
        with torch.no_grad():
            return (
                self._kernel(torch.tensor(x), torch.tensor(y), diag=diag).to_dense().numpy().copy()
            )


class UserKernelTrainer(Trainer):
    state_type = UserKernelState

    @staticmethod
    def applies(options: Options, coordinates: Coordinates) -> bool:
        return options.user_kernel is not None and not coordinates.covariates

    def train(
        self, points: Array, g: Array, state: UserKernelState | None, *, fresh: int, hurry: bool
    ) -> tuple[UserProcess, UserKernelState]:
        rows = np.linspace(0, len(g) - 1, min(len(g), tuning.MOST_FITTED_RUNS)).astype(int)
        y = (g[rows] - g.mean()) / _spread(g)
        model = _model(self.options.user_kernel, self.coordinates(points[rows]), y, self._noise(g))
        first, errors = _parameters(model), state.errors if state else ()
        if state and len(state.parameters) != len(first):  # It is of another kernel.
            state = None
        if state:
            _set_parameters(model, np.array(state.parameters))
        if state and fresh:
            new = UserProcess(model, self.coordinates, points, g).residuals[-fresh:]
            errors = (*errors, *new.tolist())[-tuning.REMEMBERED_ERRORS :]
        if state is None or (fresh and self.options.refit != "never"):
            # The last optimum may be local, so the user's own first values are tried again.
            _fit(model, [first, _parameters(model)] if state else [first])
        process = UserProcess(model, self.coordinates, points, g)
        process.recent_errors = errors
        process.inflation = Fitter(self.coordinates, self.options).inflation(errors)
        return process, UserKernelState(tuple(_parameters(model).tolist()), errors)

    def _noise(self, g: Array) -> tuple[float, float]:
        """The bounds on its variance."""
        noise = self.options.noise
        if isinstance(noise, str):
            return ANY_NOISE if noise == "learn" else SLIGHT_NOISE
        known = (noise[self.condition] / _spread(g)) ** 2
        return known + SLIGHT_NOISE[0], known + SLIGHT_NOISE[1]


def check_kernel(kernel: Any, width: int) -> None:
    """Try it on some points, before any simulation is spent."""
    kernel = copy.deepcopy(kernel).cpu().double()
    x = torch.tensor(np.random.default_rng(0).standard_normal((TRIAL_POINTS, width)))
    try:
        covariance = kernel(x, x).to_dense().detach().numpy()
        cause = "" if covariance.shape == (len(x), len(x)) else "it gives several matrices"
    except Exception as error:  # Each kernel raises its own kind.
        cause = repr(error)[:160]
    if cause:
        raise InputError(
            f"surrogate.kernel does not work on points of {width} coordinates ({cause}). Give it "
            f"ard_num_dims={width} or none, active_dims below {width}, and no batch_shape. Each "
            "random input has a coordinate, and so has a constant that a curve varies."
        )
    sizes = np.linalg.eigvalsh(covariance) if np.isfinite(covariance).all() else [-1.0]
    if not sizes[0] >= -1e-6 * sizes[-1] < 0:
        raise InputError(
            f"surrogate.kernel is not positive definite on points of {width} coordinates, so it is "
            "no covariance there. Choose another, or give it active_dims."
        )
    for name, module, prior, value, _ in kernel.named_priors():
        if not prior.support.check(value(module)).all():
            raise InputError(
                f"surrogate.kernel starts at a value that its {name} rules out, so it cannot be "
                "fitted. Set a first value within that, as in kernel.lengthscale = 2."
            )


def _model(kernel: Any, x: Array, y: Array, noise: tuple[float, float]) -> Any:
    import gpytorch  # It takes a second to load, which our own kernels do without.

    class Model(gpytorch.models.ExactGP):
        def forward(self, x: torch.Tensor) -> Any:
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    bounds = gpytorch.constraints.Interval(*noise)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=bounds)
    model, kernel = Model(torch.tensor(x), torch.tensor(y), likelihood), copy.deepcopy(kernel).cpu()
    if not isinstance(kernel, gpytorch.kernels.ScaleKernel):
        kernel = gpytorch.kernels.ScaleKernel(kernel)
    constant = gpytorch.kernels.ConstantKernel().requires_grad_(False)
    model.kernel = kernel + constant
    return model.double()


def _fit(model: Any, starts: list[Array]) -> None:
    """Leave the model at the greatest marginal likelihood that L-BFGS finds, with its priors."""
    import gpytorch

    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    (x,), y, tried = model.train_inputs, model.train_targets, [(math.inf, starts[-1])]

    def objective(vector: Array) -> tuple[float, Array]:
        _set_parameters(model, vector)
        try:
            with gpytorch.settings.fast_computations(False, False, False):
                loss = -len(y) * marginal(model(x), y)
            slopes = torch.autograd.grad(loss, _free(model), materialize_grads=True)
        except (RuntimeError, ValueError):  # not positive definite, or outside a prior
            return 1e12, np.zeros_like(vector)
        if math.isfinite(loss.item()):
            tried.append((loss.item(), vector.copy()))
        return loss.item(), torch.nn.utils.parameters_to_vector(slopes).numpy()

    for start in starts:
        minimize(objective, start, jac=True, method="L-BFGS-B", options=OPTIMISER_LIMITS)
    _set_parameters(model, min(tried, key=lambda each: each[0])[1])


def _free(model: Any) -> list[torch.Tensor]:
    return [each for each in model.parameters() if each.requires_grad]


def _parameters(model: Any) -> Array:
    return torch.nn.utils.parameters_to_vector(_free(model)).detach().numpy()


def _set_parameters(model: Any, vector: Array) -> None:
    torch.nn.utils.vector_to_parameters(torch.tensor(vector), _free(model))


def _spread(g: Array) -> float:
    return float(g.std()) or float(np.abs(g).max()) or 1.0
