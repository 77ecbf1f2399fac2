"""Means and variances at many points, tile by tile, on all cores or on another device."""

from collections.abc import Iterable
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np
import torch

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.numerics.parallel import cores, parallel_map
from pfgp_hpc.surrogates.gp.kernels import KERNELS
from pfgp_hpc.surrogates.gp.prior import Prior

# BLAS rounds the ragged edge of a matrix in its own way. Tiles of nodes are padded to these shapes,
# which have no such edge, so a node's digits do not depend on which nodes are worked with it.
TILE_POINTS, DEVICE_TILE_POINTS, TILE_DATA_MULTIPLE = 768, 2**13, 16
# Each thread gets so many tasks, so that they are shared out evenly.
TASKS_PER_THREAD = 2


class Predictor:
    """A `Posterior`'s arrays, laid out for matrix products. No n x m matrix is ever formed.

    A tile has a column for each of its points: the trend's p features, and below them the kernel's
    correlations with the n data. The mean and W k(X, x) are both linear in that column.
    """

    def __init__(
        self,
        prior: Prior,
        x: Array,
        whitener: Array,
        trend: Array,
        residuals: Array,
        *,
        device: str,
        precision: str,
    ) -> None:
        self._prior, self._kernel = prior, KERNELS[prior.kernel]
        self._whitener, self._trend = whitener, trend
        # The same code runs on both. On some processors NumPy's BLAS is much the faster.
        self._is_on_cpu = device == "cpu"
        self._xp: ModuleType = np if self._is_on_cpu else torch
        self._device, self._precision = device, precision
        x, rest, _ = prior.split(x)
        self._rest = self._send(_padded(rest, TILE_DATA_MULTIPLE))
        scaled = x / np.array(prior.lengths)
        # Times the columns (y, |y|^2, 1), these rows give the kernel's argument.
        rows = np.column_stack([-2 * scaled, np.ones(len(x)), (scaled**2).sum(axis=1)])
        self._rows = self._send(_padded(self._kernel.factor * rows, TILE_DATA_MULTIPLE))
        weights = _padded(prior.variance * (residuals @ whitener), TILE_DATA_MULTIPLE)
        self._weights = self._send(np.concatenate([residuals @ trend, weights]))

    def refine(self, x: Array, moments: Array, edges: Iterable[int]) -> None:
        """Update the means and variances (2, m) at x (m, d), in place.

        The means get all the data, in O(n) each. The variances, which cost O(n^2), get the rows of
        the whitener from the first of `edges` to the last, band by band.
        """
        tile = TILE_POINTS if self._is_on_cpu else DEVICE_TILE_POINTS
        if self._precision == "float32":
            tile *= 2
        tiles = 2 * tuning.TASK_ENTRIES // (TILE_POINTS * len(self._weights))
        tiles = min(tiles, len(x) // (tile * TASKS_PER_THREAD * cores()))
        task = tile * max(tiles, 1)
        bands = [self._band(top, end) for top, end in pairwise(edges)]

        def work(first: int) -> None:
            part = slice(first, first + task)
            found = self._work(_padded(x[part], tile), _padded(moments[1, part], tile), tile, bands)
            moments[:, part] = found[:, : len(x) - first]

        parallel_map(work, range(0, len(x), task))

    def _send(self, values: Array) -> Any:
        converted = np.ascontiguousarray(values, dtype=self._precision)
        return converted if self._is_on_cpu else torch.as_tensor(converted, device=self._device)

    def _band(self, top: int, end: int) -> Any:
        """(end - top, p + end): times the head of a tile, it gives those rows of W k(X, x)."""
        kernel_part = self._prior.variance * self._whitener[top:end, :end]
        return self._send(np.hstack([self._trend[top:end], kernel_part]))

    def _work(self, x: Array, earlier: Array, size: int, bands: list[Any]) -> Array:
        xp, features = self._xp, self._send(self._prior.features(x).T)
        x, rest, _ = self._prior.split(x)
        scaled = x.T.copy() / np.array(self._prior.lengths)[:, None]
        columns = self._send(np.vstack([scaled, (scaled**2).sum(axis=0), np.ones(len(x))]))
        found = xp.asarray(
            np.array([np.full(len(x), self._prior.mean), earlier]), device=self._device
        )
        tile = self._send(np.empty((len(self._weights), size), self._precision))
        head, body = tile[: len(features)], tile[len(features) :]
        correlations = torch.as_tensor(body)
        for offset in range(0, len(x), size):
            part = slice(offset, offset + size)
            head[:] = features[:, part]
            xp.matmul(self._rows, columns[:, part], out=body)
            self._kernel.formula(correlations)
            if self._prior.rest:
                products = self._rest @ self._send(rest[part]).T
                body += self._prior.rest_covariance(products) / self._prior.variance
            found[0, part] += self._weights @ tile
            for band in bands:
                v = band @ tile[: band.shape[1]]
                found[1, part] -= xp.einsum("ij,ij->j", v, v)
        return found if self._is_on_cpu else found.cpu().numpy()


def _padded(rows: Array, multiple: int) -> Array:
    return np.concatenate([rows, np.zeros((-len(rows) % multiple, *rows.shape[1:]))])
