"""The limit-state functions: the conditions on a model's outputs that make a run a failure."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pfgp_hpc.core import AT_THRESHOLD, Array


@dataclass(frozen=True, kw_only=True)
class Condition:
    """Holds when `scale` times one output is strictly beyond the threshold."""

    output: int = 0
    scale: float = 1.0
    threshold: float
    sign: Literal[1, -1]  # 1 for "above", -1 for "below"
    name: str = ""
    unit: str = ""

    @property
    def label(self) -> str:
        """What the scaled output is called."""
        factor = "" if self.scale == 1 else f"{self.scale:g} x "
        return self.name or f"{factor}output {self.output}"

    def describe(self) -> str:
        side = "above" if self.sign > 0 else "below"
        return f"{self.label} is {side} {self.threshold:.12g} {self.unit}".rstrip()

    def limit_state(self, outputs: Array) -> Array:
        """Outputs (n, m) -> (n,): how far beyond the threshold; >= 0 where the condition holds."""
        largest = np.finfo(float).max
        with np.errstate(over="ignore"):
            g = self.sign * (self.scale * outputs[:, self.output] - self.threshold)
        return np.where(g == 0, AT_THRESHOLD, g.clip(-largest, largest))


@dataclass(frozen=True)
class Failure:
    """A series system fails when any of its conditions holds, and a parallel one when all do."""

    conditions: tuple[Condition, ...]
    join: Literal["any", "all"] = "any"

    def limit_states(self, outputs: Array) -> Array:
        """Outputs (n, m) -> each condition's limit state (n, c). NaN stays NaN."""
        if outputs.shape[1] == 0:  # nothing has come back yet, so m is unknown
            return np.full((len(outputs), len(self.conditions)), np.nan)
        return np.column_stack([condition.limit_state(outputs) for condition in self.conditions])

    def describe(self) -> str:
        word = " or " if self.join == "any" else " and "
        return word.join(condition.describe() for condition in self.conditions)
