"""Outputs that bound the limit state and do not measure it: plateaus, sentinels and rounding.

A smooth output never gives the same value twice. So where runs tie, the value is taken to stand
for a range of some underlying function, whose sign is that of the limit state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfgp_hpc.core import Array, Mask, Rows

# Runs whose normal scores agree to so many decimals are repeats, and not ties.
TIE_DECIMALS = 4
# Rounding is told from the levels nearest to the threshold. Fewer can look evenly spaced by chance.
NEAR_LEVELS, FEWEST_LATTICE_LEVELS = 8, 4
# A level that is not the outermost is a plateau if it has this share of the runs.
PLATEAU_SHARE = 0.1
# A value is a sentinel if it is this many times further from the threshold than the next one.
SENTINEL_GAP = 1e4
# No step is taken to be longer than this many of the usual ones: that is one significant digit.
LONGEST_STEP = 10
# With so many runs on each of two levels and none between, they are taken to be neighbours.
NEIGHBOUR_TIES = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations:
    """The underlying function at n runs. Each array is (n,), in the limit state's units."""

    values: Array  # as reported, but measured from where the rounded output changes sides
    lower: Array
    upper: Array
    rounding: Array  # the standard deviation of its error

    @classmethod
    def exact(cls, g: Array) -> "Observations":
        return cls(values=g, lower=g, upper=g, rounding=np.zeros(len(g)))

    @property
    def floor(self) -> Mask:
        """The safe runs that have only an upper bound."""
        return np.isneginf(self.lower)

    @property
    def ceiling(self) -> Mask:
        """The failures that have only a lower bound."""
        return np.isposinf(self.upper)

    @property
    def measured(self) -> Mask:
        return ~self.floor & ~self.ceiling

    @cached_property
    def spread(self) -> float:
        """A typical distance from the threshold."""
        sizes = np.abs(self.values[self.measured if self.measured.any() else slice(None)])
        return float(np.clip(np.quantile(sizes, 0.75) or 1.0, 1e-250, 1e250))

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The plateaus, if any. A sentinel stands at the furthest of the other values."""
        # A plateau at the threshold is safe, and must stay so through rounding.
        low = min(self.values.min(), -1e-12 * self.spread) if self.floor.any() else -np.inf
        return low, self.values.max() if self.ceiling.any() else np.inf

    @property
    def traits(self) -> tuple[str, ...]:
        """In words: see `Surrogate.traits`."""
        found = {
            "is rounded": self.rounding.any(),
            "has a plateau or a sentinel on the safe side": self.floor.any(),
            "has a plateau or a sentinel on the failing side": self.ceiling.any(),
        }
        if self.floor.any() and self.ceiling.any() and not self.measured.any():
            return ("tells only whether a run failed",)
        return tuple(words for words, is_so in found.items() if is_so)

    @property
    def is_censored(self) -> bool:
        return bool(self.traits)


def observe(points: Array, g: Array) -> Observations:
    """What the limit states (n,) of runs at points (n, d) say."""
    # A point that was run twice is no tie.
    distinct = np.unique(np.column_stack([g, points.round(TIE_DECIMALS)]), axis=0)[:, 0]
    levels, counts = np.unique(distinct, return_counts=True)
    is_sentinel = _sentinels(levels)
    is_tied = (counts > 1) & ~is_sentinel
    fails, ordinary = levels >= 0, np.flatnonzero(~is_sentinel)
    # Runs that are laid out symmetrically can tie too, but those near the threshold do not.
    near = np.sort(ordinary[np.argsort(np.abs(levels[ordinary]))[:NEAR_LEVELS]])
    is_rounded = is_tied.any() and (
        _is_lattice(levels[near]) or is_tied[near].sum() > max(len(near) / 2, 2)
    )
    is_common = counts > max(PLATEAU_SHARE * counts.sum(), 2)
    is_outer = np.arange(len(levels)) == np.where(fails, ordinary[-1], ordinary[0])
    is_plateau = is_tied & (is_outer & is_common if is_rounded else is_outer | is_common)
    # Whatever is further from the threshold than a plateau is on the same side of it.
    is_open = is_plateau | is_sentinel
    floor = levels <= levels[is_open & ~fails].max(initial=-np.inf)
    ceiling = levels >= levels[is_open & fails].min(initial=np.inf)

    below, above = np.zeros((2, len(levels)))
    if is_rounded:
        levels = levels - _edge(levels[near], counts[near])
        below, above = _reaches(levels, is_tied)
    # A sentinel tells which side a run is on, and its size means nothing.
    nearest_floor = np.where(is_sentinel, 0.0, levels + above)[floor].max(initial=-np.inf)
    nearest_ceiling = np.where(is_sentinel, 0.0, levels - below)[ceiling].min(initial=np.inf)
    # Beside the threshold the whole step matters. Elsewhere it is as good as noise.
    is_beside = np.isin(np.arange(len(levels)) - (~fails).sum(), (-1, 0))
    lower = np.where(ceiling, max(nearest_ceiling, 0.0), levels - below * is_beside)
    upper = np.where(floor, min(nearest_floor, 0.0), levels + above * is_beside)
    values = np.where(floor, upper, np.where(ceiling, lower, levels))
    lower[floor], upper[ceiling] = -np.inf, np.inf
    # An error is uniform within its step, unless the run was aimed at the edge of it.
    rounding = np.maximum(below, above) * np.where(is_beside, 1, 3**-0.5)
    rows = np.searchsorted(np.unique(g), g)
    return Observations(
        values=values[rows], lower=lower[rows], upper=upper[rows], rounding=rounding[rows]
    )


def _sentinels(levels: Array) -> Mask:
    """(k,): which levels lie beyond a gap that dwarfs all the rest, and are at most half of all."""
    sizes = np.sort(np.abs(levels))[(len(levels) - 1) // 2 :]
    gaps = np.flatnonzero(sizes[1:] / SENTINEL_GAP > sizes[:-1])
    return np.abs(levels) > (sizes[gaps[0]] if len(gaps) else np.inf)


def _is_lattice(levels: Array) -> bool:
    """Whether the sorted levels are whole numbers of the least step apart, beyond chance."""
    if len(levels) < FEWEST_LATTICE_LEVELS:
        return False
    steps = np.diff(levels) / np.diff(levels).min()
    return bool(steps.max() < 1e6 and np.abs(steps - steps.round()).max() < 1e-3)


def _reaches(levels: Array, is_tied: Mask) -> tuple[Array, Array]:
    """How far below (k,) and above (k,) each sorted level the underlying function can be.

    That is half-way to the next level that has been seen, or as far as the edge at zero. The two
    differ at a power of ten, if the output has a fixed number of significant digits.
    """
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    longest = LONGEST_STEP * np.median(np.minimum(gaps[:-1], gaps[1:])[is_tied])
    below, above = gaps[:-1] / 2, gaps[1:] / 2
    first = int((levels < 0).sum())
    below[first : first + 1], above[:first][-1:] = levels[first : first + 1], -levels[:first][-1:]
    return np.minimum(below, longest / 2), np.minimum(above, longest / 2)


def _edge(levels: Array, counts: Rows) -> float:
    """Where a rounded output changes sides, from the sorted levels near it."""
    gaps, first = np.diff(levels), int((levels < 0).sum())
    step = gaps.min()
    if 0 < first < len(levels):
        gap, sides = gaps[first - 1], (gaps[: first - 1], gaps[first:])
        # With a fixed number of significant digits, one side can have steps ten times as long.
        if counts[first - 1 : first + 1].min() >= NEIGHBOUR_TIES:
            step = max(side.min(initial=gap) for side in sides)
        if gap < 1.5 * step:
            return levels[first] - gap / 2
    # Levels are still unseen, and are taken to go on in equal steps. One at the threshold is safe.
    nearest = levels[np.abs(levels).argmin()]
    steps = np.floor(1e-6 - nearest / step) + 0.5
    return nearest + step * (min(steps, -0.5) if nearest >= 0 else steps)
