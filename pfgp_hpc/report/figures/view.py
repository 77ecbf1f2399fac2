"""A surrogate on a grid along one or two inputs, ready to be drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pfgp_hpc.method.protocol import Array
from pfgp_hpc.report.figures.inputs import InputAxis
from pfgp_hpc.report.findings import Findings, Stage

if TYPE_CHECKING:
    from pfgp_hpc.method.insight import Cut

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
    cut: Cut

    @classmethod
    def of(cls, findings: Findings, stage: Stage, inputs: Sequence[int], title: str = "") -> View:
        from pfgp_hpc.method.insight import Cut  # loads torch

        cells = _LINE_CELLS
        if len(inputs) == 2 and findings.insight:
            cells = int(findings.insight.affordable(_PLANE_CELLS, _FEWEST_PLANE_CELLS) ** 0.5)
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
            cut=Cut.of(stage.belief, findings.space, _anchor(findings), scores),
        )

    def deviation(self, condition: int) -> Array:
        margin = self.cut.margin(condition)
        return (margin.upper - margin.lower) / 2

    @property
    def relative_error(self) -> Array:
        density = self.cut.error_density
        return density / (density.max() or 1.0)


def _anchor(findings: Findings) -> Array:
    """(d,): the point through which every view passes."""
    found = findings.design_points
    return found[0].point if found else np.zeros(findings.space.dimension)
