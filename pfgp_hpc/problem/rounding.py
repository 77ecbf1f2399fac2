"""Tell the repeats among measurements that rounding explains from those that it does not."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import pdtrc

from pfgp_hpc.core import Array, Mask, Rows

# The rounding step and the density are judged by so many values on either side.
_NEIGHBOURS = 6
# The chance of taking any rounded value for an atom.
_FALSE_ATOMS = 0.01
# Where no neighbour is repeated, at most this many repeats are expected.
_SPARSE = 0.3
# So few values, each so often on average, are counts or sizes. Nobody rounds that coarsely.
_MOST_CLASSES, _FEWEST_REPEATS = 15, 5
# So are this many whole numbers from 0 up, if their variance is at least half a Poisson count's.
_MOST_COUNTS = 100


@dataclass(frozen=True)
class Repeats:
    """Each array is (k,), for the distinct values in rising order."""

    values: Array
    counts: Rows
    steps: Array  # to which each may have been rounded
    is_atom: Mask

    @classmethod
    def of(cls, data: Array) -> Self:
        values, counts = np.unique(data, return_counts=True)
        gaps = np.pad(np.diff(values), _NEIGHBOURS, constant_values=np.inf)
        steps = sliding_window_view(gaps, 2 * _NEIGHBOURS).min(axis=1)
        are_counts = values[0] >= 0 and not (values % 1).any() and data.var() > data.mean() / 2
        most = _MOST_COUNTS if are_counts and steps.min() == 1 else _MOST_CLASSES
        if len(values) <= most and len(data) >= _FEWEST_REPEATS * len(values):
            return cls(values, counts, steps, np.ones(len(values), dtype=bool))
        below, above = (
            _beside(values, counts, steps),
            _beside(-values[::-1], counts[::-1], steps[::-1]),
        )
        expected = np.maximum(below, above[::-1])
        is_unlikely = pdtrc(np.maximum(counts - 2, 0), expected) < _FALSE_ATOMS / len(values)
        return cls(values, counts, steps, (counts > np.maximum(2 * expected, 2)) & is_unlikely)

    def spread(self, which: Mask) -> Array:
        """(n,): the sorted data, with each of `which` values spread evenly over its step.

        The least and the greatest stay as they are, as they may be at a bound.
        """
        low, high = self.values - which * self.steps / 2, self.values + which * self.steps / 2
        low[0], high[-1] = self.values[0], self.values[-1]
        own = np.repeat(np.arange(len(self.values)), self.counts)
        places = np.arange(len(own)) - (np.cumsum(self.counts) - self.counts)[own] + 0.5
        data = low[own] + (high - low)[own] * places / self.counts[own]
        data = np.where(self.counts[own] > 1, data, self.values[own])
        data[[0, -1]] = self.values[[0, -1]]
        return data


def _beside(values: Array, counts: Rows, steps: Array) -> Array:
    """(k,): how many data fall on one step among each value's lower neighbours; 0 for the first."""
    places, sums = np.arange(len(values)), np.append(0, np.cumsum(counts))
    first = np.maximum(places - _NEIGHBOURS, 0)
    found = sums[places] - sums[first]
    density = found * steps / np.maximum(values - values[first], steps)
    return np.where(found > places - first, density, np.minimum(density, _SPARSE))
