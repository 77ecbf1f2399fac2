from itertools import islice

import numpy as np
import pytest

from models.tsunami.shallow_water import GRAVITY, Ocean
from models.tsunami.simulation import crest

CELL = 5000.0


def hump(cells, width):
    x = np.arange(cells) - (cells - 1) / 2
    return np.exp(-(x[:, None] ** 2 + x**2) / (2 * width**2))


@pytest.mark.parametrize("depth", [500, 4000])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_plane_wave_on_a_flat_bottom_travels_at_the_root_of_g_h(depth, axis):
    depths = np.full((200, 7), float(depth))
    depths[:, [0, -1]] = -1  # the walls of a channel
    distance = (np.arange(200) + 0.5) * CELL
    ridge = np.exp(-(((distance - 200e3) / 50e3) ** 2))[:, None] * np.ones(7)
    gauge = np.array([[3.3 * CELL, 701e3]])
    if axis:
        depths, ridge, gauge = depths.T, ridge.T, gauge[:, ::-1]
    ocean, travel_time = Ocean(depths, CELL), 501e3 / np.sqrt(GRAVITY * depth)

    step, height = crest(ocean.record(ridge, gauge, 1.2 * travel_time)[:, 0])

    assert step * ocean.step_s == pytest.approx(travel_time, rel=0.002)
    assert height == pytest.approx(0.5, rel=0.01)


def test_a_closed_basin_keeps_its_water_and_its_land_dry():
    depths = np.pad(np.random.default_rng(0).uniform(-500, 6000, (38, 38)), 1)
    ocean = Ocean(depths, CELL)
    surface = next(islice(ocean.evolve(hump(40, 3)), 2000, None)).reshape(40, 40)
    assert surface.sum() == pytest.approx(hump(40, 3)[ocean.wet].sum(), rel=1e-4)
    assert np.abs(surface).max() < 1
    assert not surface[~ocean.wet].any()


@pytest.mark.parametrize("steps", [120, 5000])
def test_waves_leave_through_the_outer_edges_and_stay_away(steps):
    ocean = Ocean(np.full((60, 60), 4000.0), CELL)
    surface = next(islice(ocean.evolve(hump(60, 3)), steps, None))
    assert np.abs(surface).max() < 0.02


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        (5 - (np.arange(6) - 2.3) ** 2, (2.3, 5)),
        ([3, 2, 1], (0, 3)),
        ([1, 2, 3], (2, 3)),
        ([0, 0, 0], (0, 0)),
        ([0, 1, 1, 0], (1.5, 1.125)),
    ],
)
def test_the_crest_lies_between_samples_but_never_outside_them(series, expected):
    assert crest(np.array(series, dtype=float)) == pytest.approx(expected)
