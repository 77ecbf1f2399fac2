"""What a program was given. Solvers print it back, and that must not pass for a result."""

import re
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

from pfgp_hpc.coupling.numerals import NUMBER, REACH
from pfgp_hpc.text import parse_number

_WORD = re.compile(r"[^\W\d_]+")
# An echo may be rounded. With fewer digits than this, a result would too often agree by chance.
_FEWEST_ECHOED_DIGITS = 4


class Deck:
    """The text of the input files."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._texts = texts
        self._numbers_after: dict[str, list[tuple[list[str], float]]] = {}

    def has_line(self, line: str) -> bool:
        return _plain(line) in self._distinct_lines

    def has_number(self, lead: str, number: str) -> bool:
        """Whether an input line has this number, after words with which `lead` ends."""
        if not (words := _words(lead)):
            return False
        if words[-1] not in self._numbers_after:
            self._numbers_after[words[-1]] = self._find(words[-1])
        return any(
            words[-len(own) :] == own and _prints_as(value, number)
            for own, value in self._numbers_after[words[-1]]
        )

    @cached_property
    def _lines(self) -> list[str]:
        return [_plain(line) for text in self._texts for line in text.splitlines()]

    @cached_property
    def _distinct_lines(self) -> set[str]:
        return set(self._lines)

    def _find(self, word: str) -> list[tuple[list[str], float]]:
        """The numbers that follow `word`, on its line or below it, with the words before each."""
        found = []
        for line, below in pairwise([*self._lines, ""]):
            if word in line:
                text = f"{line}\n{below}"[: 5 * REACH]
                for match in NUMBER.finditer(text):
                    if (own := _words(text[: match.start()]))[-1:] == [word]:
                        found.append((own, parse_number(match[0])))
        return found


def _plain(line: str) -> str:
    return " ".join(line.casefold().split())


def _words(text: str) -> list[str]:
    return _WORD.findall(NUMBER.sub(" ", text).casefold())


def _prints_as(value: float, number: str) -> bool:
    digits = len(re.split(r"[^\d.]", number.lstrip("+-"))[0].replace(".", "").lstrip("0"))
    if digits >= _FEWEST_ECHOED_DIGITS:
        value = float(f"{value:.{digits - 1}e}")
    return value == parse_number(number)
