"""Systems of more conditions than can each have a surrogate."""

import numpy as np
import pytest
from mathematics.driving import drive
from scipy.special import ndtr

from pfgp_hpc.core import System

COUNT = 60
ANGLES = np.linspace(0, 2 * np.pi, COUNT, endpoint=False)
UNITS = np.geomspace(1e-3, 1e6, COUNT)


def polygon(z, radius):
    """The sides of a polygon that is all but a circle, each in a unit of its own."""
    return UNITS * (np.outer(z[:, 0], np.cos(ANGLES)) + np.outer(z[:, 1], np.sin(ANGLES)) - radius)


def test_a_series_system_and_each_of_its_conditions_hold_and_resume_alike():
    course, again = (drive(lambda z: polygon(z, 3), 2, forgetful=f) for f in (False, True))
    assert course.last.stop == "tolerance" and course.holds(np.exp(-4.5))
    assert len(course.last.conditions) == COUNT
    assert sum(each.lower <= ndtr(-3) <= each.upper for each in course.last.conditions) >= 57
    assert course.last == again.last


@pytest.mark.parametrize(
    ("join", "shift"), [("all", 1.0), (System(31, tuple(range(COUNT))), 30 / 59)]
)
def test_other_joins_hold(join, shift):
    def ladder(z):
        return UNITS * (z.sum(axis=1, keepdims=True) / 2**0.5 - 1.5 - np.linspace(0, 1, COUNT))

    course = drive(ladder, 2, join=join)
    assert course.last.stop == "tolerance" and course.holds(ndtr(-1.5 - shift))


def test_a_leading_condition_keeps_its_own_surrogate_for_a_plateau():
    def with_flag(z):
        return np.column_stack([polygon(z, 6), np.where(z[:, 0] > 1.5, 1.0, -1.0)])

    course = drive(with_flag, 2)
    assert course.last.stop == "tolerance" and course.holds(ndtr(-1.5))
