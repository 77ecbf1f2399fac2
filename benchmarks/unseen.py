"""Problems that the defaults were not tuned on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

from benchmarks.problem_files import Problem

Function = Callable[[np.ndarray], np.ndarray]
LAWS = (stats.norm(10, 2), stats.lognorm(0.3), stats.uniform(-1, 2), stats.gumbel_r(5e4, 7e3))


def in_physical_units(response: Function, laws: list[Any]) -> Function:
    """A function of normal scores (n, d) -> a model of one point (d,) of inputs with these laws."""

    def model(x: np.ndarray) -> np.ndarray:
        shares = [law.cdf(value) for law, value in zip(laws, x, strict=True)]
        return response(ndtri(np.clip([shares], 1e-15, 1 - 1e-15)))[0]

    return model


def random_region(dimension: int, rng: np.random.Generator) -> Function:
    """A function of normal scores (n, d) that is positive in a cap, a pocket or a wedge."""
    first, second = np.linalg.qr(rng.standard_normal((dimension, 2)))[0].T
    distance, steepness, bend = rng.uniform(1.6, 2.4), 2 ** rng.uniform(-1, 1), rng.uniform(0, 0.3)
    shapes: list[Function] = [
        lambda z: z @ first - distance - bend * (z @ second) ** 2,
        lambda z: z @ first - distance + bend * np.cos(2.5 * z @ second),
        lambda z: 1 - np.sqrt(0.3 + (z @ first - distance) ** 2 + (z @ second) ** 2),
        lambda z: 0.4 - logsumexp([distance - z @ first, -z @ second], axis=0),
    ]
    shape = shapes[rng.integers(len(shapes))]
    return lambda z: steepness * shape(z)


def random_problem(name: str) -> Problem:
    """2 to 8 inputs and 1 to 4 regions; half are joined with kinks, and a quarter are noisy."""
    rng = np.random.default_rng([2, int(name)])
    dimension, count = int(rng.integers(2, 9)), int(rng.integers(1, 5))
    laws = [LAWS[index] for index in rng.integers(len(LAWS), size=dimension)]
    regions = [random_region(dimension, rng) for _ in range(count)]
    kinks, noisy, skewed = rng.random(3) < [0.5, 0.25, 0.3]

    def response(z: np.ndarray) -> np.ndarray:
        values = np.array([region(z) for region in regions])
        joined = values.max(axis=0) if kinks else logsumexp(3 * values, axis=0) / 3
        return np.exp(joined) if skewed else joined

    # The threshold is a quantile of 2^21 points, which fixes the truth to a few parts in 1000.
    truth = 10 ** rng.uniform(-2, -0.8)
    values = response(ndtri(stats.qmc.Sobol(dimension, rng=rng).random(2**21) + 2.0**-31))
    settings: dict[str, Any] = {
        "failure": {"above": float(np.quantile(values, 1 - truth))},
        "sampling": {"batch": 8},
    }
    noise = float(noisy * rng.uniform(0.02, 0.1) * values.std())
    if noisy:
        settings["surrogate"] = {"noise": noise if rng.random() < 0.5 else "learn"}

    def measured(z: np.ndarray) -> np.ndarray:
        return response(z) + noise * rng.standard_normal()

    model = in_physical_units(measured, laws)
    traits = "".join([", kinks"] * int(kinks and count > 1) + [", noise"] * int(noisy))
    return Problem(
        f"{name}: {dimension} inputs, {count} regions{traits}", model, laws, truth, settings
    )


_NORMAL = stats.norm()
# Name -> model, inputs, the failure table, and the probability in closed form.
RARE: dict[str, tuple[Function, list[Any], dict[str, Any], float]] = {
    "lognormal fatigue life": (
        lambda x: x[0] * x[1] / x[2] ** 3,
        [stats.lognorm(s) for s in (0.4, 0.2, 0.1)],
        {"below": 0.06},
        ndtr(np.log(0.06) / np.sqrt(0.29)),
    ),
    "sum of four exponentials": (np.sum, [stats.expon()] * 4, {"above": 23}, stats.gamma(4).sf(23)),
    "outside a sphere": (np.linalg.norm, [_NORMAL] * 3, {"above": 5.6}, stats.chi(3).sf(5.6)),
    "larger of two Gumbel loads, one idle input": (
        lambda x: max(x[0], x[1]),
        [stats.gumbel_r(10, 1), stats.gumbel_r(9, 1), stats.uniform()],
        {"above": 25},
        -np.expm1(-np.exp(-15) - np.exp(-16)),
    ),
    "corner of a cube": (np.sum, [stats.uniform()] * 3, {"below": 0.02}, 0.02**3 / 6),
    "series, as one output": (
        lambda x: max(x[0] + x[1] + x[2] - 8.5, 2 * (x[0] - x[1] - 7.1), 0.6 * (x[3] - 4.8)),
        [_NORMAL] * 4,
        {"above": 0},
        1 - ndtr(8.5 / np.sqrt(3)) * ndtr(7.1 / np.sqrt(2)) * ndtr(4.8),
    ),
    "series, as a system": (
        lambda x: np.array([x[0] / x[1], np.sinh(x[2] / 2), x[3] ** 2]),
        [stats.lognorm(0.15), stats.lognorm(0.2), _NORMAL, _NORMAL],
        {
            "any": [
                {"output": 0, "above": 3.6},
                {"output": 1, "below": -6},
                {"output": 2, "above": 27},
            ]
        },
        1 - ndtr(np.log(3.6) / 0.25) * ndtr(2 * np.arcsinh(6)) * stats.chi2(1).cdf(27),
    ),
    "parallel, as one output": (
        lambda x: min(x[0] + x[1] - 4.5, 0.5 * (x[0] - x[1] - 5)),
        [_NORMAL] * 3,
        {"above": 0},
        ndtr(-4.5 / np.sqrt(2)) * ndtr(-5 / np.sqrt(2)),
    ),
    "parallel, as a system": (
        lambda x: np.array([x[0] + x[1], np.exp(x[2] / 3), np.sqrt(x[3])]),
        [_NORMAL, _NORMAL, _NORMAL, stats.weibull_min(2)],
        {
            "all": [
                {"output": 0, "below": -3.5},
                {"output": 1, "above": 2.4},
                {"output": 2, "above": 1.5},
            ]
        },
        ndtr(-3.5 / np.sqrt(2)) * ndtr(-3 * np.log(2.4)) * np.exp(-(1.5**4)),
    ),
    "slope leads away": (
        lambda x: max(0.4 * (x[0] + x[2] - 8.5), 2.5 * (-0.8 * x[0] - 0.6 * x[2] - 5.1)),
        [_NORMAL] * 3,
        {"above": 0},
        ndtr(-8.5 / np.sqrt(2)) + ndtr(-5.1),  # The two regions overlap by less than 1e-60.
    ),
}


def rare_problem(name: str) -> Problem:
    model, inputs, failure, truth = RARE[name]
    settings = {"failure": failure, "sampling": {"batch": 8}}
    return Problem(f"{name} ({truth:.1e})", model, inputs, float(truth), settings)
