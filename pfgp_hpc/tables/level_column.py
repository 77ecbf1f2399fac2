"""Which level of the model each row of a table is of."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pfgp_hpc.core import Rows
from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets.cells import Row
from pfgp_hpc.tables.export import LEVEL
from pfgp_hpc.text import fold, quote

if TYPE_CHECKING:
    from pfgp_hpc.job import Job


def is_level(title: str) -> bool:
    return bool(re.fullmatch(r"(?:run_)*cheap(?:er)?_?levels?", fold(title)))


def read_levels(rows: list[Row], others: Mapping[str, int], job: Job) -> Rows:
    """(n,): of each run. An empty cell, or no such column, means the full model."""
    levels, titles = np.zeros(len(rows), dtype=np.intp), [*filter(is_level, others)]
    for title in others if job.model.cheaper and not titles else ():
        if re.search("level|fidelity|cheap", fold(title)):
            raise InputError(
                f"does the column {quote(title)} say which level a run is of? If it has 0 for the "
                "full model, and numbers the [[model.cheaper]] tables from 1, give --column "
                f"{quote(f'{title}={LEVEL}')}. If all are full runs, give --column "
                f"{quote(f'{title}=')}."
            )
    for title in titles:
        for row, (line, cells) in enumerate(rows):
            cell = cells[others[title]]
            if not (match := re.fullmatch(r"([0-9]{0,3})(?:[.,]0*)?", cell)):
                raise InputError(
                    f"line {line}, column {quote(title)}: write 0 for the full model, or the "
                    f"number of a [[model.cheaper]] table, from 1; not {quote(cell)}."
                )
            levels[row] = int(match[1] or 0)
    return levels
