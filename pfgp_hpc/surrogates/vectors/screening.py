"""Which elements of a vector come near enough to failing to be worth learning."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import AT_THRESHOLD, Array, Elements, Rows
from pfgp_hpc.surrogates.ties import Observations, observe

# An element is left out unless some run has taken it this share of the way from its median to the
# threshold. While no run has failed, it is a share of the furthest that any element has gone.
NEAR_ELEMENT_SHARE = 0.2
# The hyperparameters are fitted to so many elements: those that are the worst in some run.
MOST_FITTED_ELEMENTS = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Margins:
    """The K ways to fail that are kept: an element going above 0, or below `lowest`."""

    values: Array  # (n, K): each one's element, in the limit state's units
    elements: Rows  # (K,): which that is
    signs: Array  # (K,): 1 for above, which come first, and -1 for below
    lowest: float
    size: int  # of the whole vector
    seen: Observations  # of the greatest margin

    @property
    def ends(self) -> Array:
        """(K,): where each fails."""
        return np.where(self.signs > 0, 0.0, self.lowest)

    @cached_property
    def g(self) -> Array:
        """(n, K): the limit state of each."""
        return self.signs * (self.values - self.ends)

    @property
    def leaders(self) -> Array:
        """(n, k): the elements that decide in the runs nearest to failure, and then in others."""
        order = np.argsort(-self.g.max(axis=1), kind="stable")
        deciding = dict.fromkeys(self.g.argmax(axis=1)[order].tolist())
        return self.values[:, [*deciding][:MOST_FITTED_ELEMENTS]]

    @property
    def traits(self) -> tuple[str, ...]:
        count = f"{len(np.unique(self.elements)):,} of {self.size:,}"
        own = f"is best learnt from its elements, of which {count} come near failing"
        return (own, *self.seen.traits) if self.size > 1 else self.seen.traits


def screen(points: Array, elements: Elements) -> Margins | None:
    """Keep those that some run has taken a good part of the way from their median to failure.

    There are none if the worst element has a plateau or a sentinel, which only bound it.
    """
    (values, lowest), size = elements, elements.values.shape[1]
    if not np.abs(values).max() < tuning.LARGEST_ELEMENT:
        return None
    median, highest, least = np.median(values, axis=0), values.max(axis=0), values.min(axis=0)
    ways = np.concatenate([-median, median - lowest])
    gone = np.concatenate([highest - median, median - least])
    varies = np.tile(highest > least, 2)
    if not varies.any() or (ways[~varies] < 0).any():
        return None
    shares = varies * np.divide(gone, ways, out=np.ones(2 * size), where=ways > gone)
    kept = np.flatnonzero(shares > NEAR_ELEMENT_SHARE * shares.max())
    if not len(kept):
        return None
    values, is_upper = values[:, kept % size], kept < size
    worst = np.where(is_upper, values, lowest - values).max(axis=1)
    seen = observe(points, np.where(worst == 0, AT_THRESHOLD, worst))
    if not seen.measured.all():
        return None
    # A rounded output changes sides half a step from the threshold.
    edge = float(np.median(worst - seen.values)) if seen.is_censored else 0.0
    return Margins(
        values=values - edge,
        elements=kept % size,
        signs=np.where(is_upper, 1.0, -1.0),
        lowest=lowest - 2 * edge,
        size=size,
        seen=seen,
    )
