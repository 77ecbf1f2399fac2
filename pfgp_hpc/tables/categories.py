"""Columns whose input is text. A cell is turned into its number, so that its row reads as any."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

from pfgp_hpc.tables.export import from_text

if TYPE_CHECKING:
    from pfgp_hpc.problem.space import Input


class _Coded(str):
    """A number that stands for text, and so is no number that the table had."""


def coded(cells: list[str], columns: dict[int, Input]) -> list[str]:
    """A row, with each text that its column's input can take replaced by its number."""
    cells = list(cells)
    for column, item in columns.items():
        with suppress(ValueError):
            cells[column] = _Coded(round(read_text_value(cells[column], item)))
    return cells


def read_text_value(cell: str, item: Input) -> float:
    """Raises ValueError with the cause."""
    if isinstance(cell, _Coded):
        return float(cell)
    return item.number_of(cell if cell in item.texts else from_text(cell))
