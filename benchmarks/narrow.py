"""Random problems in which a band, a pocket or a joint condition adds to a plain failure mode."""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks.problem_files import Problem
from benchmarks.unseen import LAWS, Function, in_physical_units

Rng = np.random.Generator
# From the distance to a crest, in widths, to a height from 0 to 1.
_PROFILES: tuple[Function, ...] = (
    lambda s: np.exp(-(s**2)),
    lambda s: 1 / np.sqrt(1 + 3 * s**2),
    lambda s: 1 / np.cosh(np.minimum(1.3 * np.abs(s), 300)),
    lambda s: np.maximum(1 - np.abs(s) / 2.5, 0),
)


def _across(dimension: int, most: int, rng: Rng) -> np.ndarray:
    """A unit vector in up to so many of the inputs."""
    direction, count = np.zeros(dimension), rng.integers(1, min(most, dimension) + 1)
    direction[rng.permutation(dimension)[:count]] = rng.standard_normal(count)
    return direction / np.linalg.norm(direction)


def _band(dimension: int, probability: float, rng: Rng) -> Function:
    """A little curved, and about as probable as that where it is above half its height."""
    normal, other, width = (
        _across(dimension, 3, rng),
        _across(dimension, 2, rng),
        rng.uniform(0.1, 0.3),
    )
    centre = np.sqrt(2 * np.log(max(1.3 * width / probability / np.sqrt(2 * np.pi), 1)))
    profile, bend = _PROFILES[rng.integers(len(_PROFILES))], rng.uniform(-0.02, 0.02)
    return lambda z: profile((z @ normal + bend * (z @ other) ** 2 - centre) / width)


def _pocket(dimension: int, probability: float, rng: Rng) -> Function:
    inputs, widths = rng.permutation(dimension)[:2], rng.uniform(0.3, 0.7, 2)
    radius = np.sqrt(2 * np.log(max(0.25 * widths.prod() / probability, 1)))
    centre, profile = radius * _across(2, 2, rng), _PROFILES[rng.integers(len(_PROFILES))]
    return lambda z: profile(np.linalg.norm((z[:, inputs] - centre) / widths, axis=1))


def _joint(dimension: int, probability: float, rng: Rng) -> Function:
    """Two or three inputs that are all beyond a limit. Half set in with no trace."""
    count, is_sharp = rng.choice([2, 2, 3]), rng.random() < 0.5
    inputs, signs = rng.permutation(dimension)[:count], rng.choice([-1, 1], count)
    limits = -ndtri(probability ** rng.dirichlet(np.full(count, 12)))

    def height(z: np.ndarray) -> np.ndarray:
        depth = (signs * z[:, inputs] - limits).min(axis=1)
        return 1.0 * (depth > 0) if is_sharp else ndtr(depth / 0.25)

    return height


_KINDS: dict[str, Callable[[int, float, Rng], Function]] = {
    "band": _band,
    "pocket": _pocket,
    "joint condition": _joint,
}


def narrow_problem(family: int, name: str) -> Problem:
    """The kinds take turns. The truth is from 2^23 Sobol' points, to about half a percent."""
    rng = np.random.default_rng([13, family, int(name)])
    kind, make = list(_KINDS.items())[int(name) % len(_KINDS)]
    dimension, index = int(rng.integers(3, 9)), rng.uniform(2.3, 3.2)
    laws = [LAWS[each] for each in rng.integers(len(LAWS), size=dimension)]
    load, other = _across(dimension, dimension, rng), _across(dimension, 2, rng)
    feature = make(dimension, ndtr(-index) * 2 ** rng.uniform(-1, 1), rng)
    height, bend = index * rng.uniform(1.1, 2.0), rng.uniform(-0.05, 0.05)
    is_factor = rng.random() < 0.5

    def output(z: np.ndarray) -> np.ndarray:
        margin = z @ load - index + bend * (z @ other) ** 2 + height * feature(z)
        return np.exp(0.2 * margin) if is_factor else 1 + margin

    net = stats.qmc.Sobol(dimension, rng=rng)
    truth = np.mean([output(ndtri(net.random(2**17) + 2.0**-31)) > 1 for _ in range(2**6)])
    settings = {
        "failure": {"above": 1.0},
        "sampling": {"batch": 16},
        "stop": {"max_evaluations": 480},
    }
    label = f"{name}: {kind}, {dimension} inputs"
    return Problem(label, in_physical_units(output, laws), laws, float(truth), settings)
