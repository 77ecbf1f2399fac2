"""The cheapest design: where it lies, what other targets would cost, and how it was found."""

from collections.abc import Iterator, Sequence
from itertools import combinations, cycle, islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator

from pfgp_hpc.core import Array
from pfgp_hpc.optimisation import alternatives
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import BAND, BLUE, INK, MUTED, RED, RULE, SERIES, Chart, label
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.other_designs import OtherDesigns
from pfgp_hpc.report.wording import percent

_MEETS, _DOUBTFUL = "#cfe6da", "#f6e7c1"
_MOST_PANELS, _LINE_CELLS = 3, 33
# A figure takes about so many designs times conditions, and each side of a panel so many cells.
_WORK, _CELLS = 2500, (11, 29)


def region(findings: Findings) -> Iterator[Chart]:
    if not (others := findings.other_designs):
        return
    if len(others.variables.names) == 1:
        yield _along_one(others)
        return
    own, design = others.variables, np.array(others.choice.values)
    is_at_bound = (design == own.lower) | (design == own.upper)
    order = np.argsort(is_at_bound, kind="stable").tolist()
    pairs = [sorted(each) for each in islice(combinations(order[:3], 2), _MOST_PANELS)]
    cells = int(np.clip((_WORK / len(pairs) / len(findings.conditions)) ** 0.5, *_CELLS))
    figure, axes = canvas.flowing(len(pairs), 3.9 if len(pairs) == 1 else 2.9)
    for ax, pair in zip(axes, pairs, strict=True):
        _draw_plane(ax, others, pair, cells)
    canvas.legend(figure, axes)
    rest = " The other variables are at the chosen design's values." if len(design) > 2 else ""
    rest += (
        " A catalogue's sizes are drawn as if any between could be had." if own.catalogues else ""
    )
    caption = (
        "Any designs that meet every target, by the surrogate, with lines of equal cost. Each "
        f"coloured line is where one target is just met.{rest} Far from the chosen design, the "
        "picture is rough."
    )
    yield Chart("feasible-region", figure, caption)


def _draw_plane(ax: Axes, others: OtherDesigns, pair: Sequence[int], cells: int) -> None:
    own, design = others.variables, np.array(others.choice.values)

    def grid(count: int) -> tuple[Array, Array, Array]:
        x, y = np.meshgrid(*(np.linspace(own.lower[j], own.upper[j], count) for j in pair))
        designs = np.tile(design, (x.size, 1))
        designs[:, pair] = np.column_stack([x.ravel(), y.ravel()])
        return x, y, designs

    x, y, designs = grid(cells)
    anchors = np.vstack([design, grid(4)[2][[1, 7, 8, 14]]])
    best, worst = alternatives.margins_over(others.search, designs, anchors).reshape(
        2, -1, *x.shape
    )
    for margins, colour, name in ((best, _DOUBTFUL, "in doubt"), (worst, _MEETS, "meets")):
        ax.contourf(x, y, margins.max(axis=0), [-1e300, 0], colors=colour)
        ax.fill([], [], color=colour, label=name)
    for name, margins, colour in zip(others.names, best + worst, cycle(SERIES), strict=False):
        if margins.min() < 0 < margins.max():
            ax.contour(x, y, margins, [0], colors=colour, linewidths=1.2)
            ax.plot([], [], color=colour, label=label(name, lines=1))

    x, y, designs = grid(8 * cells)
    slack = own.slack(designs).min(axis=1, initial=1).reshape(x.shape)
    costs = np.where(slack >= 0, own.cost(designs).reshape(x.shape), np.nan)
    if np.isfinite(costs).any() and np.nanmin(costs) < np.nanmax(costs):
        lines = ax.contour(x, y, costs, 6, colors=MUTED, linewidths=0.4)
        ax.clabel(lines, fontsize=7, fmt="%.4g")
    if slack.min() < 0:
        ax.contourf(x, y, slack, [-1e300, 0], colors=RULE, alpha=0.85, zorder=2.1)
        ax.fill([], [], color=RULE, label="breaks a constraint")
    ax.plot(*design[pair], "*", color=RED, ms=11, clip_on=False, zorder=4, label=_name(others))
    ax.set(xlabel=label(own.names[pair[0]]), ylabel=label(own.names[pair[1]]))
    for axis, j in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        if j in own.catalogues:
            axis.set_major_locator(FixedLocator(own.catalogues[j].tolist(), nbins=8))


