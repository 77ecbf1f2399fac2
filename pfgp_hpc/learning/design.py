"""The initial design: a low-discrepancy sequence, which can always be extended, and a few draws."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Batch, DesignSpace, Evidence, Options, Space
from pfgp_hpc.learning import classes
from pfgp_hpc.learning.pairs import unvisited
from pfgp_hpc.learning.slicing import Conditional
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import DigitalNet, generator


def first_batch_stretch(dimension: int) -> float:
    """Unbounded inputs are spread this much wider, so that their tails are seen.

    It falls with the dimension, or every point would lie far from all probable inputs.
    """
    return min(1.5, math.sqrt(1 + 8 / dimension))


def least_high_fidelity_batch(dimension: int) -> int:
    """The full model's first batch: enough for a plane and the low-fidelity term's factor."""
    return min(max(8, dimension + 2), 32)


def independent_draws(space: Space, options: Options, count: int) -> Array:
    """(count, d): the first of one endless sequence."""
    return space.snap(generator(options.seed, "draws").standard_normal((count, space.dimension)))


class Design:
    def __init__(self, space: Space, options: Options, slices: Sequence[Space] = ()) -> None:
        """The points of a curve over an input are dealt out to its `slices` of the space."""
        self.space, self.options, self._slices = space, options, slices
        self.coordinates = Coordinates(space)
        # What a surrogate needs with no cheaper level, and that in whole batches.
        self.least = tuning.least_first_batch(1 if options.gradient else space.width)
        self.usual = self._whole_batches(self.least)
        fewer = min(self.least, least_high_fidelity_batch(space.width))
        self.first = self._whole_batches(fewer) if options.levels else self.usual
        stretch = first_batch_stretch(space.dimension) if options.has_safeguards else 1.0
        self._stretch = np.where(space.bounded, 1.0, stretch)

    def opening(self, runs: Evidence, count: int) -> Batch | None:
        """More of the first batch, while there are too few runs to learn from."""
        missing, can_learn = self.first - len(runs.points), runs.answered.sum() >= 2
        # Workers that finish early go on with the design until half of it is in.
        too_few = 2 * (~runs.pending).sum() < min(self.first, self.least)
        if can_learn and not (count and (missing > 0 or too_few)):
            return None
        count = min(count, missing) if missing > 0 else count
        batch = Batch.of(self.points(runs.points, count), "initial")
        if can_learn and not batch and not runs.pending.any():
            return None  # The inputs have no further values.
        return batch

    def trial(self, cost: float) -> int:
        """A cheaper level's first batch, and how many paired runs it gets to prove useful.

        It costs about a seventh of the usual first batch, which is all that a useless level wastes.
        """
        return min(math.ceil(0.15 * self.least / cost), 4 * self.least)

    def points(self, visited: Array, count: int) -> Array:
        """(count, d): the next ones that are not among `visited` (n, d)."""
        space = self.space
        if self.options.design:
            return unvisited(self._over(self.options.design, len(visited) + count), visited)[:count]
        net = DigitalNet(space.dimension, generator(self.options.seed, "design"))
        # Where every input is discrete or has an atom, many are the same.
        size = (len(visited) + count + 1) * (64 if len(space.with_atoms) == space.dimension else 1)
        normals = ndtri(net.uniforms(0, size))
        points = classes.evened(space, normals * self._stretch, normals, self.usual)
        if self.options.has_safeguards and not self._slices:
            drawn = independent_draws(
                space, self.options, min(tuning.FEWEST_DRAWS, self.first // 2)
            )
            points = np.insert(points, min(self.first - len(drawn), len(points)), drawn, axis=0)
        if self._slices:
            column = next(each.column for each in self._slices if isinstance(each, Conditional))
            places = (ndtr(normals[:, column]) * len(self._slices)).astype(int)
            for place, each in enumerate(self._slices):
                points[places == place] = each.snap(points[places == place])
        return unvisited(points, visited)[:count]

    def _over(self, designs: DesignSpace, count: int) -> Array:
        """(n, d), with n above `count`: each point has a design of its own."""
        size = len(designs.lower)
        net = DigitalNet(size + designs.dimension, generator(self.options.seed, "design"))
        uniforms, others = np.hsplit(net.uniforms(0, count + 1), [size])
        points = ndtri(others) * first_batch_stretch(designs.dimension)
        return self.space.snap(designs.place(designs.spread(uniforms), points))

    def _whole_batches(self, runs: int) -> int:
        return self.options.initial or self.options.batch * math.ceil(runs / self.options.batch)
