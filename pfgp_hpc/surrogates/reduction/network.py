"""A small neural network, whose slopes stand in for the gradient of a model that gives none.

It only suggests where a Gaussian process should look, so nothing rests on its being right.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.numerics.parallel import parallel_map

# The network: its units, its steps, and its step size at first and at last.
NETWORK_UNITS, NETWORK_STEPS, NETWORK_RATES = 16, 400, (0.03, 0.003)
# On each input and on each direction, in units of what chance alone would gain from one.
NETWORK_PENALTIES = (1.5, 0.0), (0.7, 0.0), (0.3, 0.0), (0.0, 0.03), (0.0, 0.1), (0.0, 0.4)
HELD_OUT_SHARE = 0.2
# The plane that it starts from leaves about this share of the variance to other terms.
RIDGE = 0.1


# It works in single precision, which is twice as quick.
Array = NDArray[np.floating[Any]]


class Slopes(NamedTuple):
    """In units of the output's spread."""

    values: NDArray[np.float64]  # (n, D), without those of the radial term
    radial: float  # the mean square slope of that term, summed over the inputs
    unexplained: float  # the share of the output's variance


def estimate_slopes(x: Array, g: Array, rng: np.random.Generator) -> Slopes:
    """At coordinates x (n, D), from limit states g (n,).

    Runs that are held out choose between penalties: on each input, and on each direction.
    """
    x, y = x.astype(np.float32), _standardised(g).astype(np.float32)
    squares = (x**2).mean(axis=1)
    # Wide exploration would otherwise outweigh the probable inputs.
    data = _Data(x, _standardised(squares), y, weights=1 / np.maximum(squares, 1))
    is_used = rng.permutation(len(y)) >= int(HELD_OUT_SHARE * len(y))
    used, held_out = (_Data(*(each[rows] for each in data)) for rows in (is_used, ~is_used))
    start = _Network.start(used, rng)

    def trial(penalties: tuple[float, float]) -> tuple[float, _Network, tuple[float, float]]:
        network = start.trained(used, penalties)
        errors = held_out.weights * (network(held_out)[0] - held_out.y)
        return float(errors @ errors) / max(len(errors), 1), network, penalties

    trials = parallel_map(trial, NETWORK_PENALTIES)
    unexplained, network, penalties = min(trials, key=lambda each: each[0])
    network = network.trained(data, penalties)
    return Slopes(network.slopes(data).astype(float), 2 * float(network.level[1]) ** 2, unexplained)


class _Data(NamedTuple):
    x: Array  # (n, D)
    squares: Array  # (n,): of the distances from the centre, standardised
    y: Array  # (n,)
    weights: Array  # (n,)


def _standardised(g: Array) -> Array:
    """With extreme values, such as a sentinel, drawn in."""
    offsets = g / 2 - np.median(g) / 2
    scale = np.quantile(np.abs(offsets), 0.9, method="lower") or np.abs(offsets).max() or 1.0
    y = np.clip(offsets, -4 * scale, 4 * scale) / scale
    return (y - y.mean()) / (y.std() or 1.0)


def _plane(data: _Data) -> tuple[Array, Array]:
    """Ridge regression: its slopes (D,), and its weighted leave-one-out errors (n,)."""
    width = data.x.shape[1]
    columns = [data.x, 10 * data.squares, np.full(len(data.y), 10)]
    terms = np.column_stack(columns) * data.weights[:, None]
    inverse = np.linalg.inv(terms @ terms.T + RIDGE * width * np.eye(len(terms)))
    duals = inverse @ (data.y * data.weights)
    return (duals @ terms)[:width], _standardised(duals / inverse.diagonal())


@dataclass(frozen=True, eq=False)
class _Network:
    """A plane, a radial term, and H hyperbolas along directions of their own: bends or creases."""

    directions: Array  # (D, 1 + H), of which the first is the plane's
    offsets: Array  # (H,)
    heights: Array  # (H,)
    level: Array  # (2,): the constant, and the factor of the radial term

    @classmethod
    def start(cls, data: _Data, rng: np.random.Generator) -> "_Network":
        """Along the pairs of inputs and the directions in which y curves most (Li, 1992).

        Descent alone does not find those that have no slope on average, such as a product's.
        """
        x, quarter, width = data.x, NETWORK_UNITS // 4, data.x.shape[1]
        plane, errors = _plane(data)
        centred = x - data.weights**2 @ x / (data.weights**2).sum()
        hessian = centred.T @ (centred * (errors * data.weights)[:, None])
        curvatures, axes = np.linalg.eigh(hessian)
        directions = [axes[:, k] for k in np.argsort(-np.abs(curvatures))[: 2 * quarter]]
        for entry in np.argsort(-np.abs(np.triu(hessian)), axis=None)[:quarter]:
            for sign in (1, -1):
                directions.append(np.zeros(width))
                directions[-1][[*divmod(entry, width)]] = 0.7, 0.7 * sign
        units = np.array(directions).T
        heights = 0.1 * np.sign((units * (hessian @ units)).sum(axis=0))
        offsets = rng.normal(0, 0.5, len(heights))
        parts = np.column_stack([0.5 * plane, 0.5 * units]), offsets, heights, np.zeros(2)
        return cls(*(each.astype(np.float32) for each in parts))

    def __call__(self, data: _Data) -> tuple[Array, Array, Array]:
        """Its values (n,), and each unit's height (n, H) and slope (n, H)."""
        along = data.x @ self.directions
        inner = along[:, 1:] + self.offsets
        units = np.sqrt(1 + inner**2)
        level = self.level[0] + self.level[1] * data.squares
        return along[:, 0] + units @ self.heights + level, units, inner / units

    def slopes(self, data: _Data) -> Array:
        return self.directions[:, 0] + (self(data)[2] * self.heights) @ self.directions[:, 1:].T

    def trained(self, data: _Data, penalties: tuple[float, float]) -> "_Network":
        """Adam on the root-mean-square error, so that one penalty suits any level of error."""
        x, squares, y, weights = data
        parts = [each.copy() for each in vars(self).values()]
        network, (runs, width) = _Network(*parts), x.shape
        on_inputs, on_units = penalties[0] / runs**0.5, penalties[1] * (width / runs) ** 0.5
        momenta, variances = [0 * each for each in parts], [0.0] * len(parts)
        rates = np.geomspace(*NETWORK_RATES, NETWORK_STEPS).tolist()
        for step, rate in enumerate(rates, start=1):
            values, units, slopes = network(data)
            errors = weights * (values - y)
            errors *= weights / (runs * max(math.sqrt(errors @ errors / runs), 0.01))
            inner, own = errors[:, None] * network.heights * slopes, network.directions
            shrinking = on_inputs / (np.linalg.norm(own, axis=1, keepdims=True) + 1e-4)
            shrinking = shrinking + on_units / (np.linalg.norm(own, axis=0) + 1e-4)
            gradients = (
                x.T @ np.column_stack([errors, inner]) + shrinking * own,
                inner.sum(axis=0),
                errors @ units + 0.3 * (on_inputs + on_units) * network.heights,
                np.array([errors.sum(), errors @ squares]),
            )
            for k, gradient in enumerate(gradients):
                momenta[k] += 0.1 * (gradient - momenta[k])
                variances[k] += 0.01 * (float((gradient**2).mean()) - variances[k])
                size = math.sqrt(variances[k] / (1 - 0.99**step)) + 1e-8
                parts[k] -= rate * (1 if k else 3 / width**0.5) / size * momenta[k]
        return network
