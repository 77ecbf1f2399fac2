"""Predict at many nodes, spending work only on those whose side of the threshold is in doubt."""

from dataclasses import replace

import numpy as np

from pfgp_hpc.core import Array, Rows
from pfgp_hpc.numerics.parallel import cores, parallel_map
from pfgp_hpc.surrogates.gp.posterior import Posterior

# Variances from this many of the first runs are cheap bounds, and settle most nodes.
SWEEP_STAGES = 128, 512, 2048
# A thread sweeps a stretch of its own if it has this many nodes, and so few half-empty tiles.
NODES_SWEPT_AT_ONCE = 2**16

# So many nodes are worth a trial of single precision, which is twice as fast, at the first few.
SINGLE_FROM, TRIAL_NODES = 2**13, 768
# It serves if, at the eighth of those that is nearest to the threshold, its root-mean-square error
# is under this many standard deviations. Rounding then adds a quarter of a percent to a variance.
SINGLE_ERROR = 0.05


def in_least_precision(posterior: Posterior, x: Array) -> Posterior:
    """The same posterior, for a sweep of the coordinates x (N, d)."""
    if len(x) < SINGLE_FROM:
        return posterior
    single = replace(posterior, precision="float32")
    with np.errstate(all="ignore"):
        (mean, variance), rough = (each.predict(x[:TRIAL_NODES]) for each in (posterior, single))
        std = np.sqrt(variance)
        errors = np.hypot(rough[0] - mean, np.sqrt(rough[1]) - std) / std
        near = np.argsort(np.abs(mean), kind="stable")[: TRIAL_NODES // 8]
        return single if np.sqrt(np.mean(errors[near] ** 2)) < SINGLE_ERROR else posterior


class Sweep:
    """The mean and variance at fixed coordinates, each given as much of the data as it needs.

    A variance only falls with more data, so one from the first stages of them, s^2, is a bound.
    If the data that a node's mean m has not had yet have residuals z, they take some t^2 from its
    variance and move its mean by at most t |z| (Cauchy-Schwarz). So once m^2 >= s^2 (c^2 + |z|^2),
    the final mean is on the same side and at least c final standard deviations away, and the node
    can be left where it is.

    Under the same prior, a sweep goes on from where it stopped when data are added.
    """

    def __init__(self, posterior: Posterior, x: Array, certain: float) -> None:
        """A node counts as settled `certain` standard deviations from the threshold: that is c."""
        self.x, self._certain, self.precision = x, certain, posterior.precision
        self._moments = posterior.prior_moments(x)
        self._squared_scores = np.zeros(len(x))  # m^2 / s^2, once a node has had any data
        # How many data each node's mean has had, and how many its variance.
        self._in_mean, self._in_variance = np.zeros((2, len(x)), dtype=np.int32)
        self._residuals = np.empty(0)

    def can_continue(self, posterior: Posterior) -> bool:
        """Whether `posterior` is the one last swept, with nothing but more data."""
        return np.array_equal(posterior.residuals[: len(self._residuals)], self._residuals)

    def scores(self, posterior: Posterior, inflation: float = 1.0) -> Array:
        """(N,): mean / (inflation * std), or +-infinity where the node is settled."""
        self._residuals = posterior.residuals
        remaining = np.append(np.cumsum(posterior.residuals[::-1] ** 2)[::-1], 0.0)
        bounds = (self._certain * inflation) ** 2 + remaining
        scores = np.empty(len(self.x))
        # With many nodes the bookkeeping is worth sharing out too, and not only the predictions.
        size = max(-(-len(scores) // cores()), NODES_SWEPT_AT_ONCE)

        def sweep(first: int) -> None:
            part = slice(first, first + size)
            is_doubtful = self._squared_scores[part] < bounds[self._in_mean[part]]
            nodes = self._still_doubtful(posterior, first + np.flatnonzero(is_doubtful), bounds)
            np.copysign(np.inf, self._moments[0, part], out=scores[part])
            sizes = np.sqrt(self._squared_scores[nodes]) / inflation
            scores[nodes] = np.copysign(sizes, scores[nodes])

        parallel_map(sweep, range(0, len(scores), size))
        return scores

    def _still_doubtful(self, posterior: Posterior, nodes: Rows, bounds: Array) -> Rows:
        """Give `nodes` the data stage by stage, and return those that all of it does not settle."""
        stops = [end for end in SWEEP_STAGES if 2 * end <= posterior.ends[0]]
        for stop in [*stops, len(posterior)]:
            starts = self._in_variance[nodes]
            for start in np.flatnonzero(np.bincount(starts)[:stop]).tolist():
                self._advance(posterior, nodes[starts == start], start, stop)
            nodes = nodes[self._squared_scores[nodes] < bounds[self._in_mean[nodes]]]
        return nodes

    def _advance(self, posterior: Posterior, nodes: Rows, start: int, stop: int) -> None:
        moments = self._moments.take(nodes, axis=1)
        posterior.refine(self.x.take(nodes, axis=0), moments, start, stop)
        self._moments[0][nodes], self._moments[1][nodes] = mean, variance = moments
        self._squared_scores[nodes] = mean**2 / posterior.floored(variance)
        self._in_mean[nodes], self._in_variance[nodes] = len(posterior), stop
