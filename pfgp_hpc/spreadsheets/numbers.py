"""Numbers in a table's cells, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from pfgp_hpc.text import parse_number, quote

# What programs and people write where there is no result.
_NO_VALUE = re.compile(
    r"|[-\u2013\u2014?.]|-+|\*+|#.*|err:\d+|[+-]?(?:nan.*|1\.#.*)"
    r"|na|n/a|n\.a\.|<na>|null|none|missing|fail(?:ed)?|error|crash(?:ed)?|timeout|diverged",
    re.IGNORECASE,
)
# Of those, how a gap in measurements is written. An error may stand for an extreme one.
_GAP = re.compile(r"[-\u2013\u2014]?|nan?|#?n/a|<na>|null|none", re.IGNORECASE)
_SIGN = r"[-+\u2212]?"
_EITHER = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")
_GROUPED = re.compile(
    rf"{_SIGN}[1-9]\d{{0,2}}([.,'\u2019\s])\d{{3}}(?:\1\d{{3}})*(?:(?!\1)[.,]\d*)?"
)
_OTHER_MARK = {".": ",", ",": "."}


def says_no_value(cell: str) -> bool:
    return _NO_VALUE.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return _GAP.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    try:
        parse_number(_ungrouped(cell).replace(",", "."))
    except ValueError:
        return False
    return True


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows, beyond doubt, to be decimal marks."""
    marks = set()
    for cell in cells:
        may_tell = "," in cell or ("." in cell and "." not in marks)
        if may_tell and not _EITHER.fullmatch(cell) and not says_no_value(cell):
            marks |= set(_ungrouped(cell)) & set(_OTHER_MARK)
    return marks


def read_number(cell: str, in_column: set[str], in_table: set[str]) -> float:
    """The cell's number, or NaN if it says that there is none. Raises ValueError with the cause.

    The decimal marks seen in its column and in its table settle what "1,234" and "1.234" mean.
    """
    if "," not in in_table and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass  # the rest of this function is ten times slower, and seldom needed
    if says_no_value(cell):
        return math.nan
    plain = _ungrouped(cell)
    if match := _EITHER.fullmatch(cell):
        mark = match[1]
        if in_column == {_OTHER_MARK[mark]} == in_table:
            plain = cell.replace(mark, "")
        elif in_column == {mark} or (in_table or {"."}) == {mark}:
            plain = cell
        else:
            raise ValueError(
                f"{quote(cell)} could be {cell.replace(',', '.').rstrip('0').rstrip('.')} or "
                f"{cell.replace(mark, '')}. Save the table with decimal points throughout and no "
                "thousands separators."
            )
    try:
        return parse_number(plain.removeprefix("'").replace(",", "."))
    except ValueError:
        advice = ""
        if cell[0] == "=":
            advice = " Open and save it in a spreadsheet, to work the formula out."
        raise ValueError(f"{quote(cell)} is not a number.{advice}") from None


def _ungrouped(cell: str) -> str:
    match = _GROUPED.fullmatch(cell)
    return cell.replace(match[1], "") if match else cell
