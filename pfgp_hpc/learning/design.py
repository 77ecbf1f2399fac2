"""The initial design: a low-discrepancy sequence, which can always be extended."""

import math

import numpy as np
from scipy.special import ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Options, Space
from pfgp_hpc.learning import classes
from pfgp_hpc.learning.proposals import unvisited
from pfgp_hpc.numerics.sequences import DigitalNet, generator


class Design:
    def __init__(self, space: Space, options: Options) -> None:
        self._space, self._options = space, options
        # What a surrogate needs with no cheaper level, and that in whole batches.
        self.least = tuning.least_first_batch(1 if options.gradient else space.width)
        self.usual = self._whole_batches(self.least)
        guided = min(self.least, tuning.least_guided_batch(space.width))
        self.first = self._whole_batches(guided) if options.levels else self.usual

    def points(self, visited: Array, count: int) -> Array:
        """(count, d): the next ones that are not among `visited` (n, d)."""
        space = self._space
        net = DigitalNet(space.dimension, generator(self._options.seed, "design"))
        # Where every input is discrete, many are the same.
        size = (len(visited) + count + 1) * (8 if self._options.is_repeatable(space) else 1)
        points = normals = ndtri(net.uniforms(0, size))
        if self._options.has_safeguards:
            points = normals * np.where(
                space.bounded, 1.0, tuning.first_batch_stretch(space.dimension)
            )
        return unvisited(classes.evened(space, points, normals, self.usual), visited)[:count]

    def _whole_batches(self, runs: int) -> int:
        return self._options.initial or self._options.batch * math.ceil(runs / self._options.batch)
