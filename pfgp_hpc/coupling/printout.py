"""Read the numbers that a program printed. What could be read in two ways is refused."""

import re
from collections.abc import Iterator, Sequence

from pfgp_hpc.text import parse_number, quote
from pfgp_hpc.workers.outcome import Fault, RunCrashed

# How many characters on either side of a label are looked at.
_REACH = 200

# Fortran writes 1.0D-3, and drops the letter from 1.0-100.
_DECIMAL = r"(?:\d*\.\d+[+-]\d{3}(?![\d.])|(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?)"
_NOT_FINITE = r"(?:nan|inf(?:inity)?)\b"
_NUMBER = re.compile(
    # A sign alone may part two columns, as in 1.0E+00-2.0E+00.
    rf"(?:(?<![\w.])[+-]?|(?<=\d)[+-])(?:{_DECIMAL}|{_NOT_FINITE})",
    re.IGNORECASE,
)
_GAP = re.compile(r"[\s=:]*")
_VALUE_FOLLOWS = re.compile(r"\s*(?:[=:]|[+-]?\.?\d)")
_WORD_BEFORE = re.compile(r"(?<!\w)([^\W\d]\w*)(?:\.? +|[-.])$")
# 19,786.9 or 19 786 or 1/2, after a whole number; 1.234,5 or 1.5 x 10^3 after any.
_WHOLE_GOES_ON = re.compile(r"(?:[,'\u2019_:/]|[^\S\n\t])\d")
_GOES_ON = re.compile(r"\.\d|,\d+(?![\d.])|\s*[x*\u00d7\u00b7]\s*10|\^|[edq][+-]", re.IGNORECASE)


def read_numbers(text: str, labels: Sequence[str] = ()) -> list[float]:
    """The number after the last occurrence of each label or, with no labels, every number."""
    if not labels:
        return [parse_number(word) for word in _NUMBER.findall(text)]
    return [_number_after(label, text) for label in labels]


def _number_after(label: str, text: str) -> float:
    last, by_name = None, {}
    for lead, last in _occurrences(label, text):
        if _VALUE_FOLLOWS.match(text, last.end()):
            word = _WORD_BEFORE.search(lead)
            by_name[word and word[1]] = last
    if last is None:
        raise RunCrashed(f"the result does not contain {quote(label)}")
    if len(by_name) > 1:
        first, second = (_line(text, each.start(), each.end()) for each in [*by_name.values()][:2])
        raise RunCrashed(
            f"{quote(label)} fits both {first} and {second}. Make --label longer, or begin it "
            "with \\n for the start of a line",
            Fault.FINAL,
        )

    # Only a number right after the label will do: one further on is some other quantity.
    after = text[last.end() : last.end() + 5 * _REACH]
    rest = _GAP.sub("", after, count=1)
    gap, number = after[: len(after) - len(rest)], _NUMBER.match(rest)
    if number is None:
        doubt = "is not followed by a number"
    elif not (doubt := _doubt(gap, number[0], rest[number.end() :].partition("\n")[0])):
        return parse_number(number[0])
    line = _line(text, last.start(), last.end() + len(gap))
    raise RunCrashed(f"in {line}, {quote(label)} {doubt}", Fault.FINAL)


def _occurrences(label: str, text: str) -> Iterator[tuple[str, re.Match[str]]]:
    """Where the label stands as whole words, each with what is before it on its line."""
    words = label.lstrip("\n")
    for match in re.finditer(re.escape(words) + r"(?!\w)" * words[-1:].isalnum(), text):
        lead = text[max(match.start() - _REACH, 0) : match.start()].rpartition("\n")[2]
        is_inside_word = re.fullmatch(r"\w\w", lead[-1:] + words[:1])
        if not is_inside_word and (words == label or not lead.strip()):
            yield lead, match


def _doubt(gap: str, number: str, rest_of_line: str) -> str:
    """Why `number` may not be the label's value, if there is a reason."""
    is_whole = number.lstrip("+-").isdigit()
    is_index = is_whole and not gap.strip() and re.search("[=:]", rest_of_line)
    if is_index or rest_of_line.lstrip().startswith("="):
        return f"is followed by {number}, which is part of a name. Give --label all of that name"
    if _GOES_ON.match(rest_of_line) or (is_whole and _WHOLE_GOES_ON.match(rest_of_line)):
        return (
            f"is followed by {number} and more digits. Print one plain number, with a decimal "
            "point and no thousands separators"
        )
    if "\n" in gap and _NUMBER.search(rest_of_line):
        return "stands above a row of several numbers, and any of them could be meant"
    return ""


def _line(text: str, start: int, end: int) -> str:
    """The whole lines around a span, quoted."""
    lead = text[max(start - _REACH, 0) : start].rpartition("\n")[2]
    rest = text[end : end + _REACH].partition("\n")[0]
    return quote(" ".join((lead[-25:] + text[start:end] + rest).split()))
