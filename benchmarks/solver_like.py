"""Random problems whose outputs are as real solvers give them."""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks.problem_files import Problem
from benchmarks.unseen import LAWS, Function, in_physical_units

Rng = np.random.Generator
# An output as a function of normal scores (n, d), and the threshold that it fails above.
Output = tuple[Function, float]


def _mode(dimension: int, index: float, rng: Rng) -> Function:
    """Positive about `index` standard deviations out. It is curved, and some inputs are idle."""
    active = rng.permutation(dimension)[: rng.integers(2, min(dimension, 6) + 1)]
    axes = np.zeros((dimension, 2))
    axes[active] = np.linalg.qr(rng.standard_normal((len(active), 2)))[0]
    bend, wave = rng.uniform(-0.1, 0.06), rng.uniform(0, 0.25) * (rng.random() < 0.5)

    def mode(z: np.ndarray) -> np.ndarray:
        along, across = (z @ axes).T
        return along - index + bend * across**2 + wave * np.sin(1.5 * across)

    return mode


def _worst_of_many(dimension: int, index: float, rng: Rng) -> Output:
    count = rng.integers(3, 8)
    modes = [_mode(dimension, index + rng.uniform(0.3, 0.9), rng) for _ in range(count)]
    slopes = rng.uniform(0.08, 0.25, (count, 1))
    return lambda z: np.exp((slopes * [mode(z) for mode in modes]).max(axis=0)), 1.0


def _hidden_mode(dimension: int, index: float, rng: Rng) -> Output:
    plain, hidden = (_mode(dimension, index + rng.uniform(0, 0.4), rng) for _ in range(2))
    steepness = rng.uniform(4, 15)
    return lambda z: np.maximum(plain(z), steepness * hidden(z)), 0.0


def _jump(dimension: int, index: float, rng: Rng) -> Output:
    plain, switch = (_mode(dimension, index + rng.uniform(0, 0.4), rng) for _ in range(2))
    height = rng.uniform(2, 6)
    return lambda z: plain(z) + height * (switch(z) > 0), 0.0


def _rounded(dimension: int, index: float, rng: Rng) -> Output:
    mode, slope = _mode(dimension, index, rng), rng.uniform(0.04, 0.2)
    cut = (np.round, np.floor)[rng.integers(2)]
    return lambda z: cut(100 * np.exp(slope * mode(z))) / 100, rng.choice([1.0, 1.003])


def _plateau(dimension: int, index: float, rng: Rng) -> Output:
    mode, power = _mode(dimension, index, rng), rng.choice([0.5, 1, 1, 1.5])
    return lambda z: np.maximum(mode(z), 0) ** power, rng.choice([0, 0.05])


def _sentinel(dimension: int, index: float, rng: Rng) -> Output:
    mode, is_collapse = _mode(dimension, index, rng), rng.random() < 0.6
    switch = _mode(dimension, index + 0.3 if is_collapse else 0.7, rng)
    return lambda z: np.where(switch(z) > 0, 1e30 if is_collapse else -999, 5 + mode(z)), 5.0


def _pass_fail(dimension: int, index: float, rng: Rng) -> Output:
    modes = [_mode(dimension, index, rng) for _ in range(rng.integers(1, 3))]
    return lambda z: 1.0 * np.any([mode(z) > 0 for mode in modes], axis=0), 0.5


def _occasional_load(dimension: int, index: float, rng: Rng) -> Output:
    mode, share = _mode(dimension - 1, index + 0.7, rng), rng.uniform(0.02, 0.1)
    load, end = rng.uniform(1.5, 3), rng.choice([-1, 1])
    return lambda z: mode(z[:, 1:]) + load * (ndtr(end * z[:, 0]) < share), 0.0


# Each with its most inputs.
_KINDS: dict[str, tuple[Callable[[int, float, Rng], Output], int]] = {
    "worst of many": (_worst_of_many, 12),
    "hidden mode": (_hidden_mode, 20),
    "jump": (_jump, 8),
    "rounded": (_rounded, 8),
    "plateau": (_plateau, 8),
    "sentinel": (_sentinel, 8),
    "pass or fail": (_pass_fail, 5),
    "occasional load": (_occasional_load, 8),
}


def solver_like_problem(name: str) -> Problem:
    """The kinds take turns. The truth is from 2^23 Sobol' points, to about half a percent."""
    rng = np.random.default_rng([12, int(name)])
    kind, (make, most) = list(_KINDS.items())[int(name) % len(_KINDS)]
    dimension = int(rng.integers(3, most + 1))
    laws = [LAWS[index] for index in rng.integers(len(LAWS), size=dimension)]
    if make is _occasional_load:
        laws[0] = stats.uniform()
    output, threshold = make(dimension, rng.uniform(2.0, 2.9), rng)
    net = stats.qmc.Sobol(dimension, rng=rng)
    truth = np.mean([output(ndtri(net.random(2**17) + 2.0**-31)) > threshold for _ in range(2**6)])
    settings = {"failure": {"above": float(threshold)}, "sampling": {"batch": 16}}
    label = f"{name}: {kind}, {dimension} inputs"
    return Problem(label, in_physical_units(output, laws), laws, float(truth), settings)
