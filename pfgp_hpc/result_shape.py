"""How a program's result looked where an output was read: which line, and where its history ends.

A solver that gives up often exits 0. Only the other runs show that its result is a stump.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple


class Shape(NamedTuple):
    line: str  # the last that was found, to quote
    lead: str = ""  # its words before the number
    earlier: tuple[str, ...] = ()  # the other leads that were found above it
    unit: str = ""  # the word after the number that was taken
    length: int = 0  # of the history; 0 if that is the solver's own affair, as with iterations
    end: float | None = None  # its last time or step, if the lines have one
    step: float = 0.0  # from the one before

    def concealed(self, conceal: Callable[[str], str]) -> "Shape":
        earlier = tuple(map(conceal, self.earlier))
        return self._replace(line=conceal(self.line), lead=conceal(self.lead), earlier=earlier)


# By the outputs' names.
Shapes = dict[str, Shape]


def read_shapes(given: Any) -> Shapes:
    """From parsed JSON. There are none in what is not of this form."""
    with suppress(AttributeError, KeyError, TypeError, ValueError, OverflowError):
        return {
            str(name): Shape(
                str(each["line"]),
                str(each["lead"]),
                tuple(map(str, each["earlier"])),
                str(each["unit"]),
                int(each["length"]),
                None if each["end"] is None else float(each["end"]),
                float(each["step"]),
            )
            for name, each in given.items()
        }
    return {}


def stored_shapes(shapes: Shapes, withheld: list[float] | None) -> str:
    """As a record's column has them, with the output of a run that they have made a crash."""
    tables = {name: each._asdict() for name, each in shapes.items()}
    return json.dumps({"shapes": tables, "output": withheld}) if shapes else ""
