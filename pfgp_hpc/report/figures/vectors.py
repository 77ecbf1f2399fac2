"""Where in a field, or when in a history, a vector output fails."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import BAND, INK, RED, Chart, label
from pfgp_hpc.report.findings import Findings

# Beyond this many elements, each step of a figure shows the worst of several.
_MOST_STEPS, _NAMED = 600, 3


def places(findings: Findings) -> Iterator[Chart]:
    runs, answered = findings.record.evaluations, findings.evidence.answered
    rows = findings.rows[answered]
    for index in findings.shown_conditions if len(rows) else ():
        condition = findings.conditions[index]
        values, lowest = condition.elements(runs.output[rows], runs.input[rows])
        if values.shape[1] == 1:
            continue
        fails = (values > 0) | (values < lowest)
        heights, meaning, caption = _chances(findings, index, fails)
        figure, ((above,), (below,)) = canvas.panels(2, 1, 4.2, sharex=True)
        distances = (findings.evidence.points[answered] ** 2).sum(axis=1)
        likeliest = np.where(fails.any(axis=1), distances, np.inf).argmin() if fails.any() else None
        _outputs(above, findings, index, findings.outputs(index, values), likeliest)
        edges, highest = _steps(heights, np.maximum)
        below.stairs(highest, edges, fill=True, color=RED)
        below.set(ylabel=meaning, ylim=(0, None), xlim=edges[[0, -1]])
        below.set_xlabel(label(f"Element of {condition.quantity.label}, from 0", width=90))
        below.xaxis.set_major_locator(MaxNLocator(integer=True))
        canvas.legend(figure, [above])
        yield Chart(f"places-{index + 1}", figure, _worst(findings, index, heights) + caption)


def _chances(findings: Findings, index: int, fails: Mask) -> tuple[Array, str, str]:
    """(m,): how often each element fails; the name of that measure; and a sentence on it."""
    if (sample := findings.sample) and fails.any():
        surrogate, cases = sample.posterior.conditions[index], sample.cases
        rows = surrogate.mean(cases.points) >= 0
        found = surrogate.element_probabilities(cases.points[rows], cases.weights[rows])
        if found is not None:
            words = "The lower panel has each element's own probability, from the surrogate. "
            return found, "Probability", words + "Elements fail together, so they do not add up."
    words = "The lower panel counts the simulations in which each element failed."
    if findings.options.method == "surrogate":
        words += " They were placed to learn from, so the counts are not probabilities."
    return fails.sum(axis=0), "Failing simulations", words


def _worst(findings: Findings, index: int, heights: Array) -> str:
    condition = findings.conditions[index]
    if not heights.any():
        return f"No element of {condition.subject} has been {condition.limit}. "
    order = [k for k in np.argsort(-heights, kind="stable")[:_NAMED] if heights[k]]
    count = int((heights > heights.max() / 10).sum())
    return (
        f"{condition.subject} is most often {condition.limit} at element "
        f"{', then '.join(map(str, order))}. Of {len(heights):,} elements, {count:,} fail at least "
        "a tenth as often as that first one. "
    )


def _outputs(
    ax: Axes, findings: Findings, index: int, outputs: Array, likeliest: np.intp | None
) -> None:
    """From outputs (n, m), and the row of the failure that is nearest to the medians."""
    condition = findings.conditions[index]
    edges, low = _steps(outputs.min(axis=0), np.minimum)
    high = _steps(outputs.max(axis=0), np.maximum)[1]
    ax.stairs(high, edges, baseline=low, fill=True, color=BAND, label="all simulations")
    if likeliest is not None:
        style = ".-" if outputs.shape[1] <= 100 else "-"
        (line,) = ax.plot(outputs[likeliest], style, color=INK, linewidth=0.8, ms=4)
        line.set_label("the most likely failing simulation")
    for end in (condition.threshold, condition.lowest):
        if end is not None:
            ax.axhline(end, color=RED, linewidth=0.8, linestyle="--", label="threshold")
    ax.use_sticky_edges = False
    ax.set_ylabel(label(condition.element_label, condition.unit, 26))


def _steps(values: Array, worst: np.ufunc) -> tuple[Array, Array]:
    """The edges (s + 1,) and heights (s,) of stairs for values (m,)."""
    starts = np.arange(0, len(values), -(-len(values) // _MOST_STEPS))
    return np.append(starts, len(values)) - 0.5, worst.reduceat(values, starts)
