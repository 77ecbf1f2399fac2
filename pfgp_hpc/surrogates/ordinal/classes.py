"""Outputs as ordered classes. Ties, jumps, infinities and mere pass or fail then need no care."""

import numpy as np
from scipy.special import ndtri

from pfgp_hpc.core import Array

# The classes' bounds are at these quantiles, so what lies far from the others has no leverage.
BOUND_QUANTILES = np.concatenate([[0.004, 0.012], np.linspace(0.03, 0.97, 32), [0.99]])
# The latent scale is straight between so many of them, and has this length.
MOST_KNOTS, LATENT_LENGTH = 8, 5.0


class Classes:
    """The K bounds are limit states that runs have had. A run at one belongs to the class above."""

    def __init__(self, g: Array) -> None:
        """From the runs' limit states (n,)."""
        self._values, self._counts = np.unique(g, return_counts=True)
        self._unit = float(np.median(np.abs(self._values))) or 1.0
        bounds = np.quantile(g, BOUND_QUANTILES, method="higher")
        bounds = np.union1d(bounds, self._values[self._values >= 0][:1])
        bounds = bounds[bounds > self._values[0]]
        bounds = bounds[np.unique(self._tamed(bounds).round(9), return_index=True)[1]]
        self.bounds = bounds if len(bounds) else np.zeros(1)
        self.of_runs = np.searchsorted(self.bounds, g, side="right")  # (n,), from 0 to K
        places = np.linspace(0, len(self.bounds) - 1, min(MOST_KNOTS, len(self.bounds)))
        knots = self.bounds[places.round().astype(int)]
        self._knots = self._tamed(knots)
        # A first guess at the logarithms of its stretches: between the values' and the ranks'.
        ranks = ndtri((np.searchsorted(np.sort(g), knots) + 0.5) / (len(g) + 1))
        self.guess = np.log(np.diff(self._knots) ** 0.75 * np.diff(ranks) ** 0.25)

    def covered(self, levels: Array) -> Array:
        """(m, k): how much of each stretch between knots lies below each of the levels (m,).

        The outer two go on without end.
        """
        shares = (self._tamed(levels)[:, None] - self._knots[:-1]) / np.diff(self._knots)
        shares[:, 1:] = shares[:, 1:].clip(min=0)
        shares[:, :-1] = shares[:, :-1].clip(max=1)
        return shares

    def level(self, threshold: float) -> float:
        """Beside values that come up again and again, the next one that is reached."""
        above = int(np.searchsorted(self._values, threshold))
        if above < len(self._values) and self._counts[max(above - 1, 0) : above + 1].max() > 1:
            return float(self._values[above]) if above else threshold
        return threshold

    def _tamed(self, g: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.arcsinh((g / self._unit / 2).clip(-1e6, 1e6))


def stretches(logarithms: Array) -> Array:
    """(k,): the latent lengths between the knots, which have a fixed sum."""
    lengths = np.exp(logarithms - logarithms.max(initial=-np.inf))
    return LATENT_LENGTH * lengths / lengths.sum()
