"""Read a table of points, with a column for each coordinate."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.header import Columns, Meaning, Wanted, find_header
from pfgp_hpc.spreadsheets.table_file import open_sheet, read_table
from pfgp_hpc.spreadsheets.units import title_and_unit
from pfgp_hpc.text import fold, located

_AXES = "xyz"
_NAME_THEM = "Put the titles x, y and z over the columns of its coordinates."


class _Coordinates(Wanted):
    noun, by_number = "point", True

    def identify(self, cells: Sequence[str]) -> Columns:
        if list(cells) == [str(k + 1) for k in range(len(cells))]:  # It has no header.
            return Columns({k: k for k in range(len(cells))})
        named = [title_and_unit(cell) for cell in cells]
        titles = [
            fold(title).removesuffix("_coordinate").removesuffix("_location") for title, _ in named
        ]
        found = {axis: titles.index(name) for axis, name in enumerate(_AXES) if name in titles}
        faults = [f"several columns are called {k}." for k in _AXES if titles.count(k) > 1]
        if len({named[k][1] for k in found.values()} - {""}) > 1:
            faults.append("its coordinates are in different units. Give them all in one.")
        return Columns(found, faults=faults)

    def unit_fault(self, unit: str, meaning: Meaning) -> None:
        return None

    def no_header(self, lines: Sequence[str]) -> str:
        return f"it is no table of points. {_NAME_THEM}"


def read_coordinates(path: Path, limit: int) -> Array:
    """(m, k), from a file of at most `limit` bytes."""
    wanted = _Coordinates()
    sheet = open_sheet(path, wanted, what="file of points", limit=limit)
    with located(sheet.place):
        lines = sheet.lines(None)
        header = find_header(lines, wanted)
        table = read_table(lines, header, wanted)
        for doubt in table.account.doubts:
            raise InputError(doubt)
        points = np.column_stack([table.numbers[k] for k in header.columns.inputs.values()])
        for row in np.flatnonzero(~np.isfinite(points).all(axis=1)):
            raise InputError(f"line {table.rows[row][0]} lacks a coordinate.")
        if not len(points):
            raise InputError("it has no points.")
        if not header.lines:
            _check_untitled(points, [line for line in lines[: header.lines.start] if line.strip()])
    return points


def _check_untitled(points: Array, above: list[str]) -> None:
    first = points[:, 0]
    is_numbered = points.shape[1] > 1 and not (first % 1).any() and len({*first}) == len(first)
    if is_numbered or points.shape[1] > len(_AXES):
        raise InputError(f"a column may only number the points. {_NAME_THEM}")
    if points.shape[1] > 1 and any(not line.lstrip().startswith(("#", "%")) for line in above):
        raise InputError(f"its titles do not say which columns are coordinates. {_NAME_THEM}")
