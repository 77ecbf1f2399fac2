"""A Gaussian process of about the output's reciprocal, in which a resonance is a gentle valley.

Among all designs, some are near a pole. Even in logarithms, a few runs there would make the process
rough and unsure for every other design.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfgp_hpc.core import Array, Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.fitting import GaussianProcessState
from pfgp_hpc.surrogates.gp.trainer import GaussianProcessTrainer
from pfgp_hpc.surrogates.protocol import Trainer
from pfgp_hpc.surrogates.wrapper import Wrapper

# The output is taken to be 0 at this many times the safest limit state so far.
ORIGIN = 1.2
# It is tried once some run has failed by this many times as much as the safest has held.
LEAST_SKEW = 1.0
# Its log-loss on the runs' sides must be less than that of the others by this.
HANDICAP = 0.5


def squashed(g: Array, lowest: float) -> Array:
    """g / (1 + g / c), which goes on straight below the `lowest`."""
    inside, c = np.maximum(g, lowest), -ORIGIN * lowest
    return inside / (1 + inside / c) + (g - inside) / (1 + lowest / c) ** 2


@dataclass(eq=False)
class Reciprocal(Wrapper):
    lowest: float

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self.inner.predict(points)

    def mean(self, points: Array) -> Array:
        return self.inner.mean(points)

    def covariance(self, points: Array) -> Array:
        return self.inner.covariance(points)

    def sweep(self, nodes: Array, certain: float, cache: Any) -> tuple[Array, Any]:
        return self.inner.sweep(nodes, certain, cache)

    def transform(self, g: Array) -> Array:
        return self.inner.transform(squashed(g, self.lowest))

    def inverse_transform(self, values: Array) -> Array:
        own, c = self.inner.inverse_transform(values), -ORIGIN * self.lowest
        least = squashed(np.array(self.lowest), self.lowest)
        inside = own.clip(least, (1 - 1e-6) * c)
        return inside / (1 - inside / c) + np.minimum(own - least, 0) * (1 + self.lowest / c) ** 2

    def shifted(self, shift: float) -> None:
        return None

    @property
    def cache_key(self) -> Hashable:
        return self.inner.cache_key

    @property
    def head_start(self) -> float:
        return -HANDICAP


@dataclass(frozen=True)
class ReciprocalState:
    lowest: float  # of the limit states when it was first tried
    process: GaussianProcessState


class ReciprocalTrainer(Trainer):
    state_type = ReciprocalState

    @staticmethod
    def applies(options: Options, coordinates: Coordinates) -> bool:
        is_plain = options.user_kernel is None and not (options.has_noise or options.gradient)
        return bool(options.design) and is_plain

    def train(
        self, points: Array, g: Array, state: ReciprocalState | None, *, fresh: int, hurry: bool
    ) -> tuple[Reciprocal | None, ReciprocalState | None]:
        if not (state or 0 < -LEAST_SKEW * g.min() < g.max()):
            return None, None
        lowest = state.lowest if state else float(g.min())
        inner, process = self._inner.train(
            points, squashed(g, lowest), state.process if state else None, fresh=fresh, hurry=hurry
        )
        return Reciprocal(inner, lowest), ReciprocalState(lowest, process)

    @cached_property
    def _inner(self) -> GaussianProcessTrainer:
        return GaussianProcessTrainer(self.coordinates, self.options, self.condition)
