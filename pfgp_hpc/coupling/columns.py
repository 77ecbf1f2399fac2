"""Read a column of a table: all of a CSV file, or blocks of aligned text among other lines."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from pfgp_hpc.coupling.deck import Deck
from pfgp_hpc.coupling.numerals import NUMBER, Found, refusal
from pfgp_hpc.spreadsheets.cells import cells_of, places_of, spaced_titles
from pfgp_hpc.text import parse_number, quote, suggest
from pfgp_hpc.workers.outcome import RunCrashed

# The lines of text that may stand between a marker and the rows, or interrupt them.
_MOST_HEADING_LINES = 6
_BLANK = re.compile(r"[\s\-=_+|:]*")
_COMMENT = re.compile(r"\s*[#%!]")
_FOOTER = re.compile(
    r"[\s|\"]*(?:totals?|sum|max(?:imum)?|min(?:imum)?|mean|average)(?![\w-])", re.I
)
_OVERFLOW = re.compile(r"\*{3,}")


@dataclass(frozen=True)
class _Row:
    number: int  # of its line, from 0
    text: str
    delimiter: str  # empty for white space
    cells: list[str]

    @classmethod
    def of(cls, number: int, text: str, delimiter: str | None = None) -> "_Row":
        if delimiter is None:
            delimiter = next((mark for mark in ";|," if mark in text), "")
        return cls(number, text, delimiter, _cells(text, delimiter))

    @property
    def shape(self) -> list[bool]:
        return [_is_number(cell) for cell in self.cells]

    def __str__(self) -> str:
        return f"line {self.number + 1}, {quote(' '.join(self.text.split()))},"


def read_column(
    column: int | str, marker: str | None, text: str, deck: Deck, *, is_counted: bool
) -> Found:
    """A column by its title, or by its position from 1, of each table that follows a marker.

    With no marker, a title marks its own tables, and a position is in a text that is all one table.
    If the caller `is_counted`, it will notice a table that was cut short, and this need not.
    """
    lines = text.split("\n")
    starts = _starts(column, marker, lines)
    values, sources, sizes, headings = [], [], [], {}
    for start, stop in pairwise([*starts, len(lines)]):
        rows = _rows(lines, start, stop)
        is_echo = start >= 0 and all(map(deck.has_line, [lines[start], *(r.text for r in rows)]))
        if not rows or is_echo:
            if marker and not is_echo and not _is_title(lines, start, stop):
                raise RunCrashed(f"no table follows {quote(marker)} in line {start + 1}")
            continue
        heading = lines[max(start, 0) : rows[0].number]
        if marker:
            _check_heading(heading, rows[0], marker)
            own = " ".join(heading if isinstance(column, int) else heading[:1])
            headings[" ".join(NUMBER.sub("", own).split())] = start
        index = _position(column, heading, rows[0])
        if start < 0 or not is_counted:
            _check_end(lines, rows, stop, is_whole_text=start < 0)
        above = f"{' '.join(lines[start].split())} ... " if marker else ""
        values += [_value(row, index) for row in rows]
        sources += [above + " ".join(row.text.split()) for row in rows]
        sizes.append(len(rows))
    if not values:
        raise RunCrashed(
            f"the result has no rows of numbers for the column {quote(column)}, other than any "
            "that repeat an input file"
        )
    if len(headings) > 1 and not is_counted:
        first, second = (number + 1 for number in [*headings.values()][:2])
        raise refusal(
            f"{quote(marker)} marks tables with different headings, in lines {first} and {second}. "
            "Make the marker longer, or name the column by its title"
        )
    return Found(values, sources, tuple(sizes))


def _starts(column: int | str, marker: str | None, lines: Sequence[str]) -> list[int]:
    """The line above each table, or -1 for a text that is all one."""
    if marker:
        words = r"\s+".join(map(re.escape, marker.split()))
        wanted = re.compile(rf"(?:(?<!\w)|(?!\w)){words}(?:(?!\w)|(?<!\w))")
        starts, hint = [number for number, line in enumerate(lines) if wanted.search(line)], ""
    elif isinstance(column, str):
        starts = [number for number, line in enumerate(lines) if _has_title(line, column)]
        words = " ".join(lines[:100])
        hint = "" if starts else suggest(column, re.findall(r"[^\s,;|\"]+", words[:10_000]))
    else:
        return [-1]
    if not starts:
        reason = f"the result does not contain {quote(marker or column)}"
        raise RunCrashed(f"{reason}.{hint}" if hint else reason)
    return starts


def _rows(lines: Sequence[str], start: int, stop: int) -> list[_Row]:
    """The first row after the line `start`, and those of its shape that follow."""
    rows: list[_Row] = []
    skipped = 0
    for number in range(start + 1, stop):
        line = lines[number]
        if _is_blank(line) or _COMMENT.match(line):
            continue
        row = _Row.of(number, line, rows[0].delimiter if rows else None)
        if not rows:
            if _is_row(row):
                rows.append(row)
            elif (skipped := skipped + 1) > _MOST_HEADING_LINES and start >= 0:
                break
        elif _FOOTER.match(line) and not _FOOTER.match(rows[0].text):
            break
        elif row.shape == rows[0].shape:
            rows.append(row)
        elif _is_row(row) and row.shape[0] == rows[0].shape[0]:
            raise refusal(
                f"{row} does not have the same columns as the rows above it. A cell may be empty, "
                "or have a thousands separator or a decimal comma"
            )
        else:
            break
    return rows


def _is_row(row: _Row) -> bool:
    """A heading may have a number or two among its words, and a row a label or two."""
    filled = [is_number for is_number, cell in zip(row.shape, row.cells, strict=True) if cell]
    return any(filled) and (filled[0] or 2 * sum(filled) >= len(filled))


def _is_title(lines: Sequence[str], start: int, stop: int) -> bool:
    """Whether the marker in this line has only announced the one that comes straight after."""
    return stop < len(lines) and stop - start <= 2 and not NUMBER.search(lines[start])


def _check_heading(heading: list[str], first: _Row, marker: str) -> None:
    """If a table is empty, the next one must not be taken for it."""
    width, margin = len(first.cells), math.inf
    for above, line in pairwise(heading):
        # Titles of several lines go on further in than they began.
        margin = math.inf if _is_blank(above) else min(margin, _indent(above))
        titles = _cells(line, first.delimiter)
        fewest = width - 1 if width > 2 else width
        has_one_each = len(titles) >= fewest and not any(map(_is_number, titles))
        if not (has_one_each or _indent(line) > margin or _is_blank(line) or _COMMENT.match(line)):
            raise refusal(
                f"{quote(line.strip())} stands between {quote(marker)} and the next rows, which "
                "may be another table's. If they are the right ones, make that line the marker"
            )


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _check_end(lines: Sequence[str], rows: list[_Row], stop: int, *, is_whole_text: bool) -> None:
    """Refuse a table that goes on after a warning or a page's heading."""
    last = rows[-1]
    if not is_whole_text:
        stop = min(stop, last.number + 2 * _MOST_HEADING_LINES)
    for number in range(last.number + 1, stop):
        row = _Row.of(number, lines[number], last.delimiter)
        is_next = number == last.number + 1
        is_named = is_next and any(row.shape) and row.shape[1:] == last.shape[1:]
        if _FOOTER.match(row.text) or _COMMENT.match(row.text):
            continue
        if is_named or row.shape == last.shape:
            if is_named or is_whole_text or _counts_on([*rows[-3:], row]):
                raise refusal(
                    f"the table stops after line {last.number + 1}, but {row} seems to go on with "
                    "it. Name a marker or a title that stands above each part, or use pattern="
                )
            return


