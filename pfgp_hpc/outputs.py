"""The names of a model's outputs, each a number or a vector, and of its vectors of inputs."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pfgp_hpc.text import abridged, fold, quote

MAX_OUTPUTS = 100_000

_SIZED = re.compile(r"(.*?) *\[ *([0-9]{1,9}) *\]")


class Output(NamedTuple):
    name: str
    size: int | None = None  # None for a single number

    @classmethod
    def parse(cls, text: str) -> "Output":
        """From "tip" or "stress[40]". Raises ValueError."""
        name, size = " ".join(text.split()), None
        if match := _SIZED.fullmatch(name):
            name, size = match[1], int(match[2])
        is_reserved = re.fullmatch(r"[-+.0-9]*|output_?[0-9]+|.*[\[\]:].*", fold(name))
        if is_reserved or size == 0 or len(name) > 100 or not name.isprintable():
            raise ValueError(
                f'{quote(text)} cannot name an output. Write a word, such as "tip", and for a '
                'vector its length too, such as "stress[40]"'
            )
        return cls(name, size)

    def __str__(self) -> str:
        return self.name if self.size is None else f"{self.name}[{self.size}]"


@dataclass(frozen=True)
class OutputNames:
    """In the order of the model's flat outputs. There are none if the model gives no names."""

    parts: tuple[Output, ...] = ()

    @classmethod
    def parse(cls, texts: Iterable[str]) -> "OutputNames":
        """Raises ValueError."""
        names = cls(tuple(map(Output.parse, texts)))
        for position, part in enumerate(names.parts):
            if part.name in (other.name for other in names.parts[:position]):
                raise ValueError(f"two outputs are called {quote(part.name)}")
        if names.size > MAX_OUTPUTS:
            raise ValueError(f"there are {names.size:,} outputs, and the limit is {MAX_OUTPUTS:,}")
        return names

    @classmethod
    def from_json(cls, pairs: Iterable[tuple[str, float | None]] | None) -> "OutputNames":
        return cls(tuple(Output(name, int(size) if size else None) for name, size in pairs or ()))

    def to_json(self) -> list[list[str | int | None]]:
        return [list(part) for part in self.parts]

    def __bool__(self) -> bool:
        return bool(self.parts)

    def __iter__(self) -> Iterator[Output]:
        return iter(self.parts)

    def __str__(self) -> str:
        return abridged([*map(str, self.parts)], 12)

    @property
    def size(self) -> int:
        return sum(part.size or 1 for part in self.parts)

    @cached_property
    def columns(self) -> dict[str, range]:
        """Where each lies among the flat outputs."""
        found, start = {}, 0
        for name, size in self.parts:
            found[name] = range(start, start := start + (size or 1))
        return found

    @cached_property
    def titles(self) -> list[str]:
        """One for each flat output: "tip", "stress[0]", "stress[1]", ..."""
        return [
            name if size is None else f"{name}[{index}]"
            for name, size in self.parts
            for index in range(size or 1)
        ]

    def title(self, index: int) -> str:
        return self.titles[index] if index < len(self.titles) else f"output {index}"

    def find(self, name: str) -> str | None:
        """The output that goes by `name`, if need be in another letter case."""
        alike = [each for each in self.columns if fold(each) == fold(name)]
        return name if name in self.columns else alike[0] if len(alike) == 1 else None


def input_vectors(names: Sequence[str]) -> dict[str, slice]:
    """By its name, where each run of inputs such as strength1, strength2, ... lies."""
    found: dict[str, slice] = {}
    for start, name in enumerate(names):
        if name.endswith("1") and (stem := name[:-1]) and stem not in names:
            stop = start + 1
            while stop < len(names) and names[stop] == f"{stem}{stop - start + 1}":
                stop += 1
            if stop > start + 1:
                found[stem] = slice(start, stop)
    return found
