"""The outline of a local feature: a bump across a band, or over a pocket."""

from dataclasses import dataclass

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import Blend, Coordinates

# Draws from a bump are moved onto it in so many steps of Gauss and Newton's method, with slopes
# from differences this far apart.
PROJECTION_STEPS, DIFFERENCE = 5, 0.05


@dataclass(frozen=True, kw_only=True)
class Bump:
    """Narrow in k directions of the coordinates z: a band for k = 1, and otherwise a pocket.

    At a distance s = normals . z - offsets from its crest, it adds height * profile(s).
    """

    normals: tuple[tuple[float, ...], ...]  # (k, d), in widths for each unit of z
    offsets: tuple[float, ...]  # (k,)
    blend: Blend  # of z
    height: float  # after the output transform
    tail: float = 0.1  # from a bell's near 0, to a resonance peak's at 1
    power: float = 1.0  # a greater one makes the top flatter, and the sides steeper

    def distances(self, z: Array) -> Array:
        """(n, k): s at coordinates (n, d)."""
        return z @ np.transpose(self.normals) - self.offsets

    def profile(self, s: Array) -> Array:
        """(n,): (1 + tail |s|^(2 power))^(-1 / (2 tail)), from 0 to 1."""
        powers = np.einsum("ij,ij->i", s, s) ** self.power
        return np.exp(-np.log1p(self.tail * powers) / (2 * self.tail))

    def locate(self, coordinates: Coordinates, points: Array) -> Array:
        """(n, d): z at the points."""
        return coordinates(points, self.blend)[:, : coordinates.active]

    def profile_at(self, coordinates: Coordinates, points: Array) -> Array:
        return self.profile(self.distances(self.locate(coordinates, points)))

    def draws(self, coordinates: Coordinates, like: Array, rng: np.random.Generator) -> Array:
        """As many points as `like` (n, d) has, with about the inputs' density times the profile."""
        dimension = like.shape[1] - coordinates.covariates
        points, axes = like.copy(), np.eye(like.shape[1])[coordinates.continuous]
        points[:, :dimension] = rng.standard_normal((len(like), dimension))
        usual, aims = points.copy(), rng.standard_normal((len(like), len(self.offsets)))
        for _ in range(PROJECTION_STEPS if len(axes) else 0):
            s, *moved = (
                self.distances(self.locate(coordinates, points + step))
                for step in (0.0, *(DIFFERENCE * axes))
            )
            slopes = (np.stack(moved, axis=2) - s[:, :, None]) @ axes / DIFFERENCE
            misses = aims - s + np.einsum("nkd,nd->nk", slopes, points - usual)
            products = slopes @ slopes.swapaxes(1, 2) + np.eye(s.shape[1])
            points = usual + (np.linalg.solve(products, misses[:, :, None]) * slopes).sum(axis=1)
            points = points.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE)
        return points[:, :dimension]
