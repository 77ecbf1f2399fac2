"""Predict at many nodes, spending work only on those whose side of the threshold is in doubt."""

from itertools import pairwise

import numpy as np

from pfgp_hpc.method.posterior import Posterior
from pfgp_hpc.method.protocol import Array

# Beyond this many deviations from the threshold, the chance of the other side is below 1e-15.
CERTAIN = 8.0
_EARLY_STAGES = (64, 128, 256, 512, 1024, 2048)


class Sweep:
    """The mean and variance at fixed coordinates, each given as much of the data as it needs.

    Data are taken in stages. If a node has mean m and variance s^2 after some stages, and the
    remaining data have residuals z, they take some t^2 from its variance and move its mean by
    at most t |z| (Cauchy-Schwarz). So once m^2 >= s^2 (c^2 + |z|^2), the final mean is on the
    same side and at least c final deviations away, and the node can be left where it is.

    Under the same prior, a sweep goes on from where it stopped when data are added.
    """

    def __init__(self, posterior: Posterior, x: Array) -> None:
        self._x = x
        self._mean = np.full(len(x), posterior.prior.mean)
        self._variance = posterior.prior.diagonal(x)
        self._stage = np.zeros(len(x), dtype=np.int32)
        self._residuals = np.empty(0)

    def can_continue(self, posterior: Posterior) -> bool:
        """Whether `posterior` is the one last swept, with nothing but more data."""
        return np.array_equal(posterior.residuals[: len(self._residuals)], self._residuals)

    def scores(self, posterior: Posterior, inflation: float = 1.0) -> Array:
        """(N,): mean / (inflation * deviation), or +-infinity where that is beyond `CERTAIN`."""
        self._residuals = posterior.residuals
        early = [end for end in _EARLY_STAGES if 1.5 * end <= posterior.ends[0]]
        for stage, (start, stop) in enumerate(pairwise([0, *early, *posterior.ends])):
            nodes = np.flatnonzero(self._stage == stage)
            remaining = posterior.residuals[start:]
            bound = (CERTAIN * inflation) ** 2 + remaining @ remaining
            nodes = nodes[self._mean[nodes] ** 2 < bound * posterior.floored(self._variance[nodes])]
            shift, explained = posterior.contribution(self._x[nodes], start, stop)
            self._mean[nodes] += shift
            self._variance[nodes] -= explained
            self._stage[nodes] += 1
        scores = self._mean / (inflation * np.sqrt(posterior.floored(self._variance)))
        return np.where(np.abs(scores) < CERTAIN, scores, np.copysign(np.inf, scores))
