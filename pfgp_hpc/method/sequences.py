"""Reproducible streams of random and low-discrepancy numbers."""

import zlib

import numpy as np

from pfgp_hpc.method.protocol import Array

# Keeps normal scores finite.
_EDGE = 2.0**-53


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """A stream that depends on its arguments alone, and is independent of all others."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *keys])


class Sobol:
    """Independent scramblings of one extensible Sobol' sequence."""

    def __init__(self, dimension: int, rng: np.random.Generator, *, replicates: int = 1) -> None:
        import qmcpy  # Slow to load, and plain Monte Carlo does without it.

        self._net = qmcpy.DigitalNetB2(
            dimension, replications=replicates, seed=int(rng.integers(2**62)), order="GRAY"
        )

    def uniforms(self, start: int, stop: int) -> Array:
        """(replicates, stop - start, dimension), strictly inside the unit cube."""
        return np.clip(self._net(n_min=start, n_max=stop, warn=False), _EDGE, 1 - _EDGE)
