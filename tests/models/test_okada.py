import numpy as np
import pytest

from models.tsunami.okada import Thrust, dip_slip_uplift
from models.tsunami.simulation import FAULTS, mean_uplift


def test_okadas_own_check_value():
    """Case 2 of table 2 in Okada (1985)."""
    x, y = np.array([2.0]), np.array([3.0])
    uplift = dip_slip_uplift(x, y, depth=4, dip_degrees=70, length=3, width=2)
    assert uplift[0] == pytest.approx(-3.564e-2, abs=5e-6)


def test_uplift_is_continuous_in_line_with_a_faults_end():
    x, y = np.array([-1e-9, 0, 1e-9]), np.full(3, 3.0)
    uplift = dip_slip_uplift(x, y, depth=4, dip_degrees=70, length=3, width=2)
    assert np.ptp(uplift) < 1e-9


def test_a_thrust_lifts_its_shallow_side_and_lowers_its_deep_side():
    dipping_east = Thrust(
        east_km=0,
        north_km=0,
        top_depth_km=10,
        length_km=100,
        width_km=50,
        slip_m=1,
        strike_degrees=0,
        dip_degrees=15,
    )
    shallow, deep = dipping_east.uplift(np.array([3.0, 55.0]), np.zeros(2))
    assert shallow > 0 > deep


def test_the_source_spans_the_fitted_range():
    edges = np.arange(-400.0, 400, 2)
    uplift = mean_uplift(edges, edges)
    assert (uplift.min(), uplift.max()) == pytest.approx((-5.4, 14.9), abs=0.05)


def test_cell_means_equal_direct_quadrature():
    east, north = np.linspace(-123, 177, 31), np.linspace(-211, 39, 26)
    fine = np.meshgrid(np.arange(-122.5, 177), np.arange(-210.5, 39))
    direct = sum(fault.uplift(*fine) for fault in FAULTS).reshape(25, 10, 30, 10).mean(axis=(1, 3))
    np.testing.assert_allclose(mean_uplift(east, north), direct, atol=0.05)
