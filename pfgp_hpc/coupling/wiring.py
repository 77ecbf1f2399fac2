"""An account of one run for `pfgp check`: what was filled in, run and read."""

import json
import os
import shlex
from pathlib import Path
from typing import Self

from pfgp_hpc.coupling.numerals import Found
from pfgp_hpc.coupling.readers import Reader
from pfgp_hpc.coupling.templates import FIELD
from pfgp_hpc.workers.spec import WIRING_VARIABLE

_LINES_SHOWN, _WIDTH = 40, 160


class Wiring:
    """Writes pairs of a heading and a line to the file that `pfgp check` has named, if it has."""

    def __init__(self) -> None:
        self._path = os.environ.get(WIRING_VARIABLE)
        self._notes: list[tuple[str, str]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._path:
            Path(self._path).write_text(json.dumps(self._notes))

    def filled(self, name: str, template: str, text: str) -> None:
        if not self._path:
            return
        pairs = enumerate(zip(template.split("\n"), text.split("\n"), strict=False), start=1)
        lines = [f"{name}:{number}  {new}" for number, (old, new) in pairs if FIELD.search(old)]
        if len(lines) > _LINES_SHOWN:
            lines[_LINES_SHOWN:] = [f"and {len(lines) - _LINES_SHOWN:,} more lines of {name}"]
        self._notes += [("Filled in", line[:_WIDTH]) for line in lines]

    def ran(self, command: list[str]) -> None:
        self._notes.append(("Ran", shlex.join([Path(command[0]).name, *command[1:]])))

    def read(self, reader: Reader, found: Found) -> None:
        """Of a vector, the first element and the last."""
        count, output = len(found.values), reader.output
        place = "" if reader.function else f"{reader.file or 'standard output'}: "
        for index in sorted({0, count - 1}) if count else ():
            name = output.name if output else f"output {index}"
            name += f"[{index}]" if output and output.size else ""
            source = place + found.sources[index][:_WIDTH]
            self._notes.append(("Read", f"{name} = {found.values[index]:.8g}  from {source}"))
