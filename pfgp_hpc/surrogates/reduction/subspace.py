"""From slopes to an active subspace (Constantine, 2015), and the coordinates that it gives."""

from dataclasses import dataclass

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import UNBLENDED, Blend, Coordinates
from pfgp_hpc.surrogates.reduction.network import estimate_slopes

# An input is active if its mean square slope is so many times the median's, and this share of all.
MOST_ACTIVE_INPUTS, ACTIVE_OVER_MEDIAN, LEAST_ACTIVE_INPUT = 16, 30.0, 1e-4
# A direction that is estimated from values costs runs as all the inputs do, so it must be strong.
MOST_ESTIMATED_DIRECTIONS, LEAST_ACTIVE_DIRECTION = 4, 0.01
# With less than this share of the variance, the rest need no runs of their own in a fit.
IDLE_REST = 0.02
SUBSPACE_DECIMALS = 6
# A field's leading terms have this share of its variance. They are the subspace if, with the other
# inputs, they are at most so many. The rest still have their trend.
LEADING_SHARE, MOST_LEADING = 0.995, 32


@dataclass(frozen=True, kw_only=True)
class Subspace:
    """Of D coordinates: some of them, and some directions among the others."""

    columns: tuple[int, ...] = ()
    directions: tuple[tuple[float, ...], ...] = ()  # (j, D), along which the spread is about 1
    # (D,): how much each coordinate may matter beside those. Their squares add up to at most 1.
    scales: tuple[float, ...]

    @classmethod
    def of_values(cls, x: Array, g: Array, rng: np.random.Generator) -> "Subspace":
        """From coordinates (n, D) and limit states (n,)."""
        slopes, radial, unexplained = estimate_slopes(x, g, rng)
        total = (slopes**2).sum() + radial * len(x) or 1.0
        slopes, even = slopes / np.sqrt(total), radial * len(x) / total / x.shape[1]
        shares = (slopes**2).sum(axis=0) + even
        columns = np.argsort(-shares, kind="stable")[:MOST_ACTIVE_INPUTS]
        least = max(ACTIVE_OVER_MEDIAN * np.median(shares), LEAST_ACTIVE_INPUT)
        columns = np.sort(columns[: max((shares[columns] > least).sum(), 1)])
        slopes[:, columns] = 0
        # A constant slope is left to the trend, which knows how unsure of it the runs leave it.
        sizes, directions = _principal(slopes - slopes.mean(axis=0))
        is_kept = sizes > max(LEAST_ACTIVE_DIRECTION, unexplained / 2)
        return cls(
            columns=tuple(columns.tolist()),
            directions=_rounded(directions[is_kept][:MOST_ESTIMATED_DIRECTIONS]),
            scales=_scales((slopes**2).sum(axis=0) + even, unexplained, columns),
        )

    @classmethod
    def of_smooth_fields(cls, whole: Coordinates) -> "Subspace | None":
        """The leading terms of each field's Karhunen-Loeve expansion, and all other inputs."""
        directions, is_other = list[tuple[float, ...]](), np.ones(whole.active, dtype=bool)
        for field in whole.fields:
            sizes, shapes = _principal(field.factor.T)
            count = int(np.searchsorted(np.cumsum(sizes), LEADING_SHARE * sizes.sum())) + 1
            rows = np.zeros((count, whole.active))
            rows[:, field.columns], is_other[field.columns] = (
                shapes[:count] / sizes[0] ** 0.5,
                False,
            )
            directions += _rounded(rows)
        if not directions or len(directions) + is_other.sum() > MOST_LEADING:
            return None
        scales = np.where(is_other, 0.0, np.sqrt(IDLE_REST / 2 / (~is_other).sum()))
        columns = tuple(np.flatnonzero(is_other).tolist())
        return cls(columns=columns, directions=tuple(directions), scales=_rounded(scales[None])[0])

    @classmethod
    def of_gradients(cls, slopes: Array) -> "Subspace":
        """From the model's own (n, D). Each counts alike, however steep the output is there."""
        slopes = slopes / np.linalg.norm(slopes, axis=1, keepdims=True) / np.sqrt(len(slopes))
        sizes, directions = _principal(slopes)
        # Among many inputs, half of the directions of a few gradients would be their own noise.
        most = min(MOST_ACTIVE_INPUTS, max(len(slopes) // tuning.RUNS_PER_DIRECTION, 1))
        directions = directions[sizes > LEAST_ACTIVE_INPUT][:most]
        left = slopes - slopes @ directions.T @ directions
        scales = _scales((left**2).sum(axis=0), 0.0, np.arange(0))
        return cls(directions=_rounded(directions), scales=scales)


def _principal(slopes: Array) -> tuple[Array, Array]:
    """The sum of squares (j,) along each principal direction (j, D), the greatest first."""
    sizes, directions = np.linalg.eigh(slopes.T @ slopes)
    return sizes[::-1], directions.T[::-1]


def _scales(shares: Array, unexplained: float, columns: np.ndarray) -> tuple[float, ...]:
    """Half follows the `shares` (D,), and half is even, as an input may yet prove to matter."""
    total = np.clip(max(shares.sum(), unexplained), LEAST_ACTIVE_INPUT, 1)
    shares = shares + (shares.mean() or 1.0)
    shares[columns] = 0
    return _rounded(np.sqrt(total * shares[None] / shares.sum()))[0]


def _rounded(rows: Array) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, rows.round(SUBSPACE_DECIMALS).tolist()))


class Reduced(Coordinates):
    """The subspace's k coordinates, and after them all D, each times its scale."""

    def __init__(self, whole: Coordinates, subspace: Subspace) -> None:
        vars(self).update(vars(whole))
        self._columns, self._scales = list(subspace.columns), np.array(subspace.scales)
        self._directions = np.reshape(subspace.directions, (-1, whole.active))
        self.active, self.rest = len(self._columns) + len(self._directions), whole.active
        is_idle = self._scales @ self._scales < IDLE_REST
        self.dimension = self.active if is_idle else self.active + self.rest

    def __call__(self, points: Array, blend: Blend = UNBLENDED) -> Array:
        x = super().__call__(points, blend)
        return np.hstack([x[:, self._columns], x @ self._directions.T, x * self._scales])
