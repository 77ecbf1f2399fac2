"""What the inputs are like: dependent pairs, random fields, and the change by observations."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from pfgp_hpc.core import Array, RandomField
from pfgp_hpc.report.draws import draws, flattened
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import BAND, BLUE, RED, SERIES, VIOLET, Chart, label
from pfgp_hpc.report.figures.inputs import InputAxis
from pfgp_hpc.report.findings import Findings

_PAIRS, _FIELDS, _REALISATIONS, _UPDATED = 6, 3, 3, 12
_DRAWS, _CELLS = 3000, 40
_BAND = 0.05, 0.95


def dependence(findings: Findings) -> Iterator[Chart]:
    if not (pairs := findings.space.dependent_pairs):
        return
    values = draws(findings.space, _DRAWS)
    figure, axes = canvas.flowing(min(len(pairs), _PAIRS), 2.8)
    for ax, (first, second) in zip(axes, pairs, strict=False):
        ax.scatter(
            values[:, first], values[:, second], 3, BLUE, alpha=0.4, linewidths=0, rasterized=True
        )
        InputAxis.of(findings, first).dress(ax.xaxis)
        InputAxis.of(findings, second).dress(ax.yaxis)
    caption = f"{_DRAWS:,} draws of the inputs that depend on each other. They are no simulations."
    if len(pairs) > _PAIRS:
        caption += f" These are the first {_PAIRS} of {len(pairs):,} pairs."
    yield Chart("dependence", figure, caption)


def fields(findings: Findings) -> Iterator[Chart]:
    space = findings.space
    for number, field in enumerate(space.fields[:_FIELDS], start=1):
        values, item = (
            draws(space, _REALISATIONS)[:, field.columns],
            findings.inputs[field.columns[0]],
        )
        caption = f"{_REALISATIONS} draws of the field {field.name}"
        caption += ", before the observations." if findings.job.observed else "."
        name, points = label(field.name, item.unit), flattened(field.points)
        if points.shape[1] == 1:
            figure, ((ax,),) = canvas.panels(1, 1, 2.6)
            _along_a_line(ax, findings, field, values)
            ax.set(xlabel="Position", ylabel=name)
            canvas.legend(figure, [ax])
        else:
            figure, axes = canvas.flowing(_REALISATIONS, 2.4, sharex=True, sharey=True)
            size, limits = min(6000 / len(points), 80), {"vmin": values.min(), "vmax": values.max()}
            for ax, own in zip(axes, values, strict=True):
                marks = ax.scatter(
                    points[:, 0], points[:, 1], size, own, marker="s", linewidths=0, **limits
                )
            figure.colorbar(marks, ax=axes, label=name)
            caption += " Its points are seen along the axis in which they spread least."
        yield Chart(f"field-{number}", figure, caption)


def _along_a_line(ax: Axes, findings: Findings, field: RandomField, values: Array) -> None:
    order = np.argsort(x := flattened(field.points)[:, 0], kind="stable")
    marginal, cases = findings.space.marginals[field.columns[0]], findings.cases
    ax.fill_between(x[order], *marginal.to_value(ndtri(_BAND)), color=BAND, label="5% to 95%")
    for own, colour in zip(values, SERIES, strict=False):
        ax.plot(x[order], own[order], color=colour, linewidth=0.9)
    if cases and cases.is_updated:
        scores = findings.space.marginal_scores(cases.points)[:, field.columns]
        ends = np.quantile(scores, _BAND, axis=0, weights=cases.weights, method="inverted_cdf")
        low, high = (marginal.to_value(each[order]) for each in ends)
        ax.fill_between(
            x[order], low, high, color=VIOLET, alpha=0.3, label="after the observations"
        )
    for found in findings.design_points[:1]:
        inputs = findings.space.to_physical(found.point[None])[0, findings.space.random]
        ax.plot(x[order], inputs[field.columns][order], color=RED, label="most likely to fail")


def updated(findings: Findings) -> Iterator[Chart]:
    if not ((cases := findings.cases) and cases.is_updated):
        return
    scores = findings.space.marginal_scores(cases.points)
    mean = cases.weights @ scores
    moves = mean**2 + (np.sqrt(cases.weights @ (scores - mean) ** 2) - 1) ** 2
    shown = np.sort(np.argsort(-moves, kind="stable")[:_UPDATED]).tolist()
    figure, axes = canvas.flowing(len(shown), 1.9)
    for ax, index in zip(axes, shown, strict=True):
        axis = InputAxis.of(findings, index)
        edges, before, after = axis.shares(_CELLS, scores[:, index], cases.weights)
        ax.stairs(before, edges, fill=True, color=BAND, label="before the observations")
        ax.stairs(after, edges, color=VIOLET, linewidth=1.4, label="after them")
        axis.dress_histogram(ax)
    canvas.legend(figure, axes)
    caption = "What the observations tell of each input. Two humps are two explanations of them."
    if len(shown) < len(moves):
        caption += f" Of {len(moves):,} random inputs, these {len(shown)} have changed most."
    yield Chart("updated-inputs", figure, caption)
