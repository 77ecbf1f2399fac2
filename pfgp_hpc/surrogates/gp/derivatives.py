"""Gradient-enhanced Kriging, for few inputs: condition a fitted process on its slopes too.

A slope is the difference between the values at a run and a short step from it. So the result is an
ordinary posterior, on more points, and only its whitener knows better.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import LinAlgError, block_diag, cholesky, solve_triangular

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.protocol import LeaveOneOut

# The values and slopes that a process is conditioned on: the latest, as each step factorises anew.
MOST_SLOPES = 1200
# A slope is taken over this step, and has this share of its prior variance as noise.
SLOPE_STEP, SLOPE_NOISE = 1e-4, 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class GradientEnhanced(GaussianProcess):
    left_out: LeaveOneOut  # from the values alone

    def leave_one_out(self) -> LeaveOneOut:
        return self.left_out

    def shifted(self, shift: float) -> Self:
        (values, mean, std), drop = self.left_out, self.transform(np.array([shift]))
        return replace(
            super().shifted(shift), left_out=LeaveOneOut(values - drop, mean - drop, std)
        )

    def sweep(self, nodes: Array, certain: float, cache: object) -> tuple[Array, None]:  # type: ignore[override]
        return super().sweep(nodes, certain, None)[0], None


def enhanced(
    process: GaussianProcess, points: Array, g: Array, gradients: Array
) -> GaussianProcess:
    """With `gradients` (n, d), if that would have predicted the latest runs better.

    They are by each input's normal score, and NaN for a run that has none.
    """
    chosen, plain, step = process.hyperparameters, process.posterior, SLOPE_STEP
    slopes = process.coordinates.slopes(points, gradients, chosen.blend)
    slopes *= chosen.transform.slope(g)[:, None]
    columns = process.coordinates.continuous
    most = (MOST_SLOPES - len(g)) // max(len(columns), 1)
    latest = np.flatnonzero(np.isfinite(slopes).all(axis=1))[::-1][: max(most, 0)]
    has_slopes = np.isin(np.arange(len(g)), latest)
    if not (len(columns) and has_slopes.any()):
        return process

    steps = step * process.coordinates.steps(points, chosen.blend)
    moves = np.pad(steps, ((0, 0), (1, 0), (0, 0)))  # The first point of each run is its own.
    differences = np.eye(len(columns) + 1) / step
    differences[:, 0] = np.append(1, np.full(len(columns), -1 / step))
    sizes = np.where(has_slopes, len(differences), 1)
    x = np.vstack([own + move[:k] for own, move, k in zip(plain.x, moves, sizes, strict=True)])
    data = np.column_stack([plain.centred, slopes[:, columns]])[
        np.arange(len(differences)) < sizes[:, None]
    ]
    firsts, operator = np.cumsum(sizes) - sizes, block_diag(*(differences[:k, :k] for k in sizes))

    prior = chosen.prior
    covariance = operator @ prior.covariance(x, x) @ operator.T
    # Rounding in the differences grows as the inverse square of the step.
    noise = SLOPE_NOISE * (covariance.diagonal() + prior.diagonal(x)) + process.noise
    noise[firsts] = process.noise + tuning.JITTER * prior.diagonal(plain.x)
    try:
        factor = cholesky(covariance + np.diag(noise), lower=True)
    except (LinAlgError, ValueError):
        return process
    whitener = solve_triangular(factor, operator, lower=True)
    residuals = solve_triangular(factor, data, lower=True)

    # Each run's error given those before it, with their slopes and without.
    recent = slice(-min(tuning.REMEMBERED_ERRORS, len(g) // 2), None)
    scores = residuals[firsts][recent]
    errors = scores * factor.diagonal()[firsts][recent]
    if np.abs(errors).sum() >= np.abs(plain.residuals / plain.whitener.diagonal())[recent].sum():
        return process
    posterior = Posterior(
        prior=prior,
        x=x,
        centred=data,
        whitener=whitener,
        trend=whitener @ prior.features(x),
        residuals=residuals,
        ends=(len(x),),
        device=plain.device,
    )
    inflation = max(math.sqrt(np.mean(scores**2)), 1.0)
    own = replace(process, posterior=posterior, inflation=inflation)
    return GradientEnhanced(**vars(own), left_out=process.leave_one_out())