def _counts_on(rows: list[_Row]) -> bool:
    """Whether the first column rises, as times and the numbers of nodes do."""
    if len(rows) < 3 or len(rows[0].cells) < 2 or not NUMBER.fullmatch(rows[0].cells[0]):
        return False
    firsts = [_value(row, 0) for row in rows]
    return firsts[-1] > firsts[-2] and firsts == sorted(firsts)


def _position(column: int | str, heading: list[str], first: _Row) -> int:
    """From 0."""
    if any(re.search(r"[\d.]\s+[-+.]?\d", cell) for cell in first.cells):
        raise refusal(
            f"{first} has both spaces and {first.delimiter!r} between digits. Print real numbers, "
            "not complex ones, with a decimal point and no thousands separators"
        )
    if any(re.fullmatch(r"[eEdD][+-]\d+", cell) for cell in first.cells):
        raise refusal(f"{first} has a space before an exponent")
    if isinstance(column, int):
        return _numbered_position(column, heading, first)
    return _titled_position(column, heading, first)


def _numbered_position(column: int, heading: list[str], first: _Row) -> int:
    width, texts = len(first.cells), [line for line in heading if not _is_blank(line)]
    count = len(_cells(texts[-1], first.delimiter)) if texts else 0
    if first.delimiter == "," and count == 1 == width - 1:
        raise refusal(f"{first} may have a decimal comma, as its heading has only one title")
    if re.search(r"\t *\t", first.text.strip()) and not first.delimiter and count != width:
        raise refusal(f"{first} has two tabs in a row, and so perhaps an empty cell")
    if column > width:
        raise refusal(f"{first} has {width} columns, and so no column {column}")
    return column - 1


