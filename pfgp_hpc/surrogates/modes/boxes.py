"""A gate that is open while a few inputs are each beyond a limit, as when two members are weak.

Such a box has corners, which a smooth classifier would take hundreds of runs to sharpen.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.modes.gates import SETTLED, Gate

# Before any run, a box has about so many faces, and each lies about this far from the median.
USUAL_FACES, FACE_SPREAD = 1.5, 2.0
# The chains of the Gibbs sampler, and their sweeps over the faces.
CHAINS, SWEEPS = 64, 6


@dataclass(frozen=True, kw_only=True, eq=False)
class Box(Gate):
    """Each coordinate has two faces, and each face has a *level*, from 0 to 1, at each point.

    That is the prior chance that the face lies nearer than the point, and so shuts it out.
    """

    coordinates: Coordinates
    # For each face: levels (k,), and the chance (k,) that a point at each is within it.
    faces: list[tuple[Array, Array]]

    @classmethod
    def of(
        cls, coordinates: Coordinates, points: Array, inside: Mask, outside: Mask, steepness: float
    ) -> Self | None:
        """From points (n, d) at which it was open or shut; none if no box parts them."""
        levels, rng = _levels(coordinates, points), np.random.default_rng(len(points))
        least, shut = levels[inside].max(axis=0), levels[outside]
        if not (shut > least).any(axis=1).all():
            return None
        places, most = np.tile(least, (CHAINS, 1)), np.ones((CHAINS, len(least)))
        counts = np.tile((shut > least).sum(axis=1), (CHAINS, 1))  # of faces that shut each out
        chains = np.arange(CHAINS)
        for _ in range(SWEEPS):
            for face in rng.permuted(np.tile(np.arange(len(least)), (CHAINS, 1)), axis=1).T:
                own = shut.T[face]
                counts -= own > places[chains, face, None]
                most[chains, face] = np.where(counts == 0, own, 1.0).min(axis=1)
                places[chains, face] = rng.uniform(least[face], most[chains, face])
                counts += own > places[chains, face, None]
        widths, faces = np.maximum(most - least, 1e-300), []
        for start, own in zip(least, widths.T, strict=True):
            steps = np.unique(np.append(own, 0.0))
            faces.append((start + steps, (1 - steps[:, None] / own).clip(0).mean(axis=1)))
        scores = _scores(_chances(faces, levels))
        # A run that pins a face would, if left out, lie anywhere within the face's doubt.
        is_pin = (levels == least) | (levels == most.min(axis=0)) | (levels == most.max(axis=0))
        is_pin = (is_pin & (most.max(axis=0) < 1)).any(axis=1)
        return cls(
            coordinates=coordinates,
            faces=faces,
            steepness=steepness,
            left_out=np.where(is_pin, scores.clip(-0.5, 0.5), scores),
            log_evidence=float(np.log(widths).sum(axis=1).max()),
        )

    def mean(self, points: Array) -> Array:
        return _scores(_chances(self.faces, _levels(self.coordinates, points)))

    def covariance(self, points: Array) -> Array:
        """Points err together if the same face is the likeliest to shut them out."""
        deciding = _chances(self.faces, _levels(self.coordinates, points)).argmin(axis=0)
        return np.equal.outer(deciding, deciding).astype(float)


def _levels(coordinates: Coordinates, points: Array) -> Array:
    """(n, faces)."""
    z = coordinates(points)[:, : coordinates.active] / FACE_SPREAD
    return min(USUAL_FACES / (2 * coordinates.active), 0.5) * ndtr(np.hstack([z, -z]))


def _chances(faces: list[tuple[Array, Array]], levels: Array) -> Array:
    """(faces, n): that each point is within each face."""
    return np.array([np.interp(own, *face) for face, own in zip(faces, levels.T, strict=True)])


def _scores(chances: Array) -> Array:
    return ndtri(chances.prod(axis=0)).clip(-SETTLED, SETTLED)
