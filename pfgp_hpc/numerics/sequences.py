"""Reproducible streams of random and low-discrepancy numbers."""

import zlib

import numpy as np

from pfgp_hpc.core import Array

_BITS = 32


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """A stream that depends on its arguments alone, and is independent of all others."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *keys])


class Sobol:
    """Independent scramblings of one extensible Sobol' sequence."""

    def __init__(self, dimension: int, rng: np.random.Generator, *, replicates: int = 1) -> None:
        from scipy.stats import qmc  # Slow to load, and plain Monte Carlo does without it.

        self._engines = [qmc.Sobol(dimension, bits=_BITS, rng=rng) for _ in range(replicates)]

    def uniforms(self, start: int, stop: int) -> Array:
        """(replicates, stop - start, dimension), strictly inside the unit cube."""
        power = (stop - 1).bit_length()
        points = [engine.reset().random_base2(power)[start:stop] for engine in self._engines]
        return np.array(points) + 0.5 ** (_BITS + 1)
