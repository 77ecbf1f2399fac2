"""The probability of failure over a service life."""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr, ndtri

from pfgp_hpc.assessment import Interval
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import AMBER, BLUE, GREEN, INK, RED, SERIES, Chart, label
from pfgp_hpc.report.figures.data import UNLISTED
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.results import Answer
from pfgp_hpc.report.wording import percent

_CURVES = {"instant": (AMBER, ":"), "annual": (BLUE, "-"), "cumulative": (GREEN, "-.")}
# An axis goes no further down than this share of its greatest value.
_DEPTH = 1e-6


def life(findings: Findings) -> Iterator[Chart]:
    asked, found = findings.job.life, findings.answers
    if not (asked and found):
        return
    level = percent(findings.summary.confidence)
    figure, axes = canvas.flowing(len(found), 3.2)
    for ax, answer in zip(axes, found, strict=True):
        curves = {name: [getattr(p, name) for p in answer.assessment.life] for name in _CURVES}
        for name, (colour, style) in _CURVES.items():
            _draw(ax, curves[name], name, colour, style)
        _dress(ax, findings, answer, [*curves.values()], [answer])
    canvas.legend(figure, axes)
    yield Chart(
        "life",
        figure,
        "Instant is the probability of failure in a period, annual is that given survival until "
        f"then, and cumulative is that of failure by then. Each band is the {level} interval of "
        "each period by itself. Where there is no line, the band is only an upper bound.",
    )
    if not ((curve := findings.job.curve) and found[0].points):
        return
    figure, axes = canvas.flowing(len(found), 3.2)
    for ax, answer in zip(axes, found, strict=True):
        lives = [[getattr(p, asked.life.judge) for p in e.assessment.life] for e in answer.points]
        for own, text, colour in zip(lives, curve.curve.labels, cycle(SERIES), strict=False):
            _draw(ax, own, label(f"{curve.item.name} = {text}", lines=1), colour, "-")
        _dress(ax, findings, answer, lives, answer.points)
    canvas.legend(figure, axes)
    words = f"The {asked.life.judge} probability for each value of {curve.item.name}"
    yield Chart("life-curve", figure, f"{words}, with its {level} interval.")


def _draw(ax: Axes, curve: Sequence[Interval], name: str, colour: str, style: str) -> None:
    estimate, lower, upper = np.array([[i.estimate, i.lower, i.upper] for i in curve]).T
    times = np.arange(1, len(curve) + 1)
    ax.plot(times, np.where(lower > 0, estimate, np.nan), style, color=colour, label=name)
    ax.fill_between(
        times, lower, upper, color=colour, alpha=0.2, linewidth=0, label=UNLISTED + name
    )


def _dress(
    ax: Axes, findings: Findings, answer: Answer, curves: list[list[Interval]], lives: list[Answer]
) -> None:
    asked = findings.job.life
    assert asked
    if answer.target:
        name = f"target, on the {asked.life.judge} probability"
        ax.axhline(answer.target, color=RED, linestyle="--", linewidth=1, label=name)
    for found in filter(None, (each.crossing for each in lives)):
        spread = [[found.value - found.lower], [found.upper - found.value]]
        ax.errorbar(
            found.value, answer.target or 0, xerr=spread, fmt="D", color=INK, ms=3.5
        ).set_label("crossing")
    heights = [each.upper for curve in curves for each in curve] + [answer.target or 0.0]
    high = max(*heights, 1e-15)
    low = max(min(filter(None, heights), default=high), _DEPTH * high)
    canvas.logarithmic(ax.yaxis, low / 3, min(3 * high, 1))
    unit = asked.time.unit if asked.time else ""
    ax.set(xlim=(0, asked.life.periods), xlabel=label(asked.name, unit), title=label(answer.name))
    ax.set_ylabel("Probability of failure")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.grid(axis="y")
    # Whole indices, at their probabilities.
    right, (bottom, top) = ax.twinx(), ax.get_ylim()
    canvas.logarithmic(right.yaxis, bottom, top)
    step = 1 if top > 300 * bottom else 0.5
    indices = np.arange(np.ceil(-ndtri(min(top, 0.9)) / step) * step, -ndtri(bottom), step)
    right.set_yticks(ndtr(-indices), [f"{each:zg}" for each in indices])
    right.set_ylabel("Reliability index")
