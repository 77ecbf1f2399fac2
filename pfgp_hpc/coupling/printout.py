"""Read the numbers that follow a label or fit a pattern. What is in doubt is refused."""

import re
from collections.abc import Iterator

from pfgp_hpc.coupling.deck import Deck
from pfgp_hpc.coupling.numerals import (
    NUMBER,
    REACH,
    Found,
    after,
    before,
    goes_on,
    is_whole,
    lines_around,
    refusal,
    scale_after,
    shown,
)
from pfgp_hpc.text import parse_number, quote
from pfgp_hpc.workers.outcome import RunCrashed

_GAP = re.compile(r"[\s=:]*")
_VALUE_FOLLOWS = re.compile(r"\s*(?:[=:]|[+-]?\.?\d)")
_WORD_BEFORE = re.compile(r"(?<!\w)([^\W\d]\w*)(?:\.? +|[-.])$")
# Between the numbers of a row or a column. A comma with no space may be inside a number.
_BETWEEN = re.compile(r"[,;]?\s+|;|,(?=[+-]?\d*\.\d)|(?=[+-])")
_NEXT_COLUMN = re.compile(r" \d.*")
_ENDS_NUMBER = re.compile(r"[\s,;+-]|$")
# A typographic minus, in a result that a stray byte has kept from being read as UTF-8.
_GARBLED_MINUS = tuple("\u2212".encode().decode(page) for page in ("cp1252", "latin_1"))


def read_all(text: str) -> Found:
    matches = list(NUMBER.finditer(text))
    for each in matches:
        _check_scale(text, each)
    return _found(text, [(each.start(), each) for each in matches])


def read_last(label: str, text: str, deck: Deck) -> Found:
    """The one number after the last occurrence of a label, behind those after the earlier ones."""
    *earlier, last = _occurrences(label, text, deck)
    first, *others = _numbers_after(label, text, last)
    if _is_series(text, first, others):
        raise refusal(
            f"in {shown(text, last.start(), others[0].end())}, {quote(label)} is followed by "
            f"{1 + len(others)} numbers. In place of --label, use --read to take them all, or "
            "the one that you mean"
        )
    numbers = [(each.start(), NUMBER.match(text, _past_gap(text, each))) for each in earlier]
    return _found(text, [*((start, x) for start, x in numbers if x), (last.start(), first)])


def read_label(label: str, text: str, deck: Deck) -> Found:
    """The number, row or column after each occurrence of a label."""
    found = []
    for each in _occurrences(label, text, deck):
        if _VALUE_FOLLOWS.match(text, each.end()) or NUMBER.match(text, _past_gap(text, each)):
            first, *others = _numbers_after(label, text, each)
            found.append((each.start(), first))
            found += [(other.start(), other) for other in others]
    if not found:
        raise RunCrashed(f"no number follows {quote(label)} in the result")
    return _found(text, found)


def read_pattern(pattern: re.Pattern[str], text: str, deck: Deck) -> Found:
    """What the pattern's one group holds, in each match."""
    found, echo = [], ""
    for match in pattern.finditer(text):
        word = (match[1] or "").strip()
        start = text.find(word, match.start(1)) if word else match.start()
        number, line = NUMBER.match(text, start), shown(text, match.start(), match.end())
        if not NUMBER.fullmatch(word):
            raise refusal(f"in {line}, the pattern's group is {quote(word)}, which is no number")
        lead, rest = before(text, start), after(text, start + len(word))
        is_cut = re.search(r"(?:(?<!\w)[-\u2212]|\d[,']|[\d.][edqEDQ][+-]?)$", lead)
        is_cut_off = is_cut and not (lead.endswith(",") and "." in word and "." in lead)
        if (
            not number
            or number[0] != word
            or is_cut_off
            or goes_on(word, _NEXT_COLUMN.sub("", rest))
        ):
            raise refusal(
                f"in {line}, the pattern's group is {quote(word)}, which is only part of a "
                "number. Write (\\S+) for all that stands between two spaces"
            )
        if match.end() == number.end():  # Or else the pattern says what follows.
            _check_scale(text, number)
        if deck.has_number(before(text, match.start()) + text[match.start() : start], word):
            echo = line
        else:
            found.append((match.start(), number))
    if not found:
        raise _missing(f"the pattern {quote(pattern.pattern)}", echo)
    return _found(text, found)


def _found(text: str, numbers: list[tuple[int, re.Match[str]]]) -> Found:
    """From each number, with the place at which what leads up to it begins."""
    for start, number in numbers:
        if text.endswith(_GARBLED_MINUS, 0, number.start()):
            line = shown(text, start, number.end())
            raise refusal(f"in {line}, a minus sign is garbled, as the result is not all UTF-8")
    return Found(
        [parse_number(number[0]) for _, number in numbers],
        [lines_around(text, start, number.end()) for start, number in numbers],
    )


