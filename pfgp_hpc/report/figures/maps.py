"""Views along two inputs, side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from pfgp_hpc.core import Array
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import INK, MUTED, label
from pfgp_hpc.report.figures.inputs import mark_runs
from pfgp_hpc.report.figures.view import View
from pfgp_hpc.report.findings import Findings

# Without their darkest ends, so that marks and lines stand out.
_TWO_SIDED = ListedColormap(colormaps["RdBu_r"](np.linspace(0.18, 0.82, 128)))
_CHANCE = ListedColormap(colormaps["RdBu_r"](np.linspace(0.36, 0.68, 128)))
_STD = ListedColormap(colormaps["Purples"](np.linspace(0, 0.8, 128)))
_ERROR = ListedColormap(np.vstack([np.ones(4), colormaps["YlOrBr"](np.linspace(0.1, 0.8, 127))]))


def maps(findings: Findings, views: list[View]) -> Figure:
    """A column for each view: mean, standard deviation and error density. See also `_chances`."""
    is_system, is_whole = len(findings.conditions) > 1, findings.space.dimension == 2
    figure, axes = _grid(2 if is_system else 3, views, shared=is_whole)
    if is_system:
        _chances(axes[0], views)
    else:
        _means(axes[0], findings, views, 0)
        _stds(axes[1], findings, views, 0)
    errors = [view.relative_error for view in views]
    _paint(axes[-1], views, errors, "Error density", norm=Normalize(0, 1), cmap=_ERROR)
    for view, column in zip(views, axes.T, strict=True):
        column[0].set_title(view.title)
        for ax in column[:-1]:
            _boundary(ax, view, view.slice.limit_state)
        _shade_crashes(column[0], view)
        if is_whole:
            x, y = findings.values.T
            mark_runs(column[0], findings, x, y, view.stage.finished, size=9)
            if (next_ := view.stage.proposed).any():
                column[-1].scatter(
                    x[next_], y[next_], 22, INK, marker="+", lw=0.8, label="run next"
                )
        _mark_design_points(column[0], findings, view)
    canvas.legend(figure, list(axes.flat))
    return figure


def condition_maps(findings: Findings, view: View) -> Figure:
    """The mean and the standard deviation of each condition, in pairs."""
    shown = findings.shown_conditions
    rows = (len(shown) + 1) // 2
    figure, axes = canvas.panels(rows, 4, 0.8 + 2.2 * rows, sharex=True, sharey=True)
    for pair, index in zip(axes.reshape(-1, 2), shown, strict=False):
        _means(pair[:1], findings, [view], index, location="top")
        _stds(pair[1:], findings, [view], index, location="top")
        for ax in pair:
            _boundary(ax, view, view.slice.means[index])
            _dress(ax, view, shared=True)
    for spare in axes.flat[2 * len(shown) :]:
        spare.remove()
    canvas.legend(figure, figure.axes)
    return figure


def _grid(rows: int, views: list[View], *, shared: bool) -> tuple[Figure, Any]:
    side = min(7.4 / len(views), 2.3)
    sharing = {"sharex": "col", "sharey": True if shared else "col"}
    figure, axes = canvas.panels(rows, len(views), 0.9 + rows * side, **sharing)
    if len(views) < 3:
        figure.set_figwidth(6.0 + len(views))
    for view, column in zip(views, axes.T, strict=True):
        for ax in column:
            _dress(ax, view, shared=shared)
    return figure, axes


def _dress(ax: Axes, view: View, *, shared: bool) -> None:
    place = ax.get_subplotspec()
    view.axes[0].dress(ax.xaxis, labelled=bool(place and place.is_last_row()), width=22)
    view.axes[1].dress(
        ax.yaxis, labelled=not shared or bool(place and place.is_first_col()), width=22
    )
    ax.spines[:].set_visible(True)


def _means(
    axes: Sequence[Axes], findings: Findings, views: list[View], index: int, **bar: Any
) -> None:
    """Red on the failing side of the threshold, and blue on the safe side."""
    condition = findings.conditions[index]
    fields = [findings.outputs(index, view.slice.band(index).centre) for view in views]
    known = fields[-1] if findings.space.dimension == 2 else fields  # Early guesses can be wild.
    low, high = np.quantile(known, [0.005, 0.995]) - condition.threshold
    least = max(high - low, abs(low), abs(high), 1e-9 * abs(condition.threshold), 1e-300) / 50
    low, high = condition.threshold + min(low, -least), condition.threshold + max(high, least)
    norm = TwoSlopeNorm(condition.threshold, low, high)
    colours = _TWO_SIDED if condition.sign > 0 else _TWO_SIDED.reversed()
    name = label(f"Mean of {condition.label}", condition.unit, 24)
    colourbar = _paint(axes, views, fields, name, bar, norm=norm, cmap=colours)
    colourbar.ax.set(**{f"{canvas.letter(colourbar.long_axis)}scale": "linear"})
    colourbar.locator = MaxNLocator(5, steps=[1, 2, 5, 10])


def _stds(
    axes: Sequence[Axes], findings: Findings, views: list[View], index: int, **bar: Any
) -> None:
    fields = [np.maximum(view.std(index), 1e-300) for view in views]
    low, high = np.quantile(fields, [0.01, 0.995])
    low = min(max(low, high / 1e4), high / 10)
    name = label("Standard deviation", findings.conditions[index].unit, 24)
    colourbar = _paint(axes, views, fields, name, bar, norm=LogNorm(low, high), cmap=_STD)
    steps = (1, 3) if high < 200 * low else (1,)
    colourbar.locator = LogLocator(subs=steps, numticks=5)
    colourbar.formatter = FuncFormatter(canvas.power)
    colourbar.minorlocator = NullLocator()


def _chances(axes: Sequence[Axes], views: list[View]) -> None:
    """A system has no one mean: this stands for all its conditions' means and variances."""
    fields = [view.slice.chance for view in views]
    _paint(axes, views, fields, "Chance of failure", norm=Normalize(0, 1), cmap=_CHANCE)


