"""A system of so many conditions that they cannot each have surrogates of their own.

All share one process, as the elements of a vector do, and only the leading ones are learnt apart.
The learner sees the system as a single limit state: that of the condition which decides.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Options, Rows, parsed
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.fitting import Fitter, GaussianProcessState
from pfgp_hpc.surrogates.modes.maximum import correlations
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate
from pfgp_hpc.surrogates.ties import Observations
from pfgp_hpc.surrogates.vectors.field import Field
from pfgp_hpc.surrogates.vectors.screening import Margins

# Their own surrogates take a quarter of a step even so.
MOST_LEADING = 4
# In a condition's typical distances from its threshold. A sentinel would swamp the other values.
FARTHEST = 100.0

# Each condition's limit state (c, ...) -> the system's, which is one of them.
Fold = Callable[[Array], Array]


def leading(g: Array, fold: Fold) -> list[int]:
    """From the runs' limit states (n, c): those that most often decide near the threshold."""
    scaled = (g / _scales(g)).T
    near = np.argsort(np.abs(fold(scaled)), kind="stable")[: (len(g) + 1) // 2]
    counts = Counter(_deciding(scaled[:, near], fold).tolist())
    return sorted(index for index, _ in counts.most_common(MOST_LEADING))


class SharedTrainer:
    def __init__(self, coordinates: Coordinates, options: Options) -> None:
        # A level of noise cannot be shared by conditions of different spread, but a share can.
        options = replace(options, noise="learn" if options.has_noise else "slight")
        self._fitter = Fitter(coordinates, options)

    def train(
        self, points: Array, g: Array, stored: Any, *, fresh: int, hurry: bool
    ) -> tuple[list["Element"], GaussianProcessState]:
        """As `Trainer.train`, for limit states (n, c)."""
        scales, count = _scales(g), g.shape[1]
        values = (g / scales).clip(-FARTHEST, FARTHEST)
        worst = values.max(axis=1)
        margins = Margins(
            values=values,
            elements=np.arange(count),
            signs=np.ones(count),
            lowest=-np.inf,
            size=count,
            seen=Observations.exact(worst),
        )

        def build(state: GaussianProcessState) -> Field:
            return Field.of(self._fitter, points, margins, state)

        earlier = parsed(GaussianProcessState, stored)
        state = self._fitter.update(
            points, margins.leaders, earlier, lambda s: build(s).residuals, fresh=fresh, hurry=hurry
        )
        shared = _Shared(build(state))
        errors = state.errors, shared.field.inflation
        return [
            Element(shared, k, scale, *errors) for k, scale in enumerate(scales.tolist())
        ], state


class _Shared:
    """The conditions are asked one after another about the same points, so it keeps its answer."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.left_out_std = np.sqrt(field.posterior.leave_one_out()[1])
        self._last: tuple[Array, tuple[Array, Array]] | None = None

    def predict(self, points: Array) -> tuple[Array, Array]:
        last = self._last
        if last is None or not np.array_equal(last[0], points):
            last = self._last = points.copy(), self.field.each_margin(points)
        return last[1]


@dataclass(frozen=True, eq=False)
class Element(Surrogate):
    """One condition's part of the shared process."""

    shared: _Shared
    index: int
    scale: float
    recent_errors: tuple[float, ...] = ()
    inflation: float = 1.0

    def predict(self, points: Array) -> tuple[Array, Array]:
        means, std = self.shared.predict(points)
        return self._unit * means[self.index], self._unit * std

    def covariance(self, points: Array) -> Array:
        return self._unit**2 * self.shared.field.shared_covariance(points)

    def leave_one_out(self) -> LeaveOneOut:
        field = self.shared.field
        values = field.hyperparameters.transform(field.margins.values[:, self.index])
        mean, std = field.left_out[:, self.index], self.shared.left_out_std
        return LeaveOneOut(values, self._unit * mean, self._unit * std)

    def transform(self, g: Array) -> Array:
        return self.shared.field.hyperparameters.transform(g / self.scale)

    def inverse_transform(self, values: Array) -> Array:
        return self.scale * self.shared.field.hyperparameters.transform.invert(values)

    @property
    def _unit(self) -> float:
        return float(self.shared.field.units[self.index])


class Folded(Surrogate):
    """At each point it is taken to be as Gaussian as the condition whose score is the system's."""

    def __init__(self, conditions: Sequence[Surrogate], fold: Fold) -> None:
        self._conditions, self._fold = conditions, fold
        own = [each for each in conditions if not isinstance(each, Element)]
        # Those that share a process are taken to err together, which is the cautious view.
        is_shared = np.array([isinstance(each, Element) for each in conditions])
        self._groups = np.where(is_shared, is_shared.argmax(), np.arange(len(conditions)))
        self.warnings = tuple(warning for each in own for warning in each.warnings)
        self.traces = tuple(trace for each in own for trace in each.traces)
        self.levels = tuple(sorted({level for each in own for level in each.levels}))
        self.noise = min((each.noise for each in own), default=0.0)
        self.is_censored = any(each.is_censored for each in own)

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self._decided(points)[:2]

    def covariance(self, points: Array) -> Array:
        _, std, deciding = self._decided(points)
        return correlations(self._conditions, self._groups[deciding], points) * np.outer(std, std)

    def covariances(self, points: Array) -> dict[int, Array]:
        """The cheaper levels are used, but get no runs beyond their paired ones."""
        covariance = self.covariance(points)
        return {level: np.zeros_like(covariance) for level in self.levels} | {0: covariance}

    def leave_one_out(self) -> LeaveOneOut:
        values, means, stds = np.stack([each.leave_one_out() for each in self._conditions], axis=1)
        chosen = _deciding(means / stds, self._fold), np.arange(means.shape[1])
        return LeaveOneOut(self._fold(values), means[chosen], stds[chosen])

    @property
    def parts(self) -> int:
        return len(self._conditions)

    def _decided(self, points: Array) -> tuple[Array, Array, Rows]:
        """The mean (n,) and the standard deviation (n,) of the condition (n,) that decides."""
        tiles = len(points) * len(self._conditions) // (4 * tuning.TASK_ENTRIES) + 1
        parts = []
        for tile in np.array_split(points, tiles):
            means, stds = np.empty((2, len(self._conditions), len(tile)))
            for row, each in enumerate(self._conditions):
                means[row], stds[row] = each.predict(tile)
            deciding, columns = _deciding(means / stds, self._fold), np.arange(len(tile))
            parts.append((means[deciding, columns], stds[deciding, columns], deciding))
        mean, std, deciding = map(np.concatenate, zip(*parts, strict=True))
        return mean, std, deciding


def _deciding(values: Array, fold: Fold) -> Rows:
    """(n,): which of the conditions' values (c, n) is the system's."""
    return (values == fold(values)).argmax(axis=0)


def _scales(g: Array) -> Array:
    """(c,): each condition's spread, by a measure that a few wild runs do not move."""
    spreads = np.subtract(*np.quantile(g, [0.84, 0.16], axis=0)) / 2
    return np.maximum(spreads, np.median(np.abs(g), axis=0) / FARTHEST * 2).clip(1e-300)
