from pathlib import Path

import numpy as np
import pytest

from models.tsunami.make_bathymetry import crop, to_degrees
from models.tsunami.simulation import BUOYS_KM, ELEVATION_M, simulate

ETOPO5 = Path("/usr/share/ferret-vis/data/etopo5.cdf")


@pytest.mark.parametrize("level", [0, 1, 2])
def test_peaks_agree_with_what_the_buoys_observed(level):
    """NOAA's de-tided records of 11 March 2011."""
    t18, h18, t19, h19 = simulate(0, 0, level)
    assert (t18 / 60, t19 / 60) == pytest.approx((32.6, 89.6), rel=0.10)
    assert (1000 * h18, 1000 * h19) == pytest.approx((1.87, 0.54), rel=0.25)


def test_the_model_is_the_one_that_the_reference_probabilities_came_from():
    """If this has to change, run benchmarks/tsunami_reference.py again."""
    assert simulate(250, -100) == pytest.approx([813.741, 0.0014019, 4663.95, 0.00047507], rel=1e-4)


def test_a_source_under_the_buoy_counts_its_initial_height():
    time, height, _, _ = simulate(*(BUOYS_KM[0] - [110, -21]))
    assert time == 0
    assert 1000 * height > 12


@pytest.mark.parametrize("shift", [(-239, -339), (-239, 339), (739, -339), (739, 339), (1e6, 0)])
def test_any_shift_gives_a_wave_within_the_time_watched(shift):
    t18, h18, t19, h19 = simulate(*shift, level=0)
    assert 0 <= t18 <= 2500
    assert 0 <= t19 <= 5550
    assert max(abs(h18), abs(h19)) < 0.015


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, 0, 3), "level"), ((0, 0, "1"), "level"), ((0, 0, [1]), "level"), ((np.nan, 0), "finite")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(*arguments)


def test_the_projection_keeps_distances_from_the_epicentre():
    x, y = BUOYS_KM.T
    latitude, longitude = np.radians(to_degrees(x, y))
    latitude_0, longitude_0 = np.radians([38.322, 142.369])
    across = np.cos(latitude) * np.cos(latitude_0) * np.cos(longitude - longitude_0)
    arc = np.arccos(np.sin(latitude) * np.sin(latitude_0) + across)
    np.testing.assert_allclose(6371 * arc, np.hypot(x, y))


@pytest.mark.skipif(not ETOPO5.exists(), reason="needs Debian's ferret-datasets")
def test_the_committed_bathymetry_is_what_its_script_makes():
    np.testing.assert_allclose(crop(ETOPO5), ELEVATION_M, atol=1)