def _name(others: OtherDesigns) -> str:
    return "safest design" if others.choice.least_cost is None else "chosen design"


def _along_one(others: OtherDesigns) -> Chart:
    own, (name,) = others.variables, others.variables.names
    x = np.union1d(np.linspace(own.lower[0], own.upper[0], _LINE_CELLS), others.choice.values)
    found = [others.probabilities({name: float(each)}) for each in x]
    figure, ((ax,),) = canvas.panels(1, 1, 3.2)
    targets = [each.target for each in others.search.limits]
    floor = min(targets) / 1e3
    for check, target, colour in zip(others.names, targets, cycle(SERIES), strict=False):
        middle, low, high = np.array([[*vars(each[check]).values()] for each in found]).T.clip(
            floor / 2
        )
        ax.plot(x, middle, color=colour, label=label(check, lines=1))
        ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.axhline(target, color=colour, linestyle="--", linewidth=1)
    ax.axvline(others.choice.values[0], color=RED, linewidth=1, label=_name(others))
    canvas.logarithmic(ax.yaxis, floor, 1.2)
    ax.set(xlabel=label(name, width=90), ylabel="Probability of failure")
    canvas.legend(figure, [ax])
    caption = "The probability in each design, by the surrogate. A dashed line is a target."
    return Chart("feasible-region", figure, caption)


def trade_off(findings: Findings) -> Iterator[Chart]:
    others = findings.other_designs
    if not (
        others and (rows := [each for each in others.trade_off if each.least_cost is not None])
    ):
        return
    targets = {each.target for each in others.search.limits}
    unit = min(targets) if len(targets) == 1 else 1
    x, cost, least, sure = np.array(
        [(unit * each.factor, each.cost, each.least_cost, each.sure_cost) for each in rows], float
    ).T
    figure, ((ax,),) = canvas.panels(1, 1, 3.0)
    ax.plot(x, cost, "o-", color=BLUE, markersize=3.5, label="expected")
    ax.plot(x, sure, "v", color=MUTED, markersize=4, label="sure to meet it")
    ax.plot(x, least, "^", color=MUTED, markersize=4, label="lower bound")
    ax.vlines(x, least, np.fmax(np.fmax(sure, cost), least), BAND, linewidth=5, zorder=1)
    if others.choice.least_cost is not None:
        ax.plot(unit, others.choice.cost, "*", color=RED, markersize=11, label="chosen design")
    canvas.logarithmic(ax.xaxis, x.min() / 2, 2 * x.max())
    ax.set(xlabel="Target" if len(targets) == 1 else "Factor on every target", ylabel="Cost")
    ax.grid(axis="y")
    canvas.legend(figure, [ax])
    yield Chart("trade-off", figure, "The least cost for other targets. The line only joins them.")


def costs(findings: Findings) -> Iterator[Chart]:
    rows = [row for row in findings.history if row.assessment.design]
    choices = [own for row in rows if (own := row.assessment.design)]
    if not (findings.job.designs and choices and choices[-1].least_cost is not None):
        return
    runs = [row.evaluations for row in rows]
    cost, least = np.array([(each.cost, each.least_cost) for each in choices], float).T
    figure, ((left, right),) = canvas.panels(1, 2, 3.0, width_ratios=(3, 2), sharex=True)
    left.plot(runs, cost, "o-", color=BLUE, markersize=3, label="the best design so far")
    left.plot(runs, least, "o-", color=INK, markersize=3, linewidth=1, label="lower bound")
    left.fill_between(runs, least, cost, color=BAND, linewidth=0)
    left.set(xlabel="Simulations", ylabel="Cost")
    left.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    tolerance = findings.job.designs.cost_tol
    gaps = ((cost - least) / np.fmax(np.abs(cost), 1e-300)).clip(tolerance / 20)
    right.plot(runs, gaps, "o-", color=BLUE, markersize=3)
    right.axhline(tolerance, color=canvas.AMBER, linestyle="--", label="tolerance")
    canvas.logarithmic(right.yaxis, tolerance / 25, 2 * max(np.nanmax(gaps), tolerance))
    right.set(xlabel="Simulations", ylabel="Gap, over the cost")
    for ax in (left, right):
        ax.grid(axis="y")
    canvas.legend(figure, [left, right])
    caption = (
        "The cost of the best design and the lower bound on the least cost after each iteration "
        f"(left), and their gap against the tolerance of {percent(tolerance)} (right). The last "
        "simulations test the design."
    )
    yield Chart("costs", figure, caption)
