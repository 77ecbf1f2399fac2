"""Problems that played no part in choosing the defaults."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

from benchmarks.trials import Problem

Function = Callable[[np.ndarray], np.ndarray]
_LAWS = (stats.norm(10, 2), stats.lognorm(0.3), stats.uniform(-1, 2), stats.gumbel_r(5e4, 7e3))


def _region(dimension: int, rng: np.random.Generator) -> Function:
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
    rng = np.random.default_rng([20261221, int(name)])
    dimension, count = int(rng.integers(2, 9)), int(rng.integers(1, 5))
    laws = [_LAWS[index] for index in rng.integers(len(_LAWS), size=dimension)]
    regions = [_region(dimension, rng) for _ in range(count)]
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
        "stop": {"max_evaluations": 400},
    }
    noise = float(noisy * rng.uniform(0.02, 0.1) * values.std())
    if noisy:
        settings["surrogate"] = {"noise": noise if rng.random() < 0.5 else "learn"}

    def model(x: np.ndarray) -> float:
        shares = [law.cdf(value) for law, value in zip(laws, x, strict=True)]
        z = ndtri(np.clip([shares], 1e-15, 1 - 1e-15))
        return response(z)[0] + noise * rng.standard_normal()

    traits = "".join([", kinks"] * int(kinks and count > 1) + [", noise"] * int(noisy))
    return Problem(
        f"{name}: {dimension} inputs, {count} regions{traits}", model, laws, truth, settings
    )


_NORMAL = stats.norm()
# Name -> model, inputs, the failure table, and the probability in closed form.
RARE: dict[str, tuple[Function, list[Any], dict[str, Any], float]] = {
    "lognormal buckling load": (
        lambda x: x[0] * x[1] / x[2] ** 2 - x[3],
        [stats.lognorm(s) for s in (0.1, 0.1, 0.05)] + [stats.lognorm(0.1, scale=0.35)],
        {"below": 0},
        ndtr(np.log(0.35) / 0.2),
    ),
    "sum of three gammas": (np.sum, [stats.gamma(2)] * 3, {"above": 28}, stats.gamma(6).sf(28)),
    "outside a circle, one idle input": (
        lambda x: np.log1p(x[0] ** 2 + x[1] ** 2),
        [_NORMAL] * 3,
        {"above": float(np.log(31))},
        np.exp(-15),
    ),
    "weakest of three Weibull links": (
        np.min,
        [stats.weibull_min(8)] * 3,
        {"below": 0.15},
        -np.expm1(-3 * 0.15**8),
    ),
    "product of two uniforms": (
        np.prod,
        [stats.uniform()] * 2,
        {"above": 0.998},
        1 - 0.998 * (1 - np.log(0.998)),
    ),
    "series, as one output": (
        lambda x: max(1.5 * (x[0] - x[1] - 7), 0.7 * (x[0] + x[1] - 6.8), -x[2] - 5),
        [_NORMAL] * 5,
        {"above": 0},
        1 - ndtr(7 / np.sqrt(2)) * ndtr(6.8 / np.sqrt(2)) * ndtr(5),
    ),
    "series, as a system": (
        lambda x: np.array([np.exp(x[0] / 2), abs(x[1] - x[2]), x[3] + x[3] ** 3 / 25]),
        [_NORMAL] * 4,
        {
            "any": [
                {"output": 0, "above": float(np.exp(2.5))},
                {"output": 1, "above": 7.2},
                {"output": 2, "below": -10},
            ]
        },
        1 - ndtr(5) ** 2 * (1 - 2 * ndtr(-7.2 / np.sqrt(2))),
    ),
    "parallel, as one output": (
        lambda x: min(x[0] - 2.5, 2 * (x[1] - 3), -x[2] - 2.6),
        [_NORMAL] * 3,
        {"above": 0},
        ndtr(-2.5) * ndtr(-3) * ndtr(-2.6),
    ),
    "parallel, as a system": (
        lambda x: np.array([x[0] * x[1], np.tanh(x[2] / 4)]),
        [stats.lognorm(0.3), stats.lognorm(0.4), _NORMAL],
        {"all": [{"output": 0, "above": 7}, {"output": 1, "below": -0.7}]},
        ndtr(-np.log(7) / 0.5) * ndtr(-4 * np.arctanh(0.7)),
    ),
    "slope leads away": (
        lambda x: max(0.5 * (x[1] - 6.2), 3 * (0.6 * x[0] - 0.8 * x[1] - 5)),
        [_NORMAL] * 4,
        {"above": 0},
        ndtr(-6.2) + ndtr(-5),  # The two regions overlap by less than 1e-60.
    ),
}


def rare_problem(name: str) -> Problem:
    model, inputs, failure, truth = RARE[name]
    settings = {"failure": failure, "sampling": {"batch": 8}}
    return Problem(f"{name} ({truth:.1e})", model, inputs, float(truth), settings)
