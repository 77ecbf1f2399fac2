"""The linear shallow-water equations on a staggered grid of square cells, leapfrog in time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRAVITY = 9.81  # m/s²
SHALLOWEST_SEA_M = 10
CFL_SHARE = 0.9


class Ocean:
    """A basin whose coasts reflect and whose outer edges let waves out.

    Fields are held flat and in single precision, so that a step is a few contiguous passes over
    arrays that stay in the cache. Rounding changes a wave's height by micrometres.
    """

    def __init__(self, depth_m: Array, cell_m: float) -> None:
        """`depth_m` is (rows, columns) and negative on land."""
        self.cell_m = cell_m
        self.wet = depth_m >= SHALLOWEST_SEA_M
        speed = np.sqrt(GRAVITY * np.where(self.wet, depth_m, 0))
        self.step_s = float(CFL_SHARE * cell_m / (np.sqrt(2) * speed.max()))
        courant = speed * self.step_s / cell_m

        # For each axis: the stride to the next cell, and the squared Courant number of the face
        # between the two. It is zero at a coast, and where the flat array wraps to the next row.
        self._faces = []
        for stride, axis in ((1, 1), (depth_m.shape[1], 0)):
            here = np.moveaxis(courant**2, axis, 0)
            face = np.zeros_like(here)
            face[:-1] = np.where(here[:-1] * here[1:] > 0, (here[:-1] + here[1:]) / 2, 0)
            self._faces.append((stride, _flat(np.moveaxis(face, 0, axis))[:-stride]))

        # Sommerfeld's condition: an outer face carries the flux speed * height out of its cell.
        outer_faces = np.zeros_like(courant)
        outer_faces[[0, -1], :] += 1
        outer_faces[:, [0, -1]] += 1
        self._retained = _flat(1 - outer_faces * courant)

    def evolve(self, surface_m: Array) -> Iterator[NDArray[np.float32]]:
        """The flat surface at times 0, step_s, 2 step_s, ..., from rest. One array is reused."""
        height = _flat(np.where(self.wet, surface_m, 0))
        axes = []
        for stride, stiffness in self._faces:
            behind, ahead = height[:-stride], height[stride:]
            # The height that crosses each face in a step. Starting it half a step early centres
            # the leapfrog on a sea at rest.
            flux = stiffness * (ahead - behind) / 2
            axes.append((behind, ahead, stiffness, flux, np.empty_like(flux)))
        while True:
            yield height
            for behind, ahead, stiffness, flux, push in axes:
                np.subtract(behind, ahead, out=push)
                push *= stiffness
                flux += push
            height *= self._retained
            for behind, ahead, _, flux, _ in axes:
                behind -= flux
                ahead += flux

    def record(self, surface_m: Array, gauges_m: Array, duration_s: float) -> Array:
        """(steps, k): the height at k gauges, given as (x, y) from the grid's first corner."""
        corner, share = np.divmod(gauges_m / self.cell_m - 0.5, 1)
        around = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
        cells = (corner[:, None].astype(int) + around) @ np.array([1, self.wet.shape[1]])
        bilinear = np.where(around, share[:, None], 1 - share[:, None]).prod(axis=2)
        steps = range(int(duration_s / self.step_s) + 1)
        heights = [height[cells] for _, height in zip(steps, self.evolve(surface_m), strict=False)]
        return (np.array(heights) * bilinear).sum(axis=2)


def _flat(field: Array) -> NDArray[np.float32]:
    return field.astype(np.float32).ravel()
