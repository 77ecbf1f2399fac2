"""The look that all figures share, and how they become files."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pfgp_hpc.report.wording import printable

INK, MUTED, RULE = "#1d2733", "#5d6b7a", "#d9dee4"
BLUE, RED, AMBER, GREEN, VIOLET = "#23649b", "#c43d26", "#d9920f", "#2e8560", "#7a5aa6"
BAND = "#c5d9ea"
SERIES = BLUE, GREEN, VIOLET, AMBER, MUTED, INK  # Red is for failure and for targets.

_WIDTH_INCHES = 9.0
_STYLE = {
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.w_pad": 0.08,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "text.parse_math": False,  # A dollar sign in a user's label is a dollar sign.
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.offset_threshold": 6,
    "grid.color": RULE,
    "grid.linewidth": 0.5,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "savefig.dpi": 160,
    "svg.fonttype": "none",  # Text stays text, in the reader's own fonts.
    "svg.hashsalt": "pfgp",
    "pdf.fonttype": 42,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Chart:
    name: str  # of its file. It holds no text of the user's.
    figure: Figure
    caption: str

    @property
    def width_share(self) -> float:
        """Of the page's width, at which its letters are as large as those of the others."""
        return self.figure.get_figwidth() / _WIDTH_INCHES

    def file(self, file_format: str) -> bytes:
        data = io.BytesIO()
        self.figure.savefig(data, format=file_format)
        return data.getvalue()

    def svg(self) -> str:
        """An element for an HTML page, whose ids differ from those of other charts."""
        text = self.file("svg").decode()
        text = re.sub(r"<metadata>.*?</metadata>", "", text[text.index("<svg") :], flags=re.DOTALL)

        # Images are named by their content, so two may be alike. Nothing refers to them.
        text = re.sub(r'(<image [^>]*?) id="[^"]*"', r"\1", text)

        def rename(tag: re.Match[str]) -> str:
            return re.sub(r'( id="|href="#|url\(#)', rf"\1{self.name}-", tag[0])

        return re.sub(r"<[^>]*>", rename, text)


@contextmanager
def styled() -> Iterator[None]:
    """Figures are to be made and saved in here, where a matplotlibrc has no say."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser will have it.
        yield


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page and `height` inches high, and its axes (rows, columns)."""
    figure = Figure(figsize=(_WIDTH_INCHES, height))
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def flowing(count: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows of up to three, each row `height` inches high."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure, axes = panels(rows, columns, rows * height + 0.3, **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def legend(figure: Figure, axes: Sequence[Axes]) -> None:
    """Under the figure, with each label of `axes` once."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        inches = sum(0.55 + 0.065 * len(name) for name in entries)
        columns = math.ceil(len(entries) / math.ceil(inches / figure.get_figwidth()))
        figure.legend(entries.values(), list(entries), loc="outside lower center", ncols=columns)


def label(name: str, unit: str = "", width: int = 32, lines: int = 2) -> str:
    """A user's name and unit, folded to fit beside an axis."""
    unit = printable(unit)
    unit = f" ({unit if len(unit) <= 16 else unit[:15] + '…'})" if unit else ""
    name, room = printable(name), max(width * lines - len(unit) - 6 * (lines - 1), 8)
    return textwrap.fill((name if len(name) <= room else name[: room - 1] + "…") + unit, width)


def power(value: float, _position: int | None = None) -> str:
    """A tick on a logarithmic axis, without matplotlib's mathematical text."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:g}"
    digits, exponent = f"{value:.2e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}·"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def letter(axis: Axis) -> str:
    return "x" if axis is axis.axes.xaxis else "y"


def logarithmic(axis: Axis, low: float, high: float) -> None:
    """Make an axis logarithmic from `low` to `high`, with ticks to suit that range."""
    high = max(high, 3 * low)
    name = letter(axis)
    axis.axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
    steps = (1, 2, 5) if np.log10(high / low) < 2 else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(FuncFormatter(power))
    axis.set_minor_formatter(NullFormatter())
    axis.set_minor_locator(LogLocator(subs=()))
