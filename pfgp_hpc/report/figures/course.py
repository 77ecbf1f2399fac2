"""How the campaign went: its convergence, its audit, and what its workers did."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import AMBER, BAND, BLUE, GREEN, INK, RED, VIOLET, Chart
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.timing import all_runs
from pfgp_hpc.report.wording import ends, percent, probability
from pfgp_hpc.store import Evaluations, Record

_ORIGINS = {
    "initial": ("drawn in advance", "#8fa6bb"),
    "adaptive": ("chosen by the surrogate", BLUE),
    "probe": ("exploration", GREEN),
    "sample": ("importance sampling", AMBER),
    "audit": ("audit", VIOLET),
}
_MOST_BARS = 3000
_TIME_CELLS = 400
_TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60))


def convergence(findings: Findings) -> Iterator[Chart]:
    if findings.interval is None or findings.job.designs:  # Each row is of another design.
        return
    runs = np.array([row.evaluations for row in findings.history])
    intervals = [row.assessment.interval for row in findings.history]
    figure, ((left, right),) = canvas.panels(1, 2, 3.3, width_ratios=(3, 2), sharex=True)
    confidence = percent(findings.options.confidence)
    dots = {"marker": "o", "markersize": 3} if len(runs) <= 40 else {}
    draw_intervals(left, runs, intervals, f"{confidence} interval", **dots)
    if len(runs) == 1:
        left.vlines(runs, intervals[0].lower, intervals[0].upper, BAND, linewidth=10, zorder=1)
    last = intervals[-1]
    # An early interval can be a million times as wide as a rare estimate.
    top = max(2.5 * last.estimate, 1.2 * last.upper)
    if is_cut_off := any(each.upper > 1.5 * top for each in intervals):
        left.set_ylim(0, top)
    left.set(xlabel="Simulations", ylabel="Probability of failure")

    half_widths = np.array([each.half_width for each in intervals])
    allowed = np.array([findings.options.tolerance(each.estimate) for each in intervals])
    right.plot(runs, np.where(half_widths > 0, half_widths, np.nan), color=BLUE, **dots)
    if (goal := allowed[-1]) > 0:
        right.axhline(goal, color=AMBER, linestyle="--", label="tolerance")
    if shown := [value for value in (*half_widths, goal) if value > 0]:
        canvas.logarithmic(right.yaxis, min(shown) / 2, 2 * max(shown))
    right.set(xlabel="Simulations", ylabel="Half-width of the interval")
    right.grid(axis="y")
    if runs[-1] > 50 * runs[0]:
        canvas.logarithmic(left.xaxis, runs[0] / 1.2, runs[-1] * 1.2)
    else:
        left.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    canvas.legend(figure, [left, right])
    caption = (
        f"The estimate and its {confidence} interval after each iteration (left), and the "
        "interval's half-width against the tolerance (right)."
    )
    if findings.job.checks:
        caption += " At each, it is that of the check which was then the worst."
    if findings.job.life:
        caption += " It is over the whole life, and is integrated only roughly before the last."
    if is_cut_off:
        caption += " Wide intervals are cut off at the top."
    yield Chart("convergence", figure, caption)


def draw_intervals(ax: Axes, x: Array, intervals: list[Interval], name: str, **line: Any) -> None:
    estimate, lower, upper = np.array([[i.estimate, i.lower, i.upper] for i in intervals]).T
    ax.plot(x, estimate, color=BLUE, label="estimate", **line)
    ax.fill_between(x, lower, upper, color=BAND, linewidth=0, label=name)
    ax.grid(axis="y")


def audit(findings: Findings) -> Iterator[Chart]:
    found = findings.summary.audit
    if found is None or found.estimate is None or found.lower is None or found.upper is None:
        return
    figure, ((ax,),) = canvas.panels(1, 1, 1.6)
    rows = {
        "Audit": (Interval(found.estimate, found.lower, found.upper), VIOLET),
        "Campaign": (found.campaign, BLUE),
    }
    for level, (interval, colour) in enumerate(rows.values()):
        ax.plot([interval.lower, interval.upper], [level] * 2, "|-", color=colour, linewidth=2)
        ax.plot(interval.estimate, level, "o", color=colour)
    names = [
        f"{name}: {probability(each.estimate, each.half_width)}\n{ends(each)}"
        for name, (each, _) in rows.items()
    ]
    ax.set_yticks([0, 1], names, color=INK)
    ax.set(xlabel="Probability of failure", ylim=(-0.6, 1.6))
    ax.grid(axis="x")
    yield Chart(
        "audit",
        figure,
        "The campaign's interval when it was audited, and the audit's. The audit's rests on fresh "
        "simulations and not on the surrogate being right, so it is usually the wider.",
    )


def timeline(findings: Findings) -> Iterator[Chart]:
    runs, levels = all_runs(findings.record)
    timed = ~runs.pending & (runs.worker >= 0) & np.isfinite(runs.finished - runs.started)
    if not timed.any():
        return
    started, finished, joins = _working_time(findings.record, runs, timed)
    unit, size = next((u for u in _TIME_UNITS if finished.max() > 3 * u[1]), ("s", 1))
    started, finished, worker = started / size, finished / size, runs.worker[timed]
    workers = int(worker.max()) + 1
    figure, ((ax,),) = canvas.panels(1, 1, min(1.3 + 0.2 * workers, 4.5))
    if timed.sum() <= _MOST_BARS:
        full = runs.ok & (levels == 0)
        kinds = [(*how, full & (runs.origin == origin)) for origin, how in _ORIGINS.items()]
        kinds.append(("a cheaper level", INK, runs.ok & ~full))
        for name, colour, rows in (*kinds, ("crashed", RED, runs.crashed)):
            if (own := rows[timed]).any():
                bars = _bars(started[own], finished[own], worker[own], colour, finished.max())
                ax.add_collection(bars).set_label(name)
        caption = "Each bar is one simulation, and the gaps are time in which a worker waited."
    else:
        edges = np.linspace(0, finished.max(), _TIME_CELLS + 1)
        busy = [_busy(started[worker == w], finished[worker == w], edges) for w in range(workers)]
        extent = (0, edges[-1], workers - 0.5, -0.5)
        image = ax.imshow(
            busy, "Blues", aspect="auto", interpolation="none", extent=extent, vmin=0, vmax=1
        )
        figure.colorbar(image, label="Busy share", aspect=12, pad=0.01)
        caption = "The share of its time that each worker spent in the model."
    for join in joins:
        ax.axvline(join / size, color=INK, linestyle=":", linewidth=1, label="restart")
    ax.set(xlabel=f"Time from the first simulation ({unit})", ylabel="Worker")
    ax.set(xlim=(0, 1.005 * finished.max() or 1), ylim=(workers - 0.5, -0.5))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    canvas.legend(figure, [ax])
    if joins:
        caption += " Time between starts is left out."
    yield Chart("timeline", figure, caption)


def _working_time(
    record: Record, runs: Evaluations, timed: Mask
) -> tuple[Array, Array, list[float]]:
    """The `timed` runs' starts and ends in seconds with sessions end to end, and the joins."""
    started, finished = runs.started[timed], runs.finished[timed]
    later = [session["started"] for session in record.values.get("sessions", [])[1:]]
    sessions, joins = np.searchsorted(later, finished), [0.0]
    for session in np.unique(sessions):
        own = sessions == session
        idle = started[own].min() - joins[-1]
        started[own] -= idle
        finished[own] -= idle
        joins.append(finished[own].max())
    return started, finished, joins[1:-1]


def _bars(
    started: Array, finished: Array, worker: np.ndarray, colour: str, span: float
) -> PolyCollection:
    x = np.column_stack([started, finished, finished, started])
    y = worker[:, None] + np.array([-0.38, -0.38, 0.38, 0.38])
    # The outline parts long runs that touch, and keeps brief ones visible.
    outlines = np.where(finished - started > span / 250, "white", colour).tolist()
    return PolyCollection(
        list(np.stack([x, y], axis=-1)),
        facecolors=colour,
        edgecolors=outlines,
        linewidths=0.4,
        rasterized=len(x) > 500,
    )


def _busy(started: Array, finished: Array, edges: Array) -> Array:
    """The share of each cell between `edges` that one worker's runs take up."""

    def since(times: Array) -> Array:  # The sum of max(edge - time, 0), for each edge.
        times = np.sort(times)
        before = np.searchsorted(times, edges)
        return before * edges - np.append(0, np.cumsum(times))[before]

    return np.diff(since(started) - since(finished)) / np.diff(edges)
