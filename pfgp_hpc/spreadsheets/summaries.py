"""Rows of a table whose labels say that they sum up the others."""

import re
from itertools import groupby

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row
from pfgp_hpc.spreadsheets.header import Header

_TOTAL = re.compile(
    r"(?:average|avg|(?:sub|grand )?total|sum|summe|mittelwert|durchschnitt|moyenne|promedio)s?\b",
    re.IGNORECASE,
)
# These could also name a load case, so they count only at the foot of a table, or in a block.
_STATISTIC = re.compile(
    r"(?:sample |overall )?(?:mean|median?|min(?:imum)?|max(?:imum)?|count|range|var(?:iance)?|cov"
    r"|cv|sd|std|sem|skew(?:ness)?|kurt(?:osis)?"
    r"|st(?:d|andard)?[. ]*(?:dev|abw|err)[\w.]*)(?: values?)?\W*",
    re.IGNORECASE,
)
# These count only beside one of those above.
_QUANTILE = re.compile(
    r"[\d.,]+ ?%|(?:\w+ )?(?:qu\.|quartile|quantile|percentile).*|q[13]|p\d\d|unique|top|freq|n",
    re.IGNORECASE,
)
_SPREAD = re.compile("sd|st|var|count", re.IGNORECASE)
_NUMBERED = re.compile(r"[A-Za-z]?\d+[A-Za-z*]?")  # such as 7, 7b or R1
# As many as pandas' describe has.
_FOOTER_ROWS = 8


def find_summaries(rows: list[Row], header: Header) -> tuple[dict[int, str], dict[int, str]]:
    """The labels, by line, of the rows of statistics, and of others that only might be."""
    numeric = set(header.columns.numeric)
    if (
        len(rows) > 1
        and all(cells[0] in filter(None, header.cells) for _, cells in rows)
        and 0 not in numeric
    ):
        raise InputError("its rows are named as its columns are, so it is a matrix and not runs.")
    others = [k for k in range(len(header.cells)) if k not in numeric]
    labels = {number: _statistic_in(cells, others) for number, cells in rows}
    if len(rows) > 1 and len(set(labels.values())) == 1:  # as "max" may be, of yearly maxima
        labels = dict.fromkeys(labels, "")
    dropped, kept = [], []
    for is_labelled, group in groupby(labels, key=lambda number: bool(labels[number])):
        if not is_labelled:
            continue
        block = list(group)
        named = [n for n in block if not _QUANTILE.fullmatch(labels[n])]
        is_summary = block[-1] == rows[-1][0] or (
            len(named) > 1 and any(_SPREAD.match(labels[n]) for n in named)
        )
        if is_summary and named:
            dropped += [n for n in block if named[0] <= n <= named[-1] or len(named) > 1]
        else:
            dropped += [n for n in named if _TOTAL.match(labels[n])]
        kept += [n for n in block if named and n not in dropped[-len(block) :]]
    # Whatever it is called, a row above or below numbered runs may be a limit or a quantile.
    numbered = [k for k, (_, cells) in enumerate(rows) if 0 in others and cells[0].isdecimal()]
    if len(numbered) > 2 and len(rows) - len(numbered) <= _FOOTER_ROWS:
        for number, cells in rows[: numbered[0]] + rows[numbered[-1] + 1 :]:
            if cells[0] and not _NUMBERED.fullmatch(cells[0]) and number not in (*dropped, *kept):
                labels[number] = cells[0]
                kept.append(number)
    return {n: labels[n] for n in dropped}, {n: labels[n] for n in kept}


def _statistic_in(cells: list[str], others: list[int]) -> str:
    """The name of a statistic, if the row begins with one or has one in the `others` columns."""
    first = next(filter(None, cells), "")
    if _TOTAL.match(first):
        return first
    for cell in (first, *(cells[k].lstrip("<-= ") for k in others if k < len(cells))):
        is_word = not cell[-1:].isdigit() or cell[0].isalpha()
        if is_word and any(kind.fullmatch(cell) for kind in (_TOTAL, _STATISTIC, _QUANTILE)):
            return cell
    return ""
