"""The output transform: a monotone map of the limit state, which leaves the event as it is."""

import math
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.core import Array

# The formulas are 0 / 0 at a bend of 0, and this one is as good as straight.
_LEAST_BEND = 1e-4
# In widths of the range. A value further out would overflow when its error is squared.
_FARTHEST = 1e100


@dataclass(frozen=True)
class OutputTransform:
    """A logarithm whose slope falls by a factor exp(bend) from `low` to `high`.

    A bend of 0 is a straight line, and a negative bend is the mirror image. Outside the range
    it goes on straight. The result is in units of `scale`, and 0 maps to 0.
    """

    low: float = -1.0
    high: float = 1.0
    bend: float = 0.0
    scale: float = 0.5

    def __call__(self, g: Array) -> Array:
        return (self.curve(g)[0] - self.curve(np.zeros(1))[0]) / self.scale

    def slope(self, g: Array) -> Array:
        return self.curve(g)[1] / ((self.high - self.low) * self.scale)

    def invert(self, values: Array) -> Array:
        height, bend = values * self.scale + self.curve(np.zeros(1))[0], self._bend
        inside = np.clip(height, 0, 1)
        g = self.low + (self.high - self.low) * (np.expm1(bend * inside) / math.expm1(bend))
        return g + (height - inside) / (self.slope(g) * self.scale)

    def curve(self, g: Array) -> tuple[Array, Array]:
        """Its height at `g`, from 0 at `low` to 1 at `high`, and its slope in those units."""
        inside, width, bend = g.clip(self.low, self.high), self.high - self.low, self._bend
        argument = self._argument(inside)[0]
        slope = math.expm1(bend) / (bend * argument)
        beyond = (g - inside).clip(-_FARTHEST * width, _FARTHEST * width) / width
        return np.log(argument) / bend + beyond * slope, slope

    def by_bend(self, g: Array) -> tuple[Array, Array]:
        """Within the range: how the height and the slope's logarithm change with the bend."""
        bend, (argument, rising) = self._bend, self._argument(g)
        rate = rising / argument
        return (rate - np.log(argument) / bend) / bend, -1 / math.expm1(-bend) - 1 / bend - rate

    def _argument(self, g: Array) -> tuple[Array, Array]:
        """Of the logarithm, and the part of it that grows with the bend."""
        # Measured from both ends, so that neither loses digits when the bend is large.
        width = self.high - self.low
        rising = math.exp(self._bend) * ((g - self.low) / width)
        return (self.high - g) / width + rising, rising

    @property
    def _bend(self) -> float:
        return self.bend if abs(self.bend) >= _LEAST_BEND else _LEAST_BEND
