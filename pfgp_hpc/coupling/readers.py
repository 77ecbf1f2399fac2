"""Where each output of a program is to be found: the options --read, --label and --result."""

import math
import re
import shlex
import tempfile
import traceback
from collections.abc import Callable, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from pfgp_hpc.coupling import columns, histories, json_path, printout
from pfgp_hpc.coupling.deck import Deck
from pfgp_hpc.coupling.numerals import Found, refusal
from pfgp_hpc.coupling.python_file import import_functions
from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import Output, OutputNames
from pfgp_hpc.text import counted, located, quote, suggest
from pfgp_hpc.workers.function import flat_numbers
from pfgp_hpc.workers.outcome import RunCrashed

_KINDS = ("label", "column", "pattern", "json", "python")
_KEYS = (*_KINDS, "file", "after", "take", "early")
# From the numbers that are candidates for one element, with their places, the one to take.
_TAKES: dict[str, Callable[[list[tuple[float, int]]], tuple[float, int]]] = {
    "max": max,
    "min": min,
    "absmax": lambda pairs: max((abs(value), place) for value, place in pairs),
    "first": lambda pairs: pairs[0],
    "last": lambda pairs: pairs[-1],
}
# Older Windows programs print 1.#INF00 or -1.#IND00, cut to the format's digits.
_WINDOWS_NAN = re.compile(r"1\.#[A-Z]+\d*(?:[eE][+-]\d+)?")

Finder = Callable[[str, Deck], Found]


@dataclass(frozen=True, kw_only=True)
class Reader:
    """One output, from the text of a file or of standard output, or else from a function."""

    output: Output | None  # None for all the numbers of the text, however many
    file: str | None = None
    find: Finder | None = None
    function: Callable[[Path], Any] | None = None
    take: str | None = None
    may_end_early: bool = False

    def from_text(self, text: str, deck: Deck) -> Found:
        assert self.find is not None
        text = _WINDOWS_NAN.sub("NaN", text.replace("\N{MINUS SIGN}", "-"))
        found = self.find(text, deck)
        if not found.tables and self.take != "first":  # Tables have a check of their own.
            histories.check_overflow(text, found, only_at_end=self.take == "last")
        return self._shaped(found, text)

    def from_folder(self, folder: Path, earlier: list[float] | None) -> Found:
        """`earlier` is what `peek` gave before the program ran."""
        try:
            values = self._call(folder)
        except RunCrashed:
            raise
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            reason = f"{type(error).__name__}: {error}".replace(f"{folder}/", "")
            raise RunCrashed(f"reading {self.output} raised {reason}") from None
        if values == earlier:
            with tempfile.TemporaryDirectory() as empty:
                if self.peek(Path(empty)) != values:  # It may be a default for "no result".
                    raise RunCrashed(
                        f"{self.output} is the same as before the program ran, so it comes from "
                        "a file that was copied in"
                    )
        name = getattr(self.function, "__name__", "the function")
        return self._shaped(Found(values, [f"{name}()"] * len(values)))

    def peek(self, folder: Path) -> list[float] | None:
        """What the function makes of a folder in which no program has run, if anything."""
        with suppress(Exception, SystemExit):
            return self._call(folder)
        return None

    def _call(self, folder: Path) -> list[float]:
        assert self.function is not None
        with chdir(folder):  # A bare file name must not mean an old result beside the job.
            return flat_numbers(self.function(folder))

    def _shaped(self, found: Found, text: str = "") -> Found:
        """The numbers that are wanted, with what the campaign compares between runs."""
        taken = self._sized(found)
        if self.output is None or self.may_end_early:
            return taken
        return taken._replace(shape=histories.shape_of(text, found, taken, self.take))

    def _sized(self, found: Found) -> Found:
        if self.output is None:
            return found
        name, size, count = self.output.name, self.output.size or 1, len(found.values)
        if count == size and not self.take:
            return found
        if not self.take:
            raise refusal(
                f"{self.output} has {counted(count, 'number')} in the result, and not {size}. For "
                f"all of them, call it {name}[{count}]; or add take= with {', '.join(_TAKES)}"
            )
        if count % size or (size not in (1, count) and set(found.tables) - {size}):
            lengths = " and ".join(map(str, sorted(set(found.tables))[:5]))
            tables = f", in tables of {lengths} rows" if lengths else ""
            raise refusal(
                f"{self.output} has {counted(count, 'number')} in the result{tables}, "
                f"which are not sets of {size} to take the {self.take} of"
            )
        pairs = [(value, place) for place, value in enumerate(found.values)]
        taken = [_take(self.take, pairs[element::size]) for element in range(size)]
        return Found([value for value, _ in taken], [found.sources[place] for _, place in taken])


