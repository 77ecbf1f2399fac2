"""Which views of the inputs a campaign gets: that depends on how many it has."""

from collections.abc import Iterator
from itertools import combinations

from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import Chart
from pfgp_hpc.report.figures.inputs import MOST_MARKS, InputAxis, mark_runs
from pfgp_hpc.report.figures.maps import condition_maps, maps
from pfgp_hpc.report.figures.profiles import mark_outputs, output_axis, profiles
from pfgp_hpc.report.figures.view import View
from pfgp_hpc.report.findings import Findings

_PROFILES, _PAIRED = 4, 3
_ERROR_WORDS = (
    "The error density is the chance that the predicted side is wrong, times the inputs' density, "
    "relative to its peak in each panel."
)


def views(findings: Findings) -> Iterator[Chart]:
    if findings.sample is None:
        yield from _simulations(findings)
    elif findings.space.dimension <= 2:
        yield from _iterations(findings)
    else:
        yield from _slices(findings)
        yield from _simulations(findings)


def _iterations(findings: Findings) -> Iterator[Chart]:
    inputs = range(findings.space.dimension)
    columns = [
        View.of(findings, s, inputs, f"Iteration {s.iteration}: {s.finished.sum():,} runs")
        for s in findings.stages
    ]
    words = "The surrogate as the campaign went on, with the simulations that it knew."
    if len(inputs) == 1:
        yield Chart("iterations", profiles(findings, columns), f"{words} {_ERROR_WORDS}")
        return
    yield Chart("iterations", maps(findings, columns), f"{words} {_ERROR_WORDS}")
    if len(findings.conditions) > 1:
        yield Chart(
            "conditions",
            condition_maps(findings, columns[-1]),
            "The latest surrogate of each condition, with that condition's own boundary.",
        )


def _slices(findings: Findings) -> Iterator[Chart]:
    stage, order = findings.latest, findings.order
    which = "the inputs that matter most" if findings.ranking else "the first inputs"
    place = "the most likely failing point" if findings.design_points else "their medians"
    if len(findings.design_points) > 1:
        place += " of region 1"
    held = f"with the others held at {place}"
    columns = [View.of(findings, stage, [index]) for index in order[:_PROFILES]]
    yield Chart(
        "profiles",
        profiles(findings, columns),
        f"The latest surrogate along {which}, one at a time, {held}. {_ERROR_WORDS}",
    )
    columns = [View.of(findings, stage, pair) for pair in combinations(order[:_PAIRED], 2)]
    yield Chart(
        "slices",
        maps(findings, columns),
        f"The latest surrogate along two inputs at a time, {held}.",
    )


def _simulations(findings: Findings) -> Iterator[Chart]:
    finished, dimension = ~findings.evidence.pending, findings.space.dimension
    if not finished.any():
        return
    if dimension == 1:
        figure, axes = canvas.flowing(len(findings.shown_conditions), 2.8)
        for ax, index in zip(axes, findings.shown_conditions, strict=True):
            mark_outputs(ax, findings, index, finished, size=14)
            output_axis(ax, findings, index)
            InputAxis.of(findings, 0).dress(ax.xaxis)
    else:
        pairs = list(combinations(findings.order[:_PAIRED], 2) if dimension > 2 else [(0, 1)])
        figure, axes = canvas.flowing(len(pairs), 2.8 if len(pairs) > 1 else 4.2)
        for ax, pair in zip(axes, pairs, strict=True):
            x, y = findings.values.T[list(pair)]
            mark_runs(ax, findings, x, y, finished, size=18)
            for index, axis in zip(pair, (ax.xaxis, ax.yaxis), strict=True):
                InputAxis.of(findings, index).dress(axis)
            ax.set_box_aspect(0.85)
    canvas.legend(figure, axes)
    caption = "The simulations by outcome"
    if dimension > 2:
        caption += ", seen along two inputs at a time whatever the others were"
    caption += "."
    if finished.sum() > MOST_MARKS:
        caption += " Where there are thousands of a kind, the earliest are shown."
    yield Chart("simulations", figure, caption)
