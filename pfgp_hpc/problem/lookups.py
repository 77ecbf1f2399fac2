"""Formulas that jump with a design variable, as a price list or a table of sections does.

The search follows slopes, and tries sizes between those of a catalogue.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.formula import Formula, Values
from pfgp_hpc.problem.variables import Variable
from pfgp_hpc.text import quote

MOST_LOOKED_UP = 4


def without_jumps(formula: Formula, variables: Sequence[Variable]) -> Formula:
    """The same at every design that can be had, and continuous between them."""
    jumping = [each for each in variables if each.name in formula.jumps]
    for each in (each for each in jumping if not each.sizes):
        raise InputError(
            f"it compares or rounds {quote(each.name)}, and the search could miss the cheapest "
            "design beside such a jump. Give that variable a catalogue, write a bend with min or "
            "max, or run the job for the bounds on each side of the jump in turn."
        )
    if len(jumping) > MOST_LOOKED_UP:
        raise InputError(
            f"it compares or rounds more than the limit of {MOST_LOOKED_UP} variables."
        )
    return (
        _Interpolated(formula, {each.name: each.sizes for each in jumping}) if jumping else formula
    )


class _Interpolated(Formula):
    def __init__(self, formula: Formula, sizes: Mapping[str, Sequence[float]]) -> None:
        self.text, self.names = formula.text, formula.names
        self._formula, self._sizes = formula, sizes

    def __call__(self, values: Values) -> Any:
        ends = [
            _neighbours(name, np.array(each), values[name]) for name, each in self._sizes.items()
        ]
        total = 0.0
        for corner in product(*ends):
            weight = np.prod([share for *_, share in corner], axis=0)
            own = self._formula({**values, **{name: size for name, size, _ in corner}})
            total = total + weight * np.where(weight > 0, own, 0)
        return total

    def __reduce__(self) -> tuple[Any, ...]:
        return _Interpolated, (self._formula, self._sizes)


def _neighbours(name: str, sizes: Any, values: Any) -> list[tuple[str, Any, Any]]:
    """The sizes below and above the values, each with its share in them."""
    below = (np.searchsorted(sizes, values, side="right") - 1).clip(0, len(sizes) - 2)
    share = (values - sizes[below]) / (sizes[below + 1] - sizes[below])
    return [(name, sizes[below], 1 - share), (name, sizes[below + 1], share)]
