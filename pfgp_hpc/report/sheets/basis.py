"""What the assessment rests on: its inputs."""

from collections.abc import Iterator

import numpy as np

from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.space import LEVELS
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.sheets.sheet import Cell, Number, Sheet, number
from pfgp_hpc.report.wording import named, percent

_FRACTILES = 0.05, 0.5, 0.95


def inputs(findings: Findings) -> Iterator[Sheet]:
    rows: list[list[Cell]] = []
    for item, own in findings.space.describe_groups():
        row: list[Cell] = [named(own.name, own.unit), own.distribution, item.source]
        if item.marginal and not item.texts:
            is_exact = isinstance(item.marginal, Discrete)
            row += [number(own.mean, ".12g") if is_exact else value_of(own.mean, item)]
            row += [number(own.std, ".5g"), number(_variation(own.mean, own.std), ".1%")]
            row += [value_of(own.quantiles[LEVELS.index(each)], item) for each in _FRACTILES]
            row += [value_of(item.characteristic_value, item), number(item.characteristic, "g")]
        elif not item.classes:
            row.append(number(own.mean, ".12g"))
        rows.append(row)
    header = ["Input", "Distribution", "Source", "Mean", "Std", "CoV", *map(percent, _FRACTILES)]
    header += ["Characteristic", "Its fractile"]
    rows = [[*row, *[""] * (len(header) - len(row))] for row in rows]
    caption = (
        "Std is the standard deviation, and CoV that over the mean. The percentages are fractiles. "
        "All are after any truncation."
    )
    yield Sheet("inputs", header, rows, 3, caption).without_blank_columns()


def value_of(value: float | None, item: Input) -> Cell:
    """Five digits, or more if it takes more to tell the input's values apart."""
    if value is None or item.marginal is None or not np.isfinite(value):
        return number(value, ".12g")
    if isinstance(item.marginal, Discrete):
        text = item.shown(float(value), 12)
        return text if item.texts else Number(float(value), text)
    spread = np.ptp(item.marginal.to_value(np.array([-1.0, 1.0])))
    return number(float(value), f".{4 + int(np.log10(np.clip(abs(value) / spread, 10, 1e12)))}g")


def _variation(mean: float, std: float) -> float | None:
    """It means nothing of an input that is spread about zero."""
    return std / abs(mean) if 5 * abs(mean) > std else None
