from dataclasses import dataclass

import numpy as np
import pytest
from mathematics.driving import Normals, evidence_of
from scipy.special import ndtr, ndtri

from pfgp_hpc.learning import wide_search
from pfgp_hpc.reliability.system import Event

TOLERANCE = 1e-4
INDEX = -ndtri(TOLERANCE)


@dataclass
class Known:
    """A surrogate of the one failure region that the runs have shown."""

    index: float
    has_features: bool = False

    def mean(self, points):
        return points[:, 0] - self.index


def search(points, known, tolerance=TOLERANCE):
    evidence, event = evidence_of(points, known.mean(points)), Event(conditions=(known,))
    space = Normals(points.shape[1])
    return wide_search.search(event, space, evidence, tolerance, rarest=1e-10, seed=0)


@pytest.mark.parametrize("dimension", [1, 2, 5, 12, 50])
def test_the_promise_is_kept_at_about_the_same_cost_in_any_dimension(dimension):
    rng, known = np.random.default_rng(0), Known(3.1)
    points = 0.5 * rng.standard_normal((20, dimension))
    assert search(points, known).detectable > 0.01
    while len(wanted := search(points, known).points):
        assert (known.mean(wanted) < 0).all()
        points = np.vstack([points, wanted])
    assert len(points) - 20 <= 64
    detectable = search(points, known).detectable
    assert detectable <= 1.01 * TOLERANCE

    directions = rng.standard_normal((20_000, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions[known.mean(INDEX * directions) < 0]
    missed = ndtr(-(directions @ points.T).max(axis=1)) > 1.01 * detectable
    assert missed.sum() / 20_000 < 0.065
    assert (points.min(axis=0) < -INDEX).all() and (points[:, 1:].max(axis=0) > INDEX).all()


def test_until_a_failure_is_seen_the_search_goes_further_out_in_steps():
    points, known, reached = np.zeros((2, 3)), Known(100), []
    for _ in range(3):
        points = np.vstack([points, search(points, known, 0.0).points])
        reached.append(-ndtri(search(points, known, 0.0).detectable))
    assert 2.9 < reached[0] < 3.5 and (np.diff(reached) > 0.4).all()


def searched(dimension):
    points, known = 0.5 * np.random.default_rng(0).standard_normal((20, dimension)), Known(3.1)
    while len(wanted := search(points, known).points):
        points = np.vstack([points, wanted])
    return points


@pytest.mark.parametrize("dimension", [3, 6])
def test_nearly_every_band_across_two_inputs_gets_a_run(dimension):
    points, rng, hits = searched(dimension), np.random.default_rng(1), []
    for _ in range(2000):
        pair, angle = 1 + rng.permutation(dimension - 1)[:2], rng.uniform(0, 2 * np.pi)
        depths = points[:, pair] @ [np.cos(angle), np.sin(angle)]
        hits.append((np.abs(depths - rng.uniform(0.4, 1) * INDEX) < INDEX / 8).any())
    assert np.mean(hits) > 0.92


def test_nearly_every_two_inputs_are_extreme_together_in_some_run():
    ends = np.hstack([searched(6)[:, 1:], -searched(6)[:, 1:]]) > -ndtri(TOLERANCE**0.5)
    together = ends.T.astype(int) @ ends > 0
    is_possible = np.abs(np.subtract.outer(range(10), range(10))) != 5
    assert together[is_possible].mean() > 0.92
