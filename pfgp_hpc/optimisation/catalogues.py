"""Sizes from catalogues, by branch and bound on descents that may take any size between."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfgp_hpc.optimisation.descent import Bounds, Descent, Optimum

# It gives up after so many branchings. Its bound still holds.
MOST_BRANCHINGS = 60


class _Branch(NamedTuple):
    found: Optimum
    bounds: Bounds


def branch_and_bound(descent: Descent, start: Optimum) -> tuple[Optimum, float]:
    """The cheapest design near `start` that has only listed sizes, and a bound on its cost."""
    designs = descent.designs
    branches = [_Branch(descent.run(start), (designs.lower, designs.upper))]
    for _ in range(MOST_BRANCHINGS):
        if not (parts := _split(descent, branches[0])):
            break
        branches = sorted([*branches[1:], *parts], key=lambda each: each.found.cost)
    best, least = branches[0], branches[0].found.cost
    while parts := _split(descent, best):
        best = min(parts, key=lambda each: each.found.cost)
    return replace(best.found, design=designs.with_sizes(best.found.design[None])[0]), least


def _split(descent: Descent, branch: _Branch) -> list[_Branch]:
    """On either side of the value that is furthest from a size, if any is."""
    designs, design, (lower, upper) = descent.designs, branch.found.design, branch.bounds
    misses = np.abs(designs.with_sizes(design[None])[0] - design) / (designs.upper - designs.lower)
    if branch.found.cost == np.inf or misses.max() < 1e-7:
        return []
    sizes = designs.catalogues[variable := int(misses.argmax())]
    place, is_own = np.searchsorted(sizes, design[variable]), np.arange(len(design)) == variable
    below = lower, np.where(is_own, sizes[place - 1], upper)
    above = np.where(is_own, sizes[place], lower), upper
    return [_Branch(descent.run(branch.found, each), each) for each in (below, above)]
