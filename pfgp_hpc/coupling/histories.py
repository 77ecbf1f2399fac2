"""What the lines that were read say of how far the solver got."""

import math
import re
from itertools import pairwise
from operator import sub

from pfgp_hpc.coupling.numerals import NUMBER, REACH, Found, refusal
from pfgp_hpc.result_shape import Shape
from pfgp_hpc.text import parse_number, quote

# What stands where a number has overflowed its field, and a pattern such as [0-9.]+ passes over.
_BROKEN = re.compile(r"\*{3,}|(?<!\w)[+-]?(?:nan|inf(?:inity)?)\b", re.IGNORECASE)
_ANY_NUMBER = re.compile(rf"{_BROKEN.pattern}|[+-]?[\d.]*\d[\d.]*(?:[edq][+-]?\d+)?", re.IGNORECASE)
_ITERATION = re.compile(r"\b(?:it|itr|iter\w*|newton|sweep)(?![a-z])", re.IGNORECASE)
_TIME = re.compile(r"\b(?:t|time)\b", re.IGNORECASE)
# A line of its own for each step, as OpenFOAM prints. One that begins otherwise may be a clock's.
_TIME_LINE = re.compile(
    rf"^((?:[^\w\n]|\d|(?i:at|step)){{0,30}}(?:(?i:time)|t) *[=:] *((?i:{NUMBER.pattern})).*)",
    re.MULTILINE,
)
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


def shape_of(text: str, found: Found, taken: Found, take: str | None) -> Shape | None:
    """From all that was `found` in the `text`, of which `take` has left what was `taken`."""
    unit = _after_value(taken.sources[-1], taken.values[-1])
    line = found.sources[-1][:REACH]
    if take in (None, "first"):
        shape = Shape(taken.sources[-1][:REACH], unit=unit)
        timed = None if take else _timed_by_own_lines(shape, text)
        return timed or (shape if unit else None)
    size = len(taken.values)
    sources, values = found.sources[size - 1 :: size], found.values[size - 1 :: size]
    count = len(values)
    rows = sorted({*range(0, count, 1 + count // _LINES_SAMPLED), *range(count)[-3:]})
    leads = [_before_value(sources[row], values[row]) for row in rows]
    forms = [*map(_form, leads)]
    earlier = tuple(each for each in dict.fromkeys(forms) if each != forms[-1])
    shape = Shape(line, forms[-1], earlier[-_MOST_LEADS:], unit)
    if take == "last" and _has_settled(values):
        return shape
    is_iteration = _ITERATION.search(line) and not _TIME.search(line)
    shape = shape if is_iteration else shape._replace(length=count)
    if timed := _timed_by_own_lines(shape, text):
        return timed
    # Other lines, such as a heading or a summary, may stand around the history.
    usual = forms[len(rows) // 2]
    alike = {row: x for row, x, form in zip(rows, leads, forms, strict=True) if form == usual}
    return shape if is_iteration else _timed(shape, _times(alike))


def _timed(shape: Shape, times: list[float]) -> Shape:
    step = times[-1] - times[-2] if len(times) > 1 else 0.0
    return shape._replace(end=times[-1] if times else None, step=step)


def _timed_by_own_lines(shape: Shape, text: str) -> Shape | None:
    lines = _TIME_LINE.findall(text)
    times = [parse_number(number) for _, number in lines]
    if len(times) < 2 or not _is_rising(times):
        return None
    return _timed(shape._replace(line=" ".join(lines[-1][0].split())[:REACH]), times)


def _times(leads: dict[int, str]) -> list[float]:
    """From the `leads` of some rows: the first number that rises, after any word "time".

    One that only counts the rows comes last, as the steps may be adaptive.
    """
    numbers = [
        [parse_number(each[0]) for each in NUMBER.finditer(lead, _after_time(lead))]
        for lead in leads.values()
    ]
    rising = [list(column) for column in zip(*numbers, strict=False) if _is_rising(list(column))]
    if any(map(_after_time, leads.values())):
        return rising[0] if rising else []
    return min(rising, key=lambda x: len(set(map(sub, x, leads))) == 1, default=[])


def _after_time(lead: str) -> int:
    return found.end() if (found := _TIME.search(lead)) else 0


def _is_rising(times: list[float]) -> bool:
    is_sorted = all(map(math.isfinite, times)) and times == sorted(times)
    return is_sorted and (len(times) == 1 or len(set(times)) > 1)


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
