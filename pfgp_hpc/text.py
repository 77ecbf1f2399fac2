"""Text as people save and type it: encodings, line ends, numbers and misspelt words."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

from pfgp_hpc.errors import InputError
from pfgp_hpc.privacy import without_passwords

# The first that fits is taken. UTF-16 and UTF-32 need their byte-order mark, and the last fits all.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_FOREIGN = {
    b"PK\x03\x04": "a zip archive, or a spreadsheet workbook that is damaged or is no .xlsx",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF document",
    b"{\\rtf": "rich text (RTF)",
}
# Fortran drops the letter from a three-digit exponent: 1.0-100.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dDqQ]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")


def read_text(path: Path, *, what: str, limit: int) -> str:
    """The text of a file of at most `limit` bytes. `what` names the kind of file in messages."""
    try:
        with path.open("rb") as file:
            data = b"" if (too_large := path.stat().st_size > limit) else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist.{_similar_file(path)}") from None
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None
    if too_large or len(data) > limit:
        raise InputError(f"The {what} {path} is larger than the limit of {limit / 1e6:g} MB.")
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"{path} is {kind}, but a {what} must be plain text.")
    if "\0" in (text := decode(data)):
        line = text.partition("\0")[0].count("\n") + 1
        raise InputError(
            f"{path} has a zero byte in line {line}. It may be binary data, or UTF-16 that is cut "
            f"short or has no byte-order mark. Save the {what} as plain text in UTF-8."
        )
    return text


def decode(data: bytes) -> str:
    """Unicode or else Western European Windows text, with "\\n" for every line end."""
    from charset_normalizer import from_bytes  # Not every rank or command reads a file.

    # With a sample of one character, only validity counts. Left to judge by how the text looks,
    # the library garbles short files of good UTF-8.
    matches = from_bytes(
        data,
        cp_isolation=_ENCODINGS,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    text = str(matches.best()).rstrip("\x1a\0")  # the end-of-file marks of DOS programs
    return re.sub(r"\r\r?\n|\r", "\n", text.replace("\ufeff", ""))


def encoding_hint(name: str) -> str:
    """For a name that a file seems to lack: a sentence with a leading space, or nothing."""
    return "" if name.isascii() else " If its letters are garbled, save the file as UTF-8."


def _similar_file(path: Path) -> str:
    try:
        return suggest(path.name, [other.name for other in path.parent.iterdir()], cutoff=0.8)
    except OSError:
        return ""


def parse_number(word: str) -> float:
    """Like `float`, but also reads Fortran's 1.0D-3 and the typographic minus sign."""
    word = word.strip().replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if "_" in word:
        raise ValueError(f"{quote(word)} is not a number")
    if match := _FORTRAN.fullmatch(word):
        word = "e".join(part for part in match.groups() if part)
    return float(word)


def fold(name: str) -> str:
    """Without the differences that people do not mean."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold())


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def quote(value: object) -> str:
    """A user's value for a message: short, on one line and without control characters."""
    shown = str(value).lower() if isinstance(value, bool) else repr(value)
    shown = without_passwords(shown)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def suggest(word: str, choices: Iterable[str], *, cutoff: float = 0.6) -> str:
    """A question that offers the choice closest to `word`, with a leading space; or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1, cutoff=cutoff)
    return f" Did you mean {quote(by_folded[close[0]])}?" if close else ""


def abridged(words: Sequence[str], most: int) -> str:
    """For instance "a, b, c" or, if there are more than `most`, "a, b, ..."."""
    return ", ".join([*words[:most], "..."] if len(words) > most else words)


def number_ranges(numbers: Iterable[int]) -> str:
    """For instance "1 to 3, 7", of rising numbers."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return abridged([f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs], 8)


def counted(count: int, noun: str) -> str:
    """For instance "1 run" or "2,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_text(cell: str) -> str:
    """Put an apostrophe wherever a spreadsheet, splitting at , or ; would start a formula."""
    return re.sub(r"""(^|;)(?=[\s"]*[-=+@'])""", r"\1'", cell)


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return re.sub(r"(^|;)'", r"\1", cell)
