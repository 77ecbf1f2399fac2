"""The part that is common to surrogates which pass on another one's predictions."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri_exp

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate

_PASSED_ON = (
    *("noise", "recent_errors", "inflation", "warnings", "is_censored"),
    *("knows_values", "has_features", "traces", "traits"),
)


@dataclass(eq=False)
class Wrapper(Surrogate):
    inner: Surrogate

    def __post_init__(self) -> None:
        for name in _PASSED_ON:
            setattr(self, name, getattr(self.inner, name))

    def scores(self, points: Array) -> Array:
        mean, std = self.predict(points)
        if not self.has_heavy_tails:
            return mean / std
        return -np.sign(mean) * ndtri_exp(-math.sqrt(2) * np.abs(mean) / std - math.log(2))

    def sweep(self, nodes: Array, certain: float, cache: Any) -> tuple[Array, None]:
        blocks = np.array_split(nodes, nodes.size // tuning.MOST_NODE_COORDINATES + 1)
        scores = np.concatenate([*map(self.scores, blocks)])
        return np.where(np.abs(scores) < certain, scores, np.copysign(np.inf, scores)), None

    def leave_one_out(self) -> LeaveOneOut:
        return self.inner.leave_one_out()

    def transform(self, g: Array) -> Array:
        return self.inner.transform(g)

    def inverse_transform(self, values: Array) -> Array:
        return self.inner.inverse_transform(values)

    def shifted(self, shift: float) -> Self | None:
        inner = self.inner.shifted(shift)
        return replace(self, inner=inner) if inner else None

    @property
    def is_smooth(self) -> bool:
        return self.inner.is_smooth

    @property
    def parts(self) -> int:
        return self.inner.parts
