"""The users' inputs as axes, and their simulations as marks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator
from scipy.special import ndtr

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.report.figures.canvas import BLUE, INK, RED, label, letter, logarithmic, power
from pfgp_hpc.report.findings import Findings

# An axis reaches this far in normal scores, and this much beyond a most likely failing point.
_REACH, _BEYOND = 4.0, 1.5
# Where the middle half of an input would get less of a linear axis than this, the axis is bent.
_LEAST_BULK = 0.04
_MOST_CLASS_TICKS = 9
MOST_MARKS, _MOST_VECTOR_MARKS = 3000, 400


@dataclass(frozen=True, kw_only=True)
class InputAxis:
    """The part of a random input's range that is worth drawing."""

    name: str
    unit: str
    marginal: Marginal | Discrete
    low: float
    high: float
    scale: str  # "linear", "log" or "asinh"
    bulk: float  # the interquartile range

    @classmethod
    def of(cls, findings: Findings, index: int) -> "InputAxis":
        item, space = findings.inputs[index], findings.space
        scores = [
            space.marginal_scores(each.point[None])[0, index] for each in findings.design_points
        ]
        if (cases := findings.cases) and cases.is_updated:
            scores = [space.marginal_scores(findings.typical_failure[None])[0, index]]
        reach = max(_REACH, _BEYOND + np.abs(scores).max(initial=0))
        marginal = space.marginals[index]
        low, first, third, high = marginal.to_value(np.array([-reach, -0.674, 0.674, reach]))
        scale = "linear"
        if isinstance(marginal, Discrete):
            low, high = (low, high) if marginal.is_ordered else (marginal.lower, marginal.upper)
            spare = 0.5 if marginal.is_ordered else (high - low) / (len(marginal.values) - 1) / 2
            low, high = low - spare, high + spare
        elif 0 < third - first < _LEAST_BULK * (high - low):
            scale = "log" if low > 0 else "asinh"
        else:  # A bound that is near is shown, and with it any run that lies on it.
            near = (high - low) / 20
            low = marginal.lower if low - marginal.lower < near else low
            high = marginal.upper if marginal.upper - high < near else high
        return cls(
            name=item.name,
            unit=item.unit,
            marginal=marginal,
            low=low,
            high=high,
            scale=scale,
            bulk=third - first,
        )

    def edges(self, cells: int) -> Array:
        """(cells + 1,): values that are equally far apart on the page."""
        if self.scale == "asinh":
            start, stop = np.arcsinh(np.array([self.low, self.high]) / self.bulk)
            return self.bulk * np.sinh(np.linspace(start, stop, cells + 1))
        spacing = np.geomspace if self.scale == "log" else np.linspace
        return spacing(self.low, self.high, cells + 1)

    def shares(self, cells: int, scores: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Bins' edges (k + 1,), their probabilities (k,), and the weight of `scores` in each."""
        marginal, edges = self.marginal, self.edges(cells)
        if isinstance(marginal, Marginal):
            levels = marginal.to_score(edges)
            # An atom at a bound belongs wholly to the outermost bin.
            levels[edges <= marginal.lower], levels[edges >= marginal.upper] = -np.inf, np.inf
            return edges, np.diff(ndtr(levels)), np.histogram(scores, levels, weights=weights)[0]
        shown = np.sort(
            marginal.values[(self.low < marginal.values) & (marginal.values < self.high)]
        )
        middles = (shown[:-1] + shown[1:]) / 2
        step = 1 + len(shown) // cells if marginal.is_ordered else 1
        edges = np.concatenate([[self.low], middles[step - 1 :: step], [self.high]])
        own = np.histogram(marginal.values, edges, weights=marginal.probabilities)[0]
        return edges, own, np.histogram(marginal.to_value(scores), edges, weights=weights)[0]

    def dress_histogram(self, ax: Axes) -> None:
        """A small one, whose heights need no scale."""
        self.dress(ax.xaxis, width=34)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)

    def dress(self, axis: Axis, *, labelled: bool = True, width: int = 26) -> None:
        ax, name = axis.axes, letter(axis)
        if isinstance(marginal := self.marginal, Discrete) and not marginal.is_ordered:
            ticks = np.sort(marginal.values)[:: 1 + len(marginal.values) // _MOST_CLASS_TICKS]
            texts = [label(f"{marginal.given(each)}", width=12, lines=1) for each in ticks.tolist()]
            is_crowded = name == "x" and len("".join(texts)) > 16
            axis.set_ticks(ticks, texts, rotation=30 if is_crowded else 0)
        elif self.scale == "log":
            logarithmic(axis, self.low, self.high)
        elif self.scale == "asinh":
            getattr(ax, f"set_{name}scale")("asinh", linear_width=self.bulk)
            axis.set_major_locator(FixedLocator([float(f"{v:.0e}") for v in self.edges(8)[1::2]]))
            axis.set_major_formatter(FuncFormatter(power))
            axis.set_minor_locator(NullLocator())
        else:
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
        ax.set(**{f"{name}lim": (self.low, self.high)})
        if labelled:
            axis.set_label_text(label(self.name, self.unit, width))


def mark_runs(
    ax: Axes, findings: Findings, x: Array, y: Array, shown: Mask, size: float = 14
) -> None:
    """Put the `shown` runs (n,) at x (n,) and y (n,), by outcome. Of many, the earliest do."""
    evidence = findings.evidence
    dot: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.3}
    kinds: dict[str, tuple[Mask, dict[str, Any]]] = {
        "safe": (evidence.answered & ~findings.failing, dot | {"c": BLUE}),
        "failure": (findings.failing, dot | {"c": RED, "marker": "D"}),
        "crashed": (evidence.crashed, {"c": INK, "marker": "x", "linewidths": 1.0}),
    }
    crowded = bool(shown.sum() > _MOST_VECTOR_MARKS)
    size /= 3 if crowded else 1
    for name, (kind, style) in kinds.items():
        if len(rows := np.flatnonzero(kind & shown)[:MOST_MARKS]):
            ax.scatter(x[rows], y[rows], size, label=name, zorder=3, rasterized=crowded, **style)
