"""Numbers as solvers print them, and where in a result they were found."""

import re
from typing import NamedTuple

from pfgp_hpc.result_shape import Shape
from pfgp_hpc.text import quote
from pfgp_hpc.workers.outcome import Fault, RunCrashed

# How many characters on either side of a number are looked at.
REACH = 200

# Fortran writes 1.0D-3, and drops the letter from 1.0-100.
_DECIMAL = r"(?:\d*\.\d+[+-]\d{3}(?![\d.])|(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?)"
_NOT_FINITE = r"(?:nan|inf(?:inity)?)\b"
NUMBER = re.compile(
    # A sign alone may part two columns, as in 1.0E+00-2.0E+00.
    rf"(?:(?<![\w.])[+-]?|(?<=\d)[+-])(?:{_DECIMAL}|{_NOT_FINITE})",
    re.IGNORECASE,
)
# 19,786.9 or 19 786 or 1/2, after a whole number; 1.234,5 or 1.5 x 10^3 after any.
_WHOLE_GOES_ON = re.compile(r"(?:[,'\u2019_:/]|[^\S\n\t])\d")
_GOES_ON = re.compile(
    r"\.\d|,\d+(?![\d.])|\s*[x*\u00d7\u00b7]\s*10|\^|[edq][+-]| +[ed][+-]\d", re.IGNORECASE
)
_SCALE = re.compile(
    r"(?:[fpnu\u00b5\u03bcmkKMGT]|(?i:meg))(?:V|A|F|H|Hz|s|W|[oO]hms?|[\u03a9\u2126])?(?![^\W\d])\d*"
    r"|(?:[agtxUP]|mil)\b|R\d+"
)


class Found(NamedTuple):
    values: list[float]
    sources: list[str]  # for each, the line that it stood in, or other words on where it is from
    tables: tuple[int, ...] = ()  # how many of them each table gave, if they are from tables
    shape: Shape | None = None


def goes_on(number: str, rest_of_line: str) -> bool:
    """Whether `number` may be only the first part of one."""
    return bool(
        _GOES_ON.match(rest_of_line) or (is_whole(number) and _WHOLE_GOES_ON.match(rest_of_line))
    )


def scale_after(rest_of_line: str) -> str:
    """What follows a number at once, if that may be a factor, as in SPICE's 3.3m, 4k7 or 10uF."""
    found = _SCALE.match(rest_of_line)
    return found[0] if found else ""


def is_whole(number: str) -> bool:
    return number.lstrip("+-").isdigit()


def before(text: str, position: int) -> str:
    """The start of the line, up to `position`."""
    return text[max(position - REACH, 0) : position].rpartition("\n")[2]


def after(text: str, position: int) -> str:
    """The rest of the line, from `position`."""
    return text[position : position + REACH].partition("\n")[0]


def lines_around(text: str, start: int, end: int) -> str:
    return " ".join((before(text, start) + text[start:end] + after(text, end)).split())


def shown(text: str, start: int, end: int) -> str:
    """The lines around a span, quoted, so that the span is not cut off."""
    return quote(" ".join((before(text, start)[-25:] + text[start:end] + after(text, end)).split()))


def refusal(reason: str) -> RunCrashed:
    """The result is there, but is in doubt. Another run would give the same."""
    return RunCrashed(reason, Fault.FINAL)
