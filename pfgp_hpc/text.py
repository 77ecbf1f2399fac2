"""Text as people save and type it: encodings, line ends, numbers and misspelt words."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

from pfgp_hpc.errors import InputError
from pfgp_hpc.privacy import without_passwords

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "mac-roman"),
)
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


def read_text(path: Path, *, what: str, limit: int, expected: Sequence[str] = ()) -> str:
    """The text of a file of at most `limit` bytes, with "\\n" for every line end.

    A file that is not Unicode is read in the first code page that spells all the `expected` words,
    or else as Western European Windows text. `what` names the kind of file in messages.
    """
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
    try:
        text = decode(data, expected)
    except UnicodeError:
        raise InputError(f"{path} is damaged or cut short. Save it again as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} holds binary data, but a {what} must be plain text.")
    return text


def decode(data: bytes, expected: Sequence[str] = ()) -> str:
    """As `read_text` does. Raises UnicodeError."""
    text = _decode(data, expected).rstrip("\x1a\0")  # the end-of-file marks of DOS programs
    return re.sub(r"\r\r?\n|\r", "\n", text.replace("\ufeff", ""))


def _decode(data: bytes, expected: Sequence[str]) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    start = data[:1000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", errors="surrogateescape")
    # UTF-8 into which a few letters were pasted from a Windows program.
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if 2 * (len(text) - len(data.decode("utf-8", errors="ignore"))) <= beyond_ascii:
        strays = {0xDC00 + b: bytes([b]).decode(_CODE_PAGES[0], "replace") for b in range(128, 256)}
        if _spells(text := text.translate(strays), expected):
            return text
    for encoding in _CODE_PAGES:
        if _spells(data[:100_000].decode(encoding, errors="replace"), expected):
            return data.decode(encoding, errors="replace")
    return data.decode(_CODE_PAGES[0], errors="replace")


def _spells(text: str, words: Sequence[str]) -> bool:
    start = text[:100_000].casefold()
    return all(word.casefold() in start for word in words if not word.isascii())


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
    return ", ".join([*words[:most], "..."][: len(words)])


def number_ranges(numbers: Iterable[int]) -> str:
    """For instance "1 to 3, 7", of rising numbers."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return abridged([f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs], 8)


def counted(count: int, noun: str) -> str:
    """For instance "1 run" or "2,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
