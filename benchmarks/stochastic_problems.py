"""Stochastic models that the defaults were not tuned on, with many kinds of noise."""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, logsumexp, ndtri

from benchmarks.problem_files import Problem
from benchmarks.unseen import LAWS, in_physical_units, random_region

NOISES = {
    "normal": stats.norm(),
    "skewed": stats.lognorm(0.6, loc=-1.3, scale=1.3),
    "heavy tails": stats.t(3, scale=0.7),
    "bounded": stats.uniform(-1.7, 3.4),
    "skewed to safety": stats.gumbel_l(0.4, 0.8),
}
OUTPUTS = "plain", "exponential", "collapse", "pass or fail", "rounded", "plain"


def stochastic_problem(name: str) -> Problem:
    """2 to 8 inputs and 1 to 3 regions, with noise of 10 to 80% of the spread."""
    rng = np.random.default_rng([5, number := int(name)])
    dimension, count = int(rng.integers(2, 9)), int(rng.integers(1, 4))
    laws = [LAWS[index] for index in rng.integers(len(LAWS), size=dimension)]
    regions = [random_region(dimension, rng) for _ in range(count)]
    (kind, noise), output = [*NOISES.items()][number % 5], OUTPUTS[number % 6]
    uneven, weak = np.linalg.qr(rng.standard_normal((dimension, 2)))[0].T
    size, unevenness = 10 ** rng.uniform(-1, -0.1), rng.choice([0, 1, 2.5])
    truth = 10 ** rng.uniform(-3.3, -1.3)

    def mean(z: np.ndarray) -> np.ndarray:
        return logsumexp([3 * region(z) for region in regions], axis=0) / 3

    def scale(z: np.ndarray) -> np.ndarray:
        return size * spread * np.exp(unevenness * (expit(2 * z @ uneven - 2) - 0.4))

    def collapse(z: np.ndarray) -> np.ndarray:
        """It has a third of the probability, mostly where the mean is safe."""
        shift = ndtri(truth / 3) * 5**0.5
        return stats.norm.cdf(shift + 2 * z @ weak) if output == "collapse" else np.zeros(len(z))

    # Wide points with weights fix the truth to a few parts in 1000.
    z = 1.4 * ndtri(stats.qmc.Sobol(dimension, rng=rng).random(2**19) + 2.0**-31)
    weights = np.exp(-(z**2).sum(axis=1) * (1 - 1.4**-2) / 2) * 1.4**dimension / len(z)
    spread = float((means := mean(z)).std()) / 1.4
    scales, collapses = scale(z), collapse(z)

    def beyond(limit: float) -> float:
        return weights @ (collapses + (1 - collapses) * noise.sf((limit - means) / scales)) - truth

    with np.errstate(over="ignore"):
        limit = optimize.brentq(beyond, -20, 200, xtol=1e-5)

    def model(x: np.ndarray) -> float:
        z = in_physical_units(lambda z: z, laws)(x[:dimension])[None]
        g = float((mean(z) + scale(z) * x[-2])[0]) - limit
        outputs = {
            "exponential": np.expm1(min(g, 100)),
            "collapse": 1e6 if x[-1] < collapse(z)[0] else g,
            "pass or fail": np.sign(g),
            "rounded": np.floor(2 * g / spread) + 0.5,
        }
        return outputs.get(output, g)

    settings = {"failure": {"above": 0}, "sampling": {"batch": 16}, "stop": {"rel_tol": 0.25}}
    label = f"{name}: {dimension} inputs, {count} regions, {kind}, {output}"
    return Problem(label, model, laws, truth, settings, noise=(noise, stats.uniform()))
