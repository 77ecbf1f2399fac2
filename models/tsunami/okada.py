"""Vertical displacement of the surface of an elastic half-space by slip on a buried rectangle.

Y. Okada (1985), "Surface deformation due to shear and tensile faults in a half-space",
Bull. Seismol. Soc. Am. 75(4), for dip slip. The symbols are that paper's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

POISSON_RATIO = 0.25


def dip_slip_uplift(
    x: Array, y: Array, *, depth: float, dip_degrees: float, length: float, width: float
) -> Array:
    """Uplift per unit of thrust slip, in Okada's frame, for a dip below 90 degrees.

    The lower edge runs from (0, 0) to (length, 0) at `depth`, and the fault rises towards +y.
    """
    sin, cos = np.sin(np.radians(dip_degrees)), np.cos(np.radians(dip_degrees))
    p, q = y * cos + depth * sin, y * sin - depth * cos

    def corner(xi: Array, eta: Array) -> Array:
        r, x_plane = np.sqrt(xi**2 + eta**2 + q**2), np.sqrt(xi**2 + q**2)
        d_tilde = eta * sin - q * cos
        rise = eta * (x_plane + q * cos) + x_plane * (r + x_plane) * sin
        i5 = (1 - 2 * POISSON_RATIO) * 2 / cos * _arctan(rise, xi * (r + x_plane) * cos)
        return d_tilde * q / (r * (r + xi)) + sin * _arctan(xi * eta, q * r) - i5 * sin * cos

    lower_edge = corner(x, p) - corner(x - length, p)
    upper_edge = corner(x, p - width) - corner(x - length, p - width)
    return (upper_edge - lower_edge) / (2 * np.pi)


def _arctan(top: Array, bottom: Array) -> Array:
    """arctan(top / bottom), and zero where `bottom` is: such terms cancel between corners."""
    return np.arctan(np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0))


@dataclass(frozen=True, kw_only=True)
class Thrust:
    """A rectangle placed by the middle of its top edge. It dips to the right of its strike."""

    east_km: float
    north_km: float
    top_depth_km: float
    length_km: float
    width_km: float
    slip_m: float
    strike_degrees: float
    dip_degrees: float

    def uplift(self, east_km: Array, north_km: Array) -> Array:
        """The uplift in metres at the given points."""
        strike, dip = np.radians(self.strike_degrees), np.radians(self.dip_degrees)
        east, north = east_km - self.east_km, north_km - self.north_km
        return self.slip_m * dip_slip_uplift(
            east * np.sin(strike) + north * np.cos(strike) + self.length_km / 2,
            north * np.sin(strike) - east * np.cos(strike) + self.width_km * np.cos(dip),
            depth=self.top_depth_km + self.width_km * np.sin(dip),
            dip_degrees=self.dip_degrees,
            length=self.length_km,
            width=self.width_km,
        )
