"""The Tohoku tsunami of 11 March 2011, with its source moved, as two DART buoys would see it."""

from functools import cache
from pathlib import Path

import numpy as np

from .okada import Array, Thrust
from .shallow_water import Ocean

CELLS_BY_LEVEL = {0: 90, 1: 180, 2: 360}

# Buoys 21418 and 21419: km east and north of the epicentre, and how long each is watched.
BUOYS_KM = np.array([[545.735, 62.716], [1050.678, 798.352]])
WATCH_S = (2500, 5550)

# A least-squares fit to the uplift in the ExaHyPE tsunami model, not a published fault model.
FAULTS = tuple(
    Thrust(
        east_km=east,
        north_km=north,
        top_depth_km=depth,
        length_km=length,
        width_km=width,
        slip_m=slip,
        strike_degrees=193,
        dip_degrees=12,
    )
    for east, north, depth, length, width, slip in [
        (120, -21, 18, 206, 70, 33),
        (92, -71, 14, 190, 169, 12),
    ]
)

with np.load(Path(__file__).with_name("bathymetry.npz")) as _crop:
    ELEVATION_M = _crop["elevation_m"]
    WEST_KM, SOUTH_KM, SIDE_KM = _crop["west_south_side_km"].tolist()


def simulate(x_km: float, y_km: float, level: int = 1) -> list[float]:
    """[t18, h18, t19, h19]: each buoy's highest wave, with its time in s and its height in km.

    The sea floor's uplift is moved `x_km` east and `y_km` north; the bathymetry stays put.
    """
    if level not in list(CELLS_BY_LEVEL):
        raise ValueError(f"level must be 0, 1 or 2, not {level!r}")
    if not np.isfinite([x_km, y_km]).all():
        raise ValueError(f"the shift must be finite, not ({x_km}, {y_km})")
    ocean = _ocean(CELLS_BY_LEVEL[level])
    edges = np.linspace(0, SIDE_KM, CELLS_BY_LEVEL[level] + 1)
    surface = mean_uplift(WEST_KM + edges - x_km, SOUTH_KM + edges - y_km)
    heights = ocean.record(surface, 1000 * (BUOYS_KM - [WEST_KM, SOUTH_KM]), max(WATCH_S))
    outputs = []
    for series, watch_s in zip(heights.T, WATCH_S, strict=True):
        step, height_m = crest(series[: int(watch_s / ocean.step_s) + 1])
        outputs += [step * ocean.step_s, height_m / 1000]
    return outputs


def crest(series: Array) -> tuple[float, float]:
    """The fractional index and the value of the maximum.

    A parabola through the three highest samples keeps the time step from rippling the response.
    """
    top = int(series.argmax())
    if top in (0, len(series) - 1):
        return float(top), float(series[top])
    before, at, after = series[top - 1 : top + 2].tolist()
    offset = (after - before) / (2 * ((at - before) + (at - after)))
    return top + offset, at + (after - before) * offset / 4


def mean_uplift(east_edges_km: Array, north_edges_km: Array) -> Array:
    """(rows, columns): the mean uplift in metres over each cell of a grid with these edges."""
    knots, volume = _uplift_volume()
    for edges in (north_edges_km, east_edges_km):
        position = np.interp(edges, knots, np.arange(len(knots)))
        below = np.minimum(position.astype(int), len(knots) - 2)
        share = (position - below)[:, None]
        at_edges = (1 - share) * volume[below] + share * volume[below + 1]
        volume = (np.diff(at_edges, axis=0) / np.diff(edges)[:, None]).T
    return volume


@cache
def _uplift_volume() -> tuple[Array, Array]:
    """Knots in km, and the uplift integrated over all that lies south-west of each pair of them.

    A shift only moves the field, so Okada's formula is evaluated once. The knots are about 2 km
    apart over the faults, and spread out to 3000 km, where nothing is left of the uplift.
    """
    knots = 150 * np.sinh(np.linspace(-3.7, 3.7, 601))
    middles, widths = (knots[:-1] + knots[1:]) / 2, np.diff(knots)
    uplift = sum(fault.uplift(*np.meshgrid(middles, middles)) for fault in FAULTS)
    volume = (uplift * np.outer(widths, widths)).cumsum(axis=0).cumsum(axis=1)
    return knots, np.pad(volume, (1, 0))


@cache
def _ocean(cells: int) -> Ocean:
    merged = len(ELEVATION_M) // cells
    elevation = ELEVATION_M.reshape(cells, merged, cells, merged).mean(axis=(1, 3))
    return Ocean(-elevation, 1000 * SIDE_KM / cells)
