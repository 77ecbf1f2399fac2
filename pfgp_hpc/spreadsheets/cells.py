"""Split a table's lines into cells."""

import csv
import re
from collections.abc import Iterable, Iterator

from pfgp_hpc.text import parse_number

# A space stands for any white space.
DELIMITERS = (",", ";", "\t", "|", " ")
# A line's number, from 1, and its cells.
Row = tuple[int, list[str]]
# The first character of a word or title, and the one after its last.
Span = tuple[int, int]

_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')
# Titles that spaces separate: a word and its unit, or words with one space between them.
TITLES = (
    re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+(?: \S+)*'),
    re.compile(r'"(?:[^"]|"")*"(?!\S)|[^\s\[(]+ {0,2}(?:\[[^\]]*\]|\([^)]*\))(?!\S)|\S+'),
    _WORD,
)
# A title, and its unit in one of three ways.
_UNIT = re.compile(r"(.{1,200}?) ?(?:\[(.*)\]|\((.*)\)| / (.*))")
_STARTS_AS_NUMBER = re.compile(r"\W*\d")


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows of `lines`, of which the first has the number `first`. May raise csv.Error."""
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            yield number, [*map(unquoted, _WORD.findall(line))] if '"' in line else line.split()
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = first
    for cells in reader:
        is_long = first + reader.line_num > number + 1  # Its line ends show an open quote.
        yield number, [cell.strip(" \t" if is_long else None) for cell in cells]
        number = first + reader.line_num


def unquoted(word: str) -> str:
    is_quoted = len(word) > 1 and word[0] == word[-1] == '"'
    return word[1:-1].replace('""', '"').strip() if is_quoted else word


def title_and_unit(cell: str) -> tuple[str, str]:
    """The unit is empty if the cell gives none."""
    if match := _UNIT.fullmatch(cell):
        return match[1], (match[2] or match[3] or match[4] or "").strip()
    return cell, ""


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
        cells[column].append(unquoted(word[0]))
    return [" ".join(words) for words in cells]


def starts_as_number(cell: str) -> bool:
    return _STARTS_AS_NUMBER.match(cell) is not None


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    try:
        parse_number(cell.replace(",", "."))
    except ValueError:
        return False
    return True
