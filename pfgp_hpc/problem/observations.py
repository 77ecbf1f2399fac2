"""What was measured of a structure, or what it is known to have withstood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from pfgp_hpc.core import Array, Observation, Residuals
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.limit_state import Condition

# Readings of one quantity contradict each other if chance would part them so far this seldom.
_CONTRADICTION = 1e-9


@dataclass(frozen=True, kw_only=True)
class Observed:
    """Its condition's limit state is the residual.

    That is the quantity less its measurement or, for a bound, how far the bound is broken.
    """

    condition: Condition
    std: float = 0.0
    is_measured: bool = False
    words: tuple[str, ...] = field(default=(), compare=False)  # of each table that it stands for

    @property
    def observation(self) -> Observation:
        exact = self._residuals if self.condition.is_on_inputs else None
        return Observation(std=self.std, is_measured=self.is_measured, of_inputs=exact)

    def rules_out(self, other: Condition) -> bool:
        """Whether it is an exact bound, under which that condition cannot hold."""
        own = self.condition
        is_alike = replace(other, threshold=own.threshold) == own
        return not self.std and is_alike and own.sign * (other.threshold - own.threshold) >= 0

    def _residuals(self, inputs: Array) -> Array:
        return self.condition.limit_state(inputs[:, :0], inputs)


def residuals_of(observed: Sequence[Observed], outputs: Array, inputs: Array) -> Residuals:
    """Of runs with outputs (n, m) and inputs (n, D)."""
    conditions = [each.condition for each in observed]
    return Residuals(
        np.column_stack([each.limit_state(outputs, inputs) for each in conditions]),
        {k: c.elements(outputs, inputs) for k, c in enumerate(conditions) if c.has_elements},
    )


def pooled(observed: Sequence[Observed]) -> tuple[Observed, ...]:
    """With the readings of one quantity as their weighted mean, which tells all that they do."""
    for first, second in combinations((each for each in observed if not each.std), 2):
        if first.rules_out(replace(own := second.condition, sign=-1 if own.sign > 0 else 1)):
            raise InputError(
                f"{first.words[0]}, and {second.words[0]}, which cannot both be so. "
                "Are above and below swapped?"
            )
    groups: dict[object, list[Observed]] = {}
    for number, each in enumerate(observed):
        key = replace(each.condition, threshold=0.0) if each.is_measured else number
        groups.setdefault(key, []).append(each)
    return tuple(each[0] if len(each) == 1 else _mean_of(each) for each in groups.values())


def _mean_of(readings: list[Observed]) -> Observed:
    values, stds = np.array([(each.condition.threshold, each.std) for each in readings]).T
    weights = (stds.min() / stds) ** 2
    mean, first = float(weights @ values / weights.sum()), readings[0]
    if chdtrc(len(values) - 1, (((values - mean) / stds) ** 2).sum()) < _CONTRADICTION:
        raise InputError(
            f"the readings of {first.condition.subject} run from {values.min():g} to "
            f"{values.max():g}, which their std all but rules out. Check them, or raise it."
        )
    return replace(
        first,
        condition=replace(first.condition, threshold=mean),
        std=float(stds.min()) / math.sqrt(weights.sum()),
        words=tuple(line for each in readings for line in each.words),
    )
