"""Views along one input, side by side."""

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pfgp_hpc.core import Mask
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import AMBER, BAND, BLUE, INK, MUTED, RED, VIOLET, label
from pfgp_hpc.report.figures.inputs import mark_runs
from pfgp_hpc.report.figures.view import View
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.wording import percent


def profiles(findings: Findings, views: list[View]) -> Figure:
    """A column for each view: each condition's mean and spread, and the error density."""
    shown, confidence = findings.shown_conditions, findings.options.confidence
    # A system's standard deviations are left to its bands, or its figure would not fit on a page.
    heights = [1.9, 0.9, 0.9] if len(shown) == 1 else [1.3] * len(shown) + [0.9]
    figure, axes = canvas.panels(
        len(heights),
        len(views),
        sum(heights) + 1.0,
        height_ratios=heights,
        sharex="col",
        sharey="row",
    )
    stds = NormalDist().inv_cdf((1 + confidence) / 2)
    is_whole = findings.space.dimension == 1  # Otherwise no run lies on the line.
    for view, column in zip(views, axes.T, strict=True):
        x = view.grids[0]
        for ax, index in zip(column, shown, strict=False):
            band = view.slice.band(index, stds)
            ends = (findings.outputs(index, end) for end in (band.lower, band.upper))
            ax.plot(x, findings.outputs(index, band.centre), color=BLUE, label="mean")
            ax.fill_between(x, *ends, color=BAND, linewidth=0, label=f"{percent(confidence)} range")
            _shade_regions(ax, view)
            if is_whole:
                mark_outputs(ax, findings, index, view.stage.finished, size=16)
            output_axis(ax, findings, index, width=20)
        if len(shown) == 1:
            column[1].plot(x, view.std(0), color=VIOLET, linewidth=1.2)
        column[-1].fill_between(x, view.relative_error, color=AMBER, linewidth=0.6)
        if is_whole and (proposed := view.stage.proposed).any():
            top = np.full(proposed.sum(), 1.1)
            column[-1].scatter(
                findings.values[proposed], top, 12, INK, marker="v", label="run next"
            )
        column[0].set_title(view.title)
        view.axes[0].dress(column[-1].xaxis)
    if len(shown) == 1:
        axes[1, 0].set(ylabel=label("Std", findings.conditions[0].unit, 12), ylim=(0, None))
    axes[-1, 0].set(ylabel="Error\ndensity", ylim=(0, 1.2), yticks=(0, 1))
    for ax in axes[:, 1:].flat:
        ax.set_ylabel("")
    figure.align_ylabels(axes[:, 0])
    canvas.legend(figure, list(axes.flat))
    return figure


def mark_outputs(ax: Axes, findings: Findings, condition: int, shown: Mask, size: float) -> None:
    """The runs of a campaign with one input. Those without an answer go on the threshold."""
    outputs = findings.outputs(
        condition, np.nan_to_num(findings.evidence.limit_states[:, condition])
    )
    mark_runs(ax, findings, findings.values[:, 0], outputs, shown, size)


def output_axis(ax: Axes, findings: Findings, index: int, width: int = 30) -> None:
    condition = findings.conditions[index]
    ax.axhline(condition.threshold, color=RED, linewidth=0.8, linestyle="--", label="threshold")
    ax.set_ylabel(label(condition.label, condition.unit, width))


def _shade_regions(ax: Axes, view: View) -> None:
    regions = [("predicted failure", view.slice.limit_state, RED)]
    if view.slice.crashes is not None:
        regions.append(("crashes expected", view.slice.crashes, MUTED))
    for name, level, colour in regions:
        if (level >= 0).any():
            along = ax.get_xaxis_transform()
            shade = ax.fill_between(view.grids[0], 0, 1, where=level >= 0, transform=along, lw=0)
            shade.set(color=colour, alpha=0.12, label=name)