def _paint(
    axes: Sequence[Axes],
    views: list[View],
    fields: list[Array],
    name: str,
    bar: dict[str, Any] | None = None,
    **colours: Any,
) -> Any:
    """One field on each of `axes`. Returns the colour bar that they share."""
    for ax, view, field in zip(axes, views, fields, strict=True):
        edges = (axis.edges(len(grid)) for axis, grid in zip(view.axes, view.grids, strict=True))
        mesh = ax.pcolormesh(*edges, field.T, rasterized=True, **colours)
    colourbar = ax.figure.colorbar(
        mesh, ax=list(axes), label=name, aspect=14, pad=0.015, **bar or {}
    )
    colourbar.outline.set_linewidth(0.4)
    return colourbar


def _boundary(ax: Axes, view: View, level: Array) -> None:
    if level.min() < 0 < level.max():
        ax.contour(*view.grids, level.T, [0], colors=INK, linewidths=0.9)
        ax.plot([], [], color=INK, linewidth=0.9, label="predicted boundary")


def _shade_crashes(ax: Axes, view: View) -> None:
    level = view.slice.crashes
    if level is not None and level.max() > 0:
        ax.contourf(*view.grids, level.T, [0, np.inf], colors=MUTED, alpha=0.5)
        ax.fill([], [], color=MUTED, alpha=0.5, linewidth=0, label="crashes expected")


def _mark_design_points(ax: Axes, findings: Findings, view: View) -> None:
    """Those that lie in the view: all in two dimensions, and otherwise the first."""
    found = findings.design_points[: None if findings.space.dimension == 2 else 1]
    if found and view.stage is findings.latest:
        points = np.array([each.point for each in found])
        x, y = findings.space.quantiles(findings.space.marginal_scores(points)).T[list(view.inputs)]
        ax.scatter(
            x, y, 80, "#ffd84d", marker="*", ec=INK, lw=0.6, zorder=4, label="most likely failure"
        )
