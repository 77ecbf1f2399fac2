"""Reproducible streams of random and low-discrepancy numbers."""

import zlib

import numpy as np

from pfgp_hpc.core import Array

# With the half step that keeps a point off 0, these are all the digits of a float.
_BITS = 52


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """A stream that depends on its arguments alone, and is independent of all others."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *keys])


class DigitalNet:
    """Independent scramblings of one extensible Sobol' sequence, from QMCPy."""

    def __init__(self, dimension: int, rng: np.random.Generator, *, replicates: int = 1) -> None:
        from qmcpy import DigitalNetB2  # It loads torch, and plain Monte Carlo does without both.

        self._dimension, self._replicates = dimension, replicates
        seed = int(rng.integers(2**63))
        self._net = DigitalNetB2(dimension, replicates, seed, order="GRAY", t=_BITS)

    def uniforms(self, start: int, stop: int) -> Array:
        """(stop - start, d), strictly inside the unit cube.

        The replicates take turns, and `start` and `stop` are multiples of their number.
        """
        first, last = start // self._replicates, stop // self._replicates
        points = self._net.gen_samples(n_min=first, n_max=last, warn=False)
        return points.swapaxes(0, 1).reshape(-1, self._dimension) + 0.5 ** (_BITS + 1)


def seed_of_run(seed: int, purpose: str, number: int) -> int:
    """For a stochastic model. Any generator takes it: it is from 1 to 2^31 - 2."""
    return int(generator(seed, purpose, number).integers(1, 2**31 - 1))
