"""A monotone transformation of the margin, which leaves the failure event as it is."""

import math
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.core import Array


@dataclass(frozen=True)
class OutputTransform:
    """A logarithm whose slope falls by a factor exp(bend) from `low` to `high`.

    A bend of 0 is a straight line, and a negative bend is the mirror image. Outside the range
    it goes on straight. The result is in units of `scale`, and a margin of 0 maps to 0.
    """

    low: float = -1.0
    high: float = 1.0
    bend: float = 0.0
    scale: float = 0.5

    def __call__(self, margins: Array) -> Array:
        return (self._unit(margins) - self._unit(np.zeros(1))) / self.scale

    def slope(self, margins: Array) -> Array:
        width, bend = self.high - self.low, self._bend
        return math.expm1(bend) / (bend * width * self.scale * self._argument(margins))

    def invert(self, values: Array) -> Array:
        unit = values * self.scale + self._unit(np.zeros(1))
        inside = np.clip(unit, 0, 1)
        share = np.expm1(self._bend * inside) / math.expm1(self._bend)
        margins = self.low + (self.high - self.low) * share
        return margins + (unit - inside) / (self.slope(margins) * self.scale)

    @property
    def _bend(self) -> float:
        return self.bend if abs(self.bend) > 1e-6 else 1e-6  # The formulas are 0 / 0 at 0.

    def _argument(self, margins: Array) -> Array:
        # Measured from both ends, so that neither loses digits when the bend is large.
        inside = np.clip(margins, self.low, self.high)
        stretched = (self.high - inside) + math.exp(self._bend) * (inside - self.low)
        return stretched / (self.high - self.low)

    def _unit(self, margins: Array) -> Array:
        beyond = margins - np.clip(margins, self.low, self.high)
        curved = np.log(self._argument(margins)) / self._bend
        return curved + beyond * self.slope(margins) * self.scale
