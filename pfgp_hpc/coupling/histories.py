"""What the lines that were read say of how far the solver got."""

import math
import re
from itertools import pairwise

from pfgp_hpc.coupling.numerals import NUMBER, REACH, Found, refusal
from pfgp_hpc.result_shape import Shape
from pfgp_hpc.text import parse_number, quote

# What stands where a number has overflowed its field, and a pattern such as [0-9.]+ passes over.
_BROKEN = re.compile(r"\*{3,}|(?<!\w)[+-]?(?:nan|inf(?:inity)?)\b", re.IGNORECASE)
_ANY_NUMBER = re.compile(rf"{_BROKEN.pattern}|[+-]?[\d.]*\d[\d.]*(?:[edq][+-]?\d+)?", re.IGNORECASE)
_ITERATION = re.compile(r"\b(?:it|itr|iter\w*|newton|sweep)(?![a-z])", re.IGNORECASE)
_TIME = re.compile(r"\b(?:t|time)\b", re.IGNORECASE)
_UNIT = re.compile(r" ?([^\W\d]+)")
# A last change this small, beside the average one, shows that an iteration has converged.
_SETTLED = 1e-3
_MOST_LEADS = 4
# About so many lines of a long history are looked at.
_LINES_SAMPLED = 50


def check_overflow(text: str, found: Found, *, only_at_end: bool) -> None:
    """Refuse a line like those that were read, which was passed over as it has no number."""
    if not _BROKEN.search(text):
        return
    read = set(found.sources)
    forms = {_form(line) for line in read}
    broken = ""
    for line in (" ".join(line.split()) for line in text.split("\n") if len(line) <= REACH):
        if line in read:
            broken = "" if only_at_end else broken
        elif _BROKEN.search(line) and _form(line) in forms and _form(line) != "#":
            broken = line
    if broken:
        raise refusal(f"{quote(broken)} is like the lines that were read, but its number is lost")


def shape_of(found: Found, taken: Found, take: str | None) -> Shape | None:
    """From all that was `found`, of which `take` has left what was `taken`."""
    unit = _after_value(taken.sources[-1], taken.values[-1])
    line = found.sources[-1][:REACH]
    if take in (None, "first"):
        return Shape(taken.sources[-1][:REACH], unit=unit) if unit else None
    size = len(taken.values)
    sources, values = found.sources[size - 1 :: size], found.values[size - 1 :: size]
    count = len(values)
    rows = sorted({*range(0, count, 1 + count // _LINES_SAMPLED), *range(count)[-3:]})
    leads = [_before_value(sources[row], values[row]) for row in rows]
    forms = [*map(_form, leads)]
    earlier = tuple(each for each in dict.fromkeys(forms) if each != forms[-1])
    shape = Shape(line, forms[-1], earlier[-_MOST_LEADS:], unit)
    is_iteration = _ITERATION.search(line) and not _TIME.search(line)
    if is_iteration or (take == "last" and _has_settled(values)):
        return shape
    # Other lines, such as a heading or a summary, may stand around the history.
    times = _times(
        [x for x, form in zip(leads, forms, strict=True) if form == forms[len(rows) // 2]]
    )
    step = times[-1] - times[-2] if len(times) > 1 else 0.0
    return shape._replace(length=count, end=times[-1] if times else None, step=step)


def _times(leads: list[str]) -> list[float]:
    """The number after "time" in each, or else the first, if that rises from line to line."""
    starts = [found.end() if (found := _TIME.search(each)) else 0 for each in leads]
    numbers = [NUMBER.search(*each) for each in zip(leads, starts, strict=True)]
    times = [parse_number(each[0]) for each in numbers if each]
    is_whole = len(times) == len(leads) and all(map(math.isfinite, times))
    is_rising = times == sorted(times) and (len(times) == 1 or len(set(times)) > 1)
    return times if is_whole and is_rising else []


def _has_settled(values: list[float]) -> bool:
    changes = [abs(b - a) for a, b in pairwise(values)]
    return bool(changes and values[-1] and changes[-1] < _SETTLED * sum(changes) / len(changes))


def _place(line: str, value: float) -> re.Match[str] | None:
    """The last number in the line that has this size."""
    numbers = [each for each in NUMBER.finditer(line) if abs(parse_number(each[0])) == abs(value)]
    return numbers[-1] if numbers else None


def _before_value(line: str, value: float) -> str:
    place = _place(line, value)
    return line[: place.start()] if place else ""


def _after_value(line: str, value: float) -> str:
    place = _place(line, value)
    unit = place and _UNIT.match(line, place.end())
    return unit[1] if unit else ""


def _form(line: str) -> str:
    """Without its numbers and spaces."""
    return "".join(_ANY_NUMBER.sub("#", line).split())[:REACH]