def _titled_position(column: str, heading: list[str], first: _Row) -> int:
    width = len(first.cells)
    for line, below in reversed([*pairwise([*heading, ""])]):
        for titles in [*_titles(line, first.delimiter), _underlined(line, below)]:
            if len(titles) == width and (places := places_of(column, titles)):
                if len(places) > 1:
                    raise refusal(f"several columns are called {quote(column)}. Give the position")
                return places[0]
    raise refusal(
        f"above {first} no line has one title for each of its {width} columns, with "
        f"{quote(column)} among them. Give the column's position"
    )


def _underlined(line: str, below: str) -> list[str]:
    """The titles, if each has a rule of its own under it."""
    rules = re.finditer(r"[-=]+", below if _is_blank(below) else "")
    edges = [0, *[rule.start() for rule in rules][1:], len(line)]
    return [line[start:stop].strip() for start, stop in pairwise(edges)]


def _has_title(line: str, title: str) -> bool:
    if title.casefold() not in line.casefold() or _is_row(row := _Row.of(0, line)):
        return False
    ways = (each for mark in {row.delimiter, ""} for each in _titles(line, mark))
    return any(places_of(title, each) and not any(map(_is_number, each)) for each in ways)


def _titles(line: str, delimiter: str) -> Iterator[list[str]]:
    """The ways to cut a line into titles, which may have spaces and units."""
    line = line.lstrip("#%! ")
    if delimiter:
        yield _cells(line, delimiter)
        return
    yield [title for title in cells_of(line, "\t") if title]
    for titles, _ in spaced_titles(line):
        yield [title.strip("'") for title in titles]


def _cells(line: str, delimiter: str) -> list[str]:
    if not delimiter:
        return [part for word in line.split() for part in _run_together(word)]
    cells = cells_of(line.strip().strip("|"), delimiter)
    return cells[:-1] if cells[-1:] == [""] else cells


def _run_together(word: str) -> list[str]:
    """In fixed columns a minus sign may be all that parts two numbers."""
    parts = NUMBER.findall(word)
    is_several = "".join(parts) == word and all("." in part for part in parts[1:])
    return parts if is_several else [word]


def _is_number(cell: str) -> bool:
    """Also one that will be refused as a value, so that its row is not taken for a heading."""
    return bool(NUMBER.fullmatch(cell.replace(",", "")) or _OVERFLOW.search(cell))


def _is_blank(line: str) -> bool:
    return _BLANK.fullmatch(line) is not None


def _value(row: _Row, index: int) -> float:
    if any(_OVERFLOW.search(cell) and cell.strip("*") for cell in row.cells):
        raise refusal(f"{row} has asterisks that run into a number")
    if not NUMBER.fullmatch(cell := row.cells[index]):
        hint = ". Print a decimal point, and no thousands separators" if "," in cell else ""
        raise refusal(f"{row} has {quote(cell)} in column {index + 1}: no plain number{hint}")
    return parse_number(cell)
