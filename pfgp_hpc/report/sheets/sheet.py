"""A table: its cells as people read them, and as a program does."""

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pfgp_hpc.assessment import Interval
from pfgp_hpc.report.results import reliability_index
from pfgp_hpc.report.wording import ends, is_bound, printable, probability
from pfgp_hpc.text import as_text


@dataclass(frozen=True)
class Number:
    value: float
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Span:
    """In a file it takes two columns."""

    lower: float
    upper: float
    text: str

    def __str__(self) -> str:
        return self.text


Cell = str | Number | Span


@dataclass(frozen=True)
class Sheet:
    name: str  # of its file. It holds no text of the user's.
    header: list[str]
    rows: list[list[Cell]]
    words: int = 1  # how many of the first columns hold words; the others hold numbers
    caption: str = ""
    shown: Sequence[int] | None = None  # the rows for the page, if not all
    heading: str = ""

    @property
    def page_rows(self) -> list[list[str]]:
        places = range(len(self.rows)) if self.shown is None else self.shown
        return [[*map(str, self.rows[place])] for place in places]

    def without_blank_columns(self) -> "Sheet":
        kept = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
        return replace(
            self,
            header=[self.header[k] for k in kept],
            rows=[[row[k] for k in kept] for row in self.rows],
            words=sum(k < self.words for k in kept),
        )

    def file(self, file_format: str) -> bytes:
        """CSV or JSON, with all the rows, and all the digits of each number."""
        header, rows = self._plain()
        if file_format == "json":
            table = {"caption": printable(self.caption), "columns": header, "rows": rows}
            return json.dumps(table, ensure_ascii=False, allow_nan=False).encode()
        text = io.StringIO()
        lines = ([as_text(x) if isinstance(x, str) else x for x in row] for row in (header, *rows))
        csv.writer(text, lineterminator="\n").writerows(lines)
        # Excel takes a file for UTF-8 only if it is marked so.
        return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")

    def _plain(self) -> tuple[list[str], list[list[Any]]]:
        titles, columns = list[str](), list[list[Any]]()
        for place, title in enumerate(map(printable, self.header)):
            cells = [row[place] for row in self.rows]
            if any(isinstance(cell, Span) for cell in cells):
                titles += [f"{title}, lower", f"{title}, upper"]
                pairs = [(c.lower, c.upper) if isinstance(c, Span) else (None, None) for c in cells]
                columns += map(list, zip(*pairs, strict=True))
            else:
                titles.append(title)
                columns.append([*map(_plain, cells)])
        return titles, [[*row] for row in zip(*columns, strict=True)]


def number(value: float | None, spec: str = "z.3g") -> Cell:
    return "" if value is None or math.isnan(value) else Number(value, format(value, spec))


def span(lower: float, upper: float, spec: str = ".3g") -> Span:
    return Span(lower, upper, f"{lower:{spec}} to {upper:{spec}}")


def with_index(interval: Interval) -> list[Cell]:
    """A probability, its interval and its reliability index. A mere bound has only the second."""
    spread = Span(interval.lower, interval.upper, ends(interval))
    if is_bound(interval):
        return ["", spread, ""]
    estimate = Number(interval.estimate, probability(interval.estimate, interval.half_width))
    return [estimate, spread, number(reliability_index(interval.estimate), "z.2f")]


def _plain(cell: Cell) -> float | str | None:
    if isinstance(cell, Number):
        return cell.value if math.isfinite(cell.value) else cell.text
    return printable(str(cell)) or None
