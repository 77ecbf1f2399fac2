"""The curve that the job asked for."""

from collections.abc import Iterator
from dataclasses import astuple
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from pfgp_hpc.core import Array
from pfgp_hpc.report import answers
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import AMBER, RED, SERIES, Chart, label
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.results import Answer
from pfgp_hpc.report.wording import percent

# An axis is logarithmic if its probabilities span more than the first factor, or its values the
# second. The years of a life span less.
_WIDE_SPAN, _WIDE_VALUES = 30, 200


def curve(findings: Findings) -> Iterator[Chart]:
    job = findings.job
    if not (job.curve and findings.summary.curve):
        return
    item, aim, labels = job.curve.item, job.curve.curve.probability, job.curve.curve.labels
    is_named = bool(item.texts or item.options)
    x = np.array(range(len(labels)) if is_named else job.curve.curve.values, dtype=float)
    figure, ((ax,),) = canvas.panels(1, 1, 3.4)
    shown = [aim] if aim else []
    count = len(findings.answers)
    for place, (answer, colour) in enumerate(zip(findings.answers, cycle(SERIES), strict=False)):
        aside = 0.2 * (place - (count - 1) / 2) / count if is_named else 0.0
        shown += _draw(ax, x + aside, answer, colour, is_named)
    if aim:
        ax.axhline(aim, color=AMBER, linestyle=":", linewidth=1, label=f"probability {aim:g}")
    if 0 < _WIDE_SPAN * min(shown) < max(shown):
        canvas.logarithmic(ax.yaxis, min(shown) / 3, min(3 * max(shown), 1.2))
    else:
        ax.set_ylim(bottom=0)
    if is_named:
        ax.set_xlim(-0.5, len(x) - 0.5)
        ax.set_xticks(x, [label(each, width=90 // len(x) + 6) for each in labels])
    elif _is_geometric(np.sort(x)):
        canvas.logarithmic(ax.xaxis, x.min() / 1.3, 1.3 * x.max())
    name = item.name
    if job.curve.curve.column is None and len(findings.conditions) == 1:
        name = f"Threshold on {findings.conditions[0].label}"
    ax.set(
        xlabel=label(name, item.unit, 90), ylabel=label(answers.measure(job).capitalize(), width=26)
    )
    ax.grid(axis="y")
    canvas.legend(figure, [ax])
    lines = " The lines only join the points." if not is_named and len(x) > 1 else ""
    yield Chart("curve", figure, answers.curve_caption(job, answers.measure(job)) + lines)


def _draw(ax: Axes, x: Array, answer: Answer, colour: str, is_named: bool) -> list[float]:
    """One check's points, with its target and its crossing. Returns the heights that it has."""
    job, order, name = answer.job, np.argsort(x), label(answer.name, lines=1)
    estimate, lower, upper = np.array([astuple(answer.points[k].judged) for k in order]).T
    x, is_bound = x[order], estimate == 0
    ax.errorbar(
        x[~is_bound],
        estimate[~is_bound],
        np.maximum([estimate - lower, upper - estimate], 0)[:, ~is_bound],
        fmt="o" if is_named else "o-",
        color=colour,
        linewidth=1,
        markersize=3.5,
        capsize=4,
        label=name or f"estimate and {percent(job.stop.confidence)} interval",
    )
    if is_bound.any():
        ax.plot(x[is_bound], upper[is_bound], "v", color=colour, label="upper bound")
    if answer.target:
        line = ax.axhline(answer.target, color=colour if name else RED, linestyle="--", linewidth=1)
        line.set_label(f"target of {name}" if name else "target")
    if job.curve and (aim := job.curve.curve.probability) and (found := answer.crossing):
        spread = [[found.value - found.lower], [found.upper - found.value]]
        ax.errorbar(found.value, aim, xerr=spread, fmt="D", color=AMBER, ms=4, label="crossing")
    heights = [float(top or end) for top, end in zip(estimate, upper, strict=True)]
    return [*heights, *filter(None, [answer.target])]


def _is_geometric(x: Array) -> bool:
    """Whether rising values span a wide range, more evenly in their logarithms than as they are."""
    if not 0 < _WIDE_VALUES * x[0] < x[-1]:
        return False
    linear, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (x, np.log(x)))
    return bool(logarithmic < linear)
