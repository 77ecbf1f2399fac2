"""The sheets of an Excel workbook, as lines of CSV."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from pfgp_hpc.errors import InputError

MAX_UNPACKED_BYTES = 100_000_000
# A sheet's last cell may be a million rows down, with nothing but a format in it.
_MOST_CELLS = 20_000_000


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


class Workbook:
    def __init__(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            size = sum(
                each.file_size for each in archive.infolist() if each.filename.endswith(".xml")
            )
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"unpacked, it is larger than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB. Save "
                "the sheet as CSV."
            )
        self._data = path.read_bytes()  # By name, openpyxl would insist on the extension.
        with self._opened(formulas=False) as book:
            self.sheets: list[str] = [sheet.title for sheet in book.worksheets]

    def lines(self, sheet: str, most: int | None = None) -> list[str]:
        """One for each of the first `most` rows, and then an empty one, as a text file ends."""
        text, cells = io.StringIO(), 0
        writer = csv.writer(text, lineterminator="\n")
        with self._opened(formulas=False) as book, self._opened(formulas=True) as typed:
            tables = book[sheet], typed[sheet]
            formulas = None
            for table in tables:
                table.reset_dimensions()  # which some programs state wrongly
            for number, row in enumerate(tables[0].iter_rows(max_row=most, values_only=True), 1):
                if (cells := cells + len(row)) > _MOST_CELLS:
                    raise InputError(f"it has more than the limit of {_MOST_CELLS:,} cells.")
                if None in row:  # perhaps a formula that no spreadsheet has worked out yet
                    formulas = formulas or enumerate(tables[1].iter_rows(values_only=True), 1)
                    given = next(each for k, each in formulas if k == number)
                    row = [
                        own if own is not None else other
                        for own, other in zip(row, given, strict=False)
                    ]
                writer.writerow(map(_cell, row))
        return text.getvalue().split("\n")

    @contextmanager
    def _opened(self, *, formulas: bool) -> Iterator[Any]:
        import openpyxl  # slow to load, and seldom needed

        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            try:
                source = io.BytesIO(self._data)
                with closing(
                    openpyxl.load_workbook(
                        source, read_only=True, data_only=not formulas, keep_links=False
                    )
                ) as book:
                    yield book
            except (InputError, MemoryError):
                raise
            except Exception as error:  # openpyxl passes on whatever its parsers raise
                raise InputError(
                    f"the workbook cannot be read ({error}). Save it as CSV."
                ) from None


def _cell(value: Any) -> str:
    if isinstance(value, float):  # With no decimal mark, it says nothing about cells of text.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else " ".join(str(value).split())
