"""Split a table's lines into cells, and find a title among them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from pfgp_hpc.spreadsheets.units import title_and_unit
from pfgp_hpc.text import fold

# A space stands for any white space.
DELIMITERS = (",", ";", "\t", "|", " ")
# A line's number, from 1, and its cells.
Row = tuple[int, list[str]]
# The first character of a word or title, and the one after its last.
Span = tuple[int, int]

_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')
# Titles that spaces separate: a word and its unit, or words with one space between them.
_TITLES = (
    re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+(?: \S+)*'),
    re.compile(r'"(?:[^"]|"")*"(?!\S)|[^\s\[(]\S{0,99}\s*(?:\[[^\]]*\]|\([^)]*\))(?!\S)|\S+'),
    _WORD,
)
_STARTS_AS_NUMBER = re.compile(r"\W*\d")


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows of `lines`, of which the first has the number `first`. May raise csv.Error."""
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            yield number, [*map(_unquoted, _WORD.findall(line))] if '"' in line else line.split()
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = first
    for cells in reader:
        is_long = first + reader.line_num > number + 1  # Its line ends show an open quote.
        yield number, [cell.strip(" \t" if is_long else None) for cell in cells]
        number = first + reader.line_num


def cells_of(line: str, delimiter: str) -> list[str]:
    """Of one line on its own."""
    try:
        return next(split([line], delimiter))[1]
    except csv.Error:
        return [line]


def filled(cells: Sequence[str]) -> int:
    """The width of a row without its empty cells at the end."""
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _unquoted(word: str) -> str:
    is_quoted = len(word) > 1 and word[0] == word[-1] == '"'
    return word[1:-1].replace('""', '"').strip() if is_quoted else word


def spaced_titles(line: str) -> Iterator[tuple[list[str], list[Span]]]:
    """Each way to cut a line at its spaces into titles, with where they stand."""
    for pattern in _TITLES:
        found = [*pattern.finditer(line)]
        yield [_unquoted(each[0]) for each in found], [each.span() for each in found]


def places_of(name: str, titles: Sequence[str]) -> list[int]:
    """Of the titles that are `name` exactly, or else but for letter case, or else a unit too."""
    folded = fold(name)
    return (
        [k for k, title in enumerate(titles) if title == name]
        or [k for k, title in enumerate(titles) if fold(title) == folded]
        or [k for k, title in enumerate(titles) if fold(title_and_unit(title)[0]) == folded]
    )


def under_titles(line: str, titles: list[Span]) -> list[str] | None:
    """The cells of an aligned row, by the title that each word stands under; None if it is not."""
    cells: list[list[str]] = [[] for _ in titles]
    column = None
    for word in _WORD.finditer(line := line.expandtabs()):
        above = [
            k for k, (start, end) in enumerate(titles) if start < word.end() and word.start() < end
        ]
        # A label may be wider than its title.
        goes_on = not above and column is not None and line[word.start() - 2] != " "
        if len(above) != 1 and not goes_on:
            return None
        column = above[0] if above else column
        assert column is not None
        cells[column].append(_unquoted(word[0]))
    return [" ".join(words) for words in cells]


def starts_as_number(cell: str) -> bool:
    return _STARTS_AS_NUMBER.match(cell) is not None
