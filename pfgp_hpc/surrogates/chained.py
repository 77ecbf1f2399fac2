"""Learn an observed output from the inputs and from the limit states.

What is measured, such as a crack's depth, is measured because it tells of failure. So it can be a
hard function of the inputs, and yet a simple one of them and the margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.core import Array, Options
from pfgp_hpc.numerics.coordinates import UNBLENDED, Blend, Coordinates
from pfgp_hpc.surrogates.gp.fitting import GaussianProcessState
from pfgp_hpc.surrogates.gp.trainer import GaussianProcessTrainer
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate
from pfgp_hpc.surrogates.wrapper import Wrapper

# A limit state's unit is its spread in the first so many runs. Beyond two of those it is squeezed.
SPREAD_RUNS, STRAIGHT = 16, 2.0


class _WithMargins(Coordinates):
    """For points with further columns, on which the kernel acts too."""

    def __init__(self, inner: Coordinates, count: int) -> None:
        self._inner, self._count = inner, count
        self.active, self.dimension = inner.active + count, inner.dimension + count

    def __call__(self, points: Array, blend: Blend = UNBLENDED) -> Array:
        own, margins = np.hsplit(points, [points.shape[1] - self._count])
        return np.hstack([self._inner(own, blend), margins])


@dataclass(eq=False)
class Chained(Wrapper):
    """The errors of the `conditions`' surrogates are passed on, to first order."""

    conditions: Sequence[Surrogate]
    spreads: Array  # (c,)
    points: Array  # (n, d): of the runs

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std, moves = self._moves(points, [each.predict(points) for each in self.conditions])
        return mean, np.sqrt(std**2 + (moves**2).sum(axis=0))

    def mean(self, points: Array) -> Array:
        return self.inner.mean(self._beside(points, [c.mean(points) for c in self.conditions]))

    def covariance(self, points: Array) -> Array:
        moments = [each.predict(points) for each in self.conditions]
        found = self.inner.covariance(self._beside(points, [mean for mean, _ in moments]))
        for each, move in zip(self.conditions, self._moves(points, moments)[2], strict=True):
            own = each.covariance(points)
            slopes = move / np.sqrt(own.diagonal())
            found = found + own * np.outer(slopes, slopes)
        return found

    def leave_one_out(self) -> LeaveOneOut:
        values, mean, std = self.inner.leave_one_out()
        left_out = [each.leave_one_out() for each in self.conditions]
        _, _, moves = self._moves(self.points, [(own.values, own.std) for own in left_out])
        errors = np.array([(own.mean - own.values) / own.std for own in left_out])
        variance = std**2 + (moves**2).sum(axis=0)
        return LeaveOneOut(values, mean + (moves * errors).sum(axis=0), np.sqrt(variance))

    def _moves(
        self, points: Array, moments: Sequence[tuple[Array, Array]]
    ) -> tuple[Array, Array, Array]:
        """Its own mean (n,) and standard deviation (n,), and what one of each condition adds."""
        means = [mean for mean, _ in moments]
        mean, std = self.inner.predict(self._beside(points, means))
        moved = ([*means[:k], own + step, *means[k + 1 :]] for k, (own, step) in enumerate(moments))
        return mean, std, np.array([self.inner.mean(self._beside(points, m)) for m in moved]) - mean

    def _beside(self, points: Array, means: Sequence[Array]) -> Array:
        pairs = zip(self.conditions, means, strict=True)
        g = np.column_stack([each.inverse_transform(mean) for each, mean in pairs])
        return _with_margins(points, g, self.spreads)


class ChainedTrainer:
    def __init__(self, coordinates: Coordinates, options: Options, count: int) -> None:
        self._trainer = GaussianProcessTrainer(_WithMargins(coordinates, count), options, 0)

    def train(
        self,
        points: Array,
        residuals: Array,
        conditions: Sequence[Surrogate],
        g: Array,
        state: GaussianProcessState | None,
        *,
        fresh: int,
        hurry: bool,
    ) -> tuple[Chained, GaussianProcessState]:
        """As `Trainer.train`. The `conditions` have learnt the same runs' limit states g (n, c)."""
        low, high = np.quantile(g[:SPREAD_RUNS], [0.16, 0.84], axis=0)
        spreads = np.where(high > low, high / 2 - low / 2, 1.0)
        inner, state = self._trainer.train(
            _with_margins(points, g, spreads), residuals, state, fresh=fresh, hurry=hurry
        )
        return Chained(inner, conditions, spreads, points), state


def _with_margins(points: Array, g: Array, spreads: Array) -> Array:
    return np.hstack([points, STRAIGHT * np.arcsinh(g.clip(-1e300, 1e300) / STRAIGHT / spreads)])
