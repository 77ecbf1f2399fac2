"""The initial design: a low-discrepancy sequence, which can always be extended."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Options, Space
from pfgp_hpc.learning import classes
from pfgp_hpc.learning.proposals import unvisited
from pfgp_hpc.learning.slicing import Conditional
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import DigitalNet, generator


def first_batch_stretch(dimension: int) -> float:
    """Unbounded inputs are spread this much wider, so that their tails are seen.

    It falls with the dimension, or every point would lie far from all probable inputs.
    """
    return min(1.5, math.sqrt(1 + 8 / dimension))


def least_guided_batch(dimension: int) -> int:
    """The full model's first batch: enough for a plane and the guide's factor."""
    return min(max(8, dimension + 2), 32)


class Design:
    def __init__(self, space: Space, options: Options, slices: Sequence[Space] = ()) -> None:
        """The points of a curve over an input are dealt out to its `slices` of the space."""
        self.space, self.options, self._slices = space, options, slices
        self.coordinates = Coordinates(space)
        # What a surrogate needs with no cheaper level, and that in whole batches.
        self.least = tuning.least_first_batch(1 if options.gradient else space.width)
        self.usual = self._whole_batches(self.least)
        guided = min(self.least, least_guided_batch(space.width))
        self.first = self._whole_batches(guided) if options.levels else self.usual

    def points(self, visited: Array, count: int) -> Array:
        """(count, d): the next ones that are not among `visited` (n, d)."""
        space = self.space
        net = DigitalNet(space.dimension, generator(self.options.seed, "design"))
        # Where every input is discrete or has an atom, many are the same.
        size = (len(visited) + count + 1) * (64 if len(space.with_atoms) == space.dimension else 1)
        points = normals = ndtri(net.uniforms(0, size))
        if self.options.has_safeguards:
            points = normals * np.where(space.bounded, 1.0, first_batch_stretch(space.dimension))
        points = classes.evened(space, points, normals, self.usual)
        if self._slices:
            column = next(each.column for each in self._slices if isinstance(each, Conditional))
            places = (ndtr(normals[:, column]) * len(self._slices)).astype(int)
            for place, each in enumerate(self._slices):
                points[places == place] = each.snap(points[places == place])
        return unvisited(points, visited)[:count]

    def _whole_batches(self, runs: int) -> int:
        return self.options.initial or self.options.batch * math.ceil(runs / self.options.batch)
