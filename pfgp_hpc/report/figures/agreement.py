"""How well each cheaper level follows the full model."""

from collections.abc import Iterator

import numpy as np

from pfgp_hpc.report.cheaper import paired_limit_states
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import BLUE, INK, RED, Chart, label
from pfgp_hpc.report.findings import Findings

_COLUMNS = 3
# In medians of the distance from the threshold. A sentinel would leave nothing else to be seen.
_FARTHEST = 1e4


def agreement(findings: Findings) -> Iterator[Chart]:
    pairs = {
        level: paired_limit_states(findings.record, level) for level in findings.record.cheaper
    }
    if not (pairs := {level: each for level, each in pairs.items() if len(each[0])}):
        return
    columns, rows = min(len(pairs), _COLUMNS), -(-len(pairs) // _COLUMNS)
    for index in findings.shown_conditions:
        condition = findings.conditions[index]
        figure, grid = canvas.panels(rows, columns, 0.4 + 2.8 * rows)
        axes = [ax for row in grid for ax in row]
        for ax, (level, pair) in zip(axes, pairs.items(), strict=False):
            g = np.array([each[:, index] for each in pair])
            g = g[:, np.abs(g).max(axis=0) / _FARTHEST <= np.median(np.abs(g).max(axis=0))]
            ax.plot(*findings.outputs(index, g), "o", color=BLUE, ms=4, label="a point")
            corner = condition.threshold, condition.threshold
            ax.axline(corner, slope=1, color=INK, linewidth=0.8, label="equal")
            for line in (ax.axhline, ax.axvline):
                line(corner[0], color=RED, linewidth=0.8, linestyle="--", label="threshold")
            ax.set_xlabel(f"Cheaper level {level}")
        for row in grid:
            row[0].set_ylabel(label(f"Full model: {condition.label}", condition.unit, 30))
        for ax in axes[len(pairs) :]:
            ax.set_axis_off()
        canvas.legend(figure, axes[:1])
        yield Chart(
            f"levels-{index + 1}",
            figure,
            "The output of each cheaper level against the full model's, where both have run. A "
            "level need not be equal to be of use: it is enough that the difference is smooth.",
        )
