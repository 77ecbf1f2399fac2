"""Learn where the model crashes, by Gaussian process classification.

The result is an ordinary surrogate, which is >= 0 where the model crashes.
"""

import numpy as np
from scipy.spatial import KDTree

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.censoring import Censored, Conditioned, condition
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform

# The shapes that a region of crashes may have; the evidence chooses one. Each has a length scale,
# over the root of the dimension, and the terms in which its prior differs from the plainest.
CRASH_SHAPES = {
    "scattered runs": (0.03, {"mean": -1.8, "constant": 0.1}),
    "patches": (0.5, {"mean": -1.0, "constant": 0.1}),
    "one smooth region": (1.2, {"mean": -0.5, "linear": 1.0, "quadratic": 1.0}),
    "beyond a plane": (1.2, {"mean": -0.5, "constant": 0.5, "variance": 0.01, "linear": 1.0}),
    "far in the tails": (
        1.2,
        {"mean": -2.0, "constant": 0.1, "variance": 0.01, "linear": 0.5, "quadratic": 0.02},
    ),
}
# Each pass of expectation propagation costs labels^3.
MOST_LABELS = 400


def classify(
    coordinates: Coordinates, points: Array, crashed: Mask, device: str
) -> GaussianProcess:
    """The surrogate of crashes, from finished points (n, d) and which of them crashed (n,)."""
    x, labels = coordinates(points), Censored.labels(crashed, ~crashed)
    priors = {name: Prior.of_shape(each, coordinates) for name, each in CRASH_SHAPES.items()}
    scattered = priors["scattered runs"]

    def fit(prior: Prior, rows: Rows) -> Conditioned:
        return condition(prior, x[rows], labels.take(rows), device, (MOST_LABELS,))

    def likeliest(rows: Rows) -> Conditioned:
        return max((fit(prior, rows) for prior in priors.values()), key=lambda f: f.log_evidence)

    fair = np.linspace(0, len(x) - 1, min(len(x), MOST_LABELS)).round().astype(np.intp)
    posterior = likeliest(fair).posterior
    if len(fair) < len(x) and posterior.prior != scattered and not crashed.all():
        # Runs that are picked by their labels show a boundary best, but overstate a rate.
        posterior = likeliest(_near_the_boundary(x, crashed)).posterior
        if posterior.prior == scattered:
            posterior = fit(scattered, fair).posterior
    return GaussianProcess(
        coordinates=coordinates,
        hyperparameters=Hyperparameters(prior=posterior.prior, transform=OutputTransform()),
        posterior=posterior,
        noise=tuning.LABEL_NOISE,
    )


def _near_the_boundary(x: Array, crashed: Mask) -> Rows:
    """Of many runs, the earliest and those nearest to one with the other label."""
    distance = np.empty(len(x))
    for side in (crashed, ~crashed):
        distance[side] = KDTree(x[~side]).query(x[side])[0]
    distance[: MOST_LABELS // 4] = -1
    return np.sort(np.argsort(distance, kind="stable")[:MOST_LABELS])
