"""Fit a bump to what a smooth surrogate leaves over of the runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import least_squares

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Blend
from pfgp_hpc.surrogates.features.bump import Bump

# A pocket that is narrow in more directions is improbable, or wide enough for a plain process.
MOST_DIRECTIONS = 3
# Residuals under this share of the height say more about the tails than about the outline.
LEAST_RESIDUAL = 0.01
# The logarithms of the height's change, the tail and the power, and then the blend. Each has its
# bounds, and is pulled this hard towards its usual value. That decides what the runs leave open.
LOWEST, HIGHEST = (-8.0, -5.0, -0.5, 0.0, 0.0), (8.0, 0.0, 1.2, 1.0, 1.0)
USUAL, PULLS = (0.0, math.log(Bump.tail), 0.0, 0.5, 0.5), (0.1, 0.1, 0.5, 0.1, 0.1)
# Likewise for the normals' entries, towards 0.
NORMAL_PULL = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class Residuals:
    """Of n runs, after the output transform."""

    x: Array  # (n, d): unblended coordinates
    skews: Array  # (2, n, d): what each part of the blend adds to them
    values: Array  # (n,)
    std: Array  # (n,): how well each is known

    def outlines(self, is_trace: Mask, blend: Blend) -> list[Bump]:
        """For each number of directions the bump that fits best, and the best of those first."""
        top = int(np.where(is_trace, np.abs(self.values), -1).argmax())
        z, heights = self._z(blend), self.values / self.values[top]
        own = is_trace & (heights > 0)
        found: dict[int, tuple[float, Bump]] = {}
        for normals in _first_normals(z - z[top], own, heights[own]):
            guess = Bump(
                normals=tuple(map(tuple, normals.tolist())),
                offsets=tuple((normals @ z[top]).tolist()),
                blend=blend,
                height=float(self.values[top]),
            )
            misfit, bump = self._fitted(guess, steps=15)
            if misfit + normals.size / 4 < found.get(len(normals), (math.inf,))[0]:
                found[len(normals)] = misfit + normals.size / 4, bump
        return [self.refined(bump) for _, bump in sorted(found.values(), key=lambda each: each[0])]

    def refined(self, bump: Bump) -> Bump:
        return self._fitted(bump, steps=30)[1]

    def _z(self, blend: Blend | Array) -> Array:
        return self.x + blend[0] * self.skews[0] + blend[1] * self.skews[1]

    def _fitted(self, start: Bump, steps: int) -> tuple[float, Bump]:
        """The least misfit, on a logarithmic scale: a shoulder tells as much as the crest."""
        weights = start.profile(start.distances(self._z(start.blend))) + 1e-300
        weights /= weights.sum()
        # The crest turns about the middle of the runs that are on it.
        own = replace(
            self, x=self.x - weights @ self.x, skews=self.skews - (weights @ self.skews)[:, None]
        )
        unit = np.maximum(2 * self.std / abs(start.height), LEAST_RESIDUAL)
        seen, normals = np.arcsinh(self.values / start.height / unit), np.array(start.normals)
        crest = np.column_stack(
            [start.offsets - normals @ (weights @ self._z(start.blend)), normals]
        )
        pulls = np.tile(np.append(0.0, np.full(normals.shape[1], NORMAL_PULL)), len(normals))
        pulls, usual = np.append(PULLS, pulls), np.append(USUAL, 0 * pulls)

        def misfits(vector: Array) -> Array:
            predicted = np.exp(own._logs(vector)[0]) / unit
            return np.concatenate([np.arcsinh(predicted) - seen, pulls * (vector - usual)])

        def slopes(vector: Array) -> Array:
            logs, by_vector = own._logs(vector)
            predicted = np.exp(logs) / unit
            return np.vstack(
                [(predicted / np.hypot(1, predicted))[:, None] * by_vector, np.diag(pulls)]
            )

        shape = np.clip([0, *np.log([start.tail, start.power]), *start.blend], LOWEST, HIGHEST)
        free = np.full(crest.size, np.inf)
        fit = least_squares(
            misfits,
            np.append(shape, crest),
            slopes,
            (np.append(LOWEST, -free), np.append(HIGHEST, free)),
            loss="soft_l1",
            f_scale=0.5,
            max_nfev=steps,
            ftol=1e-3,
        )
        (change, tail, power), blend = np.exp(fit.x[:3]).tolist(), fit.x[3:5]
        crest = fit.x[5:].reshape(crest.shape)
        return fit.cost, Bump(
            normals=tuple(map(tuple, crest[:, 1:].tolist())),
            offsets=tuple((crest[:, 0] + crest[:, 1:] @ (weights @ self._z(blend))).tolist()),
            blend=(float(blend[0]), float(blend[1])),
            height=start.height * change,
            tail=tail,
            power=power,
        )

    def _logs(self, vector: Array) -> tuple[Array, Array]:
        """The logarithm (n,) of the bump with these p variables, and its slopes (n, p) by them."""
        (tail, power), crest = np.exp(vector[1:3]), vector[5:].reshape(-1, 1 + self.x.shape[1])
        terms = np.column_stack([-np.ones(len(self.x)), self._z(vector[3:5])])
        s = terms @ crest.T
        squares = np.einsum("ij,ij->i", s, s) + 1e-12
        logs = np.log1p(tail * squares**power) / (2 * tail)
        fall = 1 / (2 * (squares**-power + tail))
        by_s = -2 * power * (fall / squares)[:, None] * s
        by_crest = (by_s[:, :, None] * terms[:, None]).reshape(len(s), -1)
        by_blend = np.einsum("kij,ij->ik", self.skews, by_s @ crest[:, 1:])
        by_shape = [np.ones(len(s)), logs - fall, -power * fall * np.log(squares)]
        return vector[0] - logs, np.column_stack([*by_shape, by_blend, by_crest])


def _first_normals(z: Array, is_trace: Mask, heights: Array) -> Iterator[Array]:
    """Guesses (k, d): the directions in which the traces lie closest together, or rise fastest.

    The coordinates z (n, d) are measured from the highest trace.
    """
    dimension, own, weights = z.shape[1], z[is_trace], np.sqrt(heights)
    whole = np.cov(z.T).reshape(dimension, dimension) + 1e-6 * np.eye(dimension)
    spread = (weights * own.T) @ own / weights.sum() + 0.003 * whole
    directions = eigh(spread, whole)[1].T
    inputs = np.eye(dimension)[np.argsort(spread.diagonal() / whole.diagonal(), kind="stable")]
    terms = np.column_stack([own, np.ones(len(own))]) * weights[:, None]
    ridge = terms.T @ terms + 1e-3 * np.eye(dimension + 1)
    uphill = np.linalg.solve(ridge, terms.T @ (weights * np.log(heights)))[None, :-1]
    # Each direction takes a few traces to tell.
    counts = range(1, min(MOST_DIRECTIONS, dimension, max(len(own) // 3, 1)) + 1)
    guesses = [each[:count] for count in counts for each in (directions, inputs)]
    for each in [*guesses, inputs[1:2], uphill]:
        if each.any():
            yield each / np.sqrt(np.einsum("ki,ij,kj->k", each, spread, each))[:, None]
