"""A surrogate on a grid along one or two inputs, ready to be drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.analysis.slices import Slice
from pfgp_hpc.core import Array
from pfgp_hpc.report.figures.inputs import InputAxis
from pfgp_hpc.report.findings import Findings, Stage

_LINE_CELLS = 400
_PLANE_CELLS, _FEWEST_PLANE_CELLS = 2**14, 2**11


@dataclass(frozen=True, kw_only=True, eq=False)
class View:
    """A column of a figure: one stage along one or two inputs."""

    title: str
    stage: Stage
    inputs: tuple[int, ...]
    axes: tuple[InputAxis, ...]
    grids: tuple[Array, ...]  # the middles of the cells
    slice: Slice

    @classmethod
    def of(cls, findings: Findings, stage: Stage, inputs: Sequence[int], title: str = "") -> View:
        cells = _LINE_CELLS
        if len(inputs) == 2 and findings.sample:
            cells = int(findings.sample.affordable(_PLANE_CELLS, _FEWEST_PLANE_CELLS) ** 0.5)
        axes = tuple(InputAxis.of(findings, index) for index in inputs)
        grids = tuple(axis.edges(2 * cells)[1::2] for axis in axes)
        scores = {
            index: axis.marginal.to_score(grid)
            for index, axis, grid in zip(inputs, axes, grids, strict=True)
        }
        return cls(
            title=title,
            stage=stage,
            inputs=tuple(inputs),
            axes=axes,
            grids=grids,
            slice=Slice.of(stage.posterior, findings.space, _anchor(findings), scores),
        )

    def std(self, condition: int) -> Array:
        band = self.slice.band(condition)
        return (band.upper - band.lower) / 2

    @property
    def relative_error(self) -> Array:
        density = self.slice.error_density
        return density / (density.max() or 1.0)


def _anchor(findings: Findings) -> Array:
    """(d,): the point through which every view passes."""
    if (cases := findings.cases) and cases.is_updated:
        return findings.typical_failure
    found = findings.design_points
    return found[0].point if found else np.zeros(findings.space.dimension)