def _take(which: str, pairs: list[tuple[float, int]]) -> tuple[float, int]:
    # A maximum would pass over NaN, with which the solver says that it has gone wrong.
    broken = [pair for pair in pairs if math.isnan(pair[0]) and which not in ("first", "last")]
    return broken[0] if broken else _TAKES[which](pairs)


def make_readers(reads: Sequence[str], labels: Sequence[str], result: str | None) -> list[Reader]:
    if reads and labels:
        raise InputError("Give --read or --label, not both: --read 'NAME label=TEXT' does either.")
    if not all(label.strip() for label in labels):
        raise InputError("--label needs the text that stands before the number.")
    _check_file("--result", result)
    readers = [_parse(text, result) for text in reads]
    for label in labels:
        find = partial(printout.read_last, label)
        readers.append(
            Reader(output=Output(" ".join(label.split())), file=result, find=find, take="last")
        )
    return readers or [Reader(output=None, file=result, find=lambda t, _: printout.read_all(t))]


def names_of(readers: Sequence[Reader]) -> OutputNames:
    """There are none if a label stands twice, as it may."""
    names = OutputNames(tuple(each.output for each in readers if each.output))
    return names if len(names.columns) == len(names.parts) else OutputNames()


def _parse(text: str, result: str | None) -> Reader:
    with located(f"--read {quote(text)}"):
        try:
            name, given = _split(text)
            (output,) = OutputNames.parse([name])
            kinds = [key for key in _KINDS if key in given]
            if len(kinds) != 1:
                raise ValueError(f"after the name, give one of {'=, '.join(_KINDS)}=")
            if "after" in given and kinds != ["column"]:
                raise ValueError("after= goes only with column=")
            if (take := given.get("take")) not in (None, *_TAKES):
                raise ValueError(f"take= must be one of {', '.join(_TAKES)}")
            if given.get("early", "ok") != "ok":
                raise ValueError("write early=ok, to say that a history may end sooner than most")
            reader = Reader(output=output, take=take, may_end_early="early" in given)
            if kinds == ["python"]:
                return replace(reader, function=_function(given))
            file = given.get("file", result)
            _check_file("file=", file)
            find = _finder(kinds[0], given, is_counted=not take)
            return replace(reader, file=file, find=find)
        except ValueError as error:
            raise InputError(re.sub(r"(?<![.?])$", ".", str(error))) from None


def _split(text: str) -> tuple[str, dict[str, str]]:
    """The name, and each key's value. Quotes hold words together, and a backslash is itself."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    name, *pairs = [*words] or [""]
    if "=" in name:
        raise ValueError("begin with the output's name, as in 'tip column=4'")
    given: dict[str, str] = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        if key.lower() not in _KEYS or not value.strip():
            hint = suggest(key, _KEYS) if value else ""
            raise ValueError(
                f"{quote(pair)} is not KEY=VALUE with a key of {', '.join(_KEYS)}."
                + (hint or " Put text that has spaces in quotes")
            )
        if key.lower() in given:
            raise ValueError(f"{key}= is given twice")
        given[key.lower()] = value
    return name, given


def _finder(kind: str, given: dict[str, str], *, is_counted: bool) -> Finder:
    value = given[kind]
    if kind == "label":
        return partial(printout.read_label, value.replace("\\n", "\n"))
    if kind == "json":
        steps = json_path.parse_path(value)
        return lambda text, _: json_path.read_path(steps, text)
    if kind == "pattern":
        try:
            pattern = re.compile(value, re.MULTILINE)
        except (re.error, OverflowError) as error:
            raise ValueError(f"the pattern is not a regular expression: {error}") from None
        if pattern.groups != 1:
            raise ValueError("the pattern needs one group, (\\S+), where the number stands")
        return partial(printout.read_pattern, pattern)
    column = int(value) if re.fullmatch(r"-?[0-9]{1,9}", value) else value
    if isinstance(column, int) and column < 1:
        raise ValueError("columns are counted from 1")
    return partial(columns.read_column, column, given.get("after"), is_counted=is_counted)


def _function(given: dict[str, str]) -> Callable[[Path], Any]:
    file, _, name = given["python"].rpartition(":")
    if not file or "file" in given:
        raise ValueError("write python=FILE.py:FUNCTION. The function opens the files itself")
    return import_functions(Path(file), [name])[0]


def _check_file(option: str, name: str | None) -> None:
    if name is not None and (Path(name).is_absolute() or ".." in Path(name).parts):
        raise InputError(f"{option} must be inside the run's folder, or workers would share it.")
