"""The curve that the job asked for."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from pfgp_hpc.report import answers
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import AMBER, BLUE, RED, Chart, label
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.wording import percent

# An axis is logarithmic if its positive values span more than this factor.
_WIDE_SPAN = 30


def curve(findings: Findings) -> Iterator[Chart]:
    job, summary = findings.job, findings.summary
    if not (job.curve and summary.curve):
        return
    item, aim, points = job.curve.item, job.curve.curve.probability, summary.curve
    if not item.texts:
        points = sorted(points, key=lambda each: each.value)
    x = np.arange(len(points)) if item.texts else np.array([each.value for each in points])
    estimate, lower, upper = np.array([[p.estimate, p.lower, p.upper] for p in points]).T
    is_bound = estimate == 0
    figure, ((ax,),) = canvas.panels(1, 1, 3.4)
    ax.errorbar(
        x[~is_bound],
        estimate[~is_bound],
        np.maximum([estimate - lower, upper - estimate], 0)[:, ~is_bound],
        fmt="o" if item.texts else "o-",
        color=BLUE,
        linewidth=1,
        markersize=3.5,
        capsize=4,
        label=f"estimate and {percent(summary.confidence)} interval",
    )
    if is_bound.any():
        ax.plot(x[is_bound], upper[is_bound], "v", color=BLUE, label="upper bound")
    _mark_aims(ax, findings, aim)
    heights = np.where(is_bound, upper, estimate)
    shown: list[float] = [
        *map(float, heights),
        *filter(None, (job.target, aim)),
    ]
    if 0 < _WIDE_SPAN * min(shown) < max(shown):
        canvas.logarithmic(ax.yaxis, min(shown) / 3, min(3 * max(shown), 1.2))
    else:
        ax.set_ylim(bottom=0)
    if item.texts:
        ax.set_xticks(x, [label(str(each.value), width=90 // len(x) + 6) for each in points])
    elif 0 < _WIDE_SPAN * x[0] < x[-1]:
        canvas.logarithmic(ax.xaxis, x[0] / 1.3, 1.3 * x[-1])
    name = item.name
    if job.curve.curve.column is None and len(findings.conditions) == 1:
        name = f"Threshold on {findings.conditions[0].label}"
    ax.set(xlabel=label(name, item.unit, 90), ylabel="Probability of failure")
    ax.grid(axis="y")
    canvas.legend(figure, [ax])
    lines = " The lines only join the points." if not item.texts and len(x) > 1 else ""
    yield Chart("curve", figure, answers.curve_caption(job) + lines)


def _mark_aims(ax: Axes, findings: Findings, aim: float | None) -> None:
    """The target, the probability that the curve is to cross, and where it does."""
    job, summary = findings.job, findings.summary
    if job.target:
        ax.axhline(job.target, color=RED, linestyle="--", linewidth=1, label="target")
    if aim:
        ax.axhline(aim, color=AMBER, linestyle=":", linewidth=1, label=f"probability {aim:g}")
    if aim and (found := summary.crossing):
        spread = [[found.value - found.lower], [found.upper - found.value]]
        ax.errorbar(found.value, aim, xerr=spread, fmt="D", color=AMBER, ms=4, label="crossing")