def _missing(what: str, echo: str) -> RunCrashed:
    if echo:
        return RunCrashed(f"the result has {what} only in {echo}, which repeats an input file")
    return RunCrashed(f"the result does not contain {what}")


def _occurrences(label: str, text: str, deck: Deck) -> list[re.Match[str]]:
    """Where the label stands, other than in an echo of the input. There is at least one."""
    own, by_name, echo = [], {}, ""
    for lead, match in _whole_words(label, text):
        number = NUMBER.match(text, _past_gap(text, match))
        if number and deck.has_number(lead + match[0], number[0]):
            echo = shown(text, match.start(), number.end())
            continue
        own.append(match)
        if _VALUE_FOLLOWS.match(text, match.end()):
            word = _WORD_BEFORE.search(lead)
            by_name[word and word[1]] = match
    if not own:
        raise _missing(quote(label), echo)
    if len(by_name) > 1:
        first, second = (shown(text, each.start(), each.end()) for each in [*by_name.values()][:2])
        raise refusal(
            f"{quote(label)} fits both {first} and {second}. Make the label longer, or begin it "
            "with \\n for the start of a line"
        )
    return own


def _whole_words(label: str, text: str) -> Iterator[tuple[str, re.Match[str]]]:
    """Where the label stands as whole words, each with what is before it on its line."""
    words = label.lstrip("\n")
    word_end = r"(?!\w)" if words[-1:].isalnum() else ""
    for match in re.finditer(re.escape(words) + word_end, text):
        lead = before(text, match.start())
        is_inside_word = re.fullmatch(r"\w\w", lead[-1:] + words[:1])
        if not is_inside_word and (words == label or not lead.strip()):
            yield lead, match


def _past_gap(text: str, label: re.Match[str]) -> int:
    gap = _GAP.match(text, label.end(), label.end() + 5 * REACH)
    return gap.end() if gap else label.end()


def _numbers_after(label: str, text: str, match: re.Match[str]) -> list[re.Match[str]]:
    """Only a number right after the label will do, and those that follow with no word between."""
    start = _past_gap(text, match)
    number, gap = NUMBER.match(text, start), text[match.end() : start]
    doubt = "is not followed by a number"
    if number is None or (doubt := _doubt(gap, number[0], after(text, number.end()))):
        raise refusal(f"in {shown(text, match.start(), start)}, {quote(label)} {doubt}")
    numbers = [number]
    while between := _BETWEEN.match(text, numbers[-1].end()):
        following = NUMBER.match(text, between.end())
        if not (following and _ENDS_NUMBER.match(text, following.end())):
            if after(text, between.end()).startswith("***"):
                raise refusal(f"a number after {quote(label)} has overflowed into asterisks")
            if following:
                _check_scale(text, following)
            break
        # A new line goes on with the numbers only if it has nothing else.
        if "\n" in between[0] and NUMBER.sub("", after(text, between.end())).strip(" \t,;"):
            break
        numbers.append(following)
    return numbers


def _is_series(text: str, first: re.Match[str], others: list[re.Match[str]]) -> bool:
    """Whether the others are of the first's kind: not its node's number, or the next table."""
    if not others:
        return False
    between = text[first.end() : others[0].start()]
    if "\n" in between:
        return not NUMBER.search(after(text, others[0].end()))
    is_alike = is_whole(first[0]) == is_whole(others[0][0])
    return len(others) > 1 or (is_alike and between != ",")


def _doubt(gap: str, number: str, rest_of_line: str) -> str:
    """Why `number` may not be the label's value, if there is a reason."""
    is_index = is_whole(number) and not gap.strip() and re.search("[=:]", rest_of_line)
    if is_index or rest_of_line.lstrip().startswith("="):
        return f"is followed by {number}, which is part of a name. Make all of that name the label"
    if goes_on(number, rest_of_line):
        return (
            f"is followed by {number} and more digits. Print plain numbers, with a decimal "
            "point and no thousands separators"
        )
    if suffix := scale_after(rest_of_line):
        return f"is followed by {_with_scale(number, suffix)}"
    if "\n" in gap and NUMBER.search(rest_of_line):
        return (
            "stands above a row of several numbers, and any of them could be meant. --read can "
            "take a column"
        )
    return ""


def _with_scale(number: str, suffix: str) -> str:
    return (
        f"{number}{suffix}, and {suffix} may be a factor, as in SPICE. Print plain numbers or, if "
        "it is always there, write it after the group of a pattern=, and keep to that unit"
    )


def _check_scale(text: str, number: re.Match[str]) -> None:
    if suffix := scale_after(after(text, number.end())):
        line = shown(text, number.start(), number.end())
        raise refusal(f"in {line} stands {_with_scale(number[0], suffix)}")
