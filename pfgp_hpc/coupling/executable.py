"""A program as a model: fill its input files in a new folder, run it, read the numbers."""

import errno
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from itertools import groupby, islice
from pathlib import Path
from typing import IO, Any

from pfgp_hpc.coupling.deck import Deck
from pfgp_hpc.coupling.numerals import Found, refusal
from pfgp_hpc.coupling.readers import Reader, make_readers, names_of
from pfgp_hpc.coupling.run_folders import Keep, run_folder
from pfgp_hpc.coupling.templates import FIELD, check_fields, fill, spelt_out
from pfgp_hpc.coupling.wiring import Wiring
from pfgp_hpc.errors import InputError
from pfgp_hpc.text import decode, quote, read_text
from pfgp_hpc.workers.launch import hint_at_dot_slash
from pfgp_hpc.workers.outcome import LOG_BYTES, RunCrashed, Values

MAX_TEXT_BYTES = 100_000_000
THEN = "--then"
# In the run's folder: its standard output, if a result is read from that.
PRINTED = "pfgp-stdout.txt"
# Titles and settings stand near the top of a file, and a mesh is not searched for them.
_MOST_DECK_FILES, _MOST_DECK_BYTES = 200, 200_000


class Executable:
    """Runs `command`, or several with `THEN` between them, in a new folder for each point.

    `{{name}}` in a template or an argument becomes that input's value, or that config key's.
    """

    def __init__(
        self,
        command: Sequence[str],
        input_names: list[str],
        *,
        templates: Sequence[Path] = (),
        copies: Sequence[Path] = (),
        result: str | None = None,
        labels: Sequence[str] = (),
        reads: Sequence[str] = (),
        stdin: str | None = None,
        keep: Keep = "crashed",
        spreads: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        command = [part for word in command for part in _words(word, input_names)]
        self._commands = _commands(command)
        for path in copies:
            if not path.exists():
                raise InputError(f"--copy {path} does not exist (looked in {Path.cwd()}).")
        self._readers = make_readers(reads, labels, result)
        self.input_names, self.output_names = input_names, names_of(self._readers)
        if reads and not self.output_names:
            raise InputError("Each --read needs a name of its own.")
        self._templates = {
            path.name.removesuffix(".template"): spelt_out(
                read_text(path, what="template", limit=MAX_TEXT_BYTES), input_names
            )
            for path in templates
        }
        self._copies = [path.absolute() for path in copies]
        self._copied_texts = list(islice(_beginnings(self._copies), _MOST_DECK_FILES))
        self.shapes: dict[str, dict[str, Any]] = {}  # of the latest run, by output
        self._stdin, self._keep, self._home = stdin, keep, Path.cwd()
        check_fields([*self._templates.values(), *command], input_names, spreads or {})
        self._texts = [*self._templates.values(), *command]

    def require_field(self, name: str) -> None:
        check_fields(self._texts, [name], {})

    def __call__(self, values: Values, config: dict[str, Any]) -> list[float]:
        self.shapes = {}
        fields = config | dict(zip(self.input_names, values, strict=True))
        with (
            run_folder(self._home, self._keep, fields) as folder,
            (folder / PRINTED).open("w+b") as printed,
            Wiring() as wiring,
        ):
            filled = {name: fill(text, fields) for name, text in self._templates.items()}
            for name, text in filled.items():
                wiring.filled(name, self._templates[name], text)
            self._lay_out(folder, filled)
            earlier = [
                each.peek(folder) if each.function and self._copies else None
                for each in self._readers
            ]
            self._run(folder, fields, printed, wiring)

            @cache
            def text_of(file: str | None) -> str:
                text = _result_text(folder, file, printed)
                if file and text == filled.get(os.path.normpath(file)):
                    raise RunCrashed(f"the program has left the input file {file} as it was")
                return text

            deck = Deck([*filled.values(), *self._copied_texts])
            outputs: list[float] = []
            for reader, before in zip(self._readers, earlier, strict=True):
                if reader.function:
                    found = reader.from_folder(folder, before)
                else:
                    found = reader.from_text(text_of(reader.file), deck)
                wiring.read(reader, found)
                outputs += _without_nan(reader, found, len(outputs))
                if found.shape and reader.output:
                    self.shapes[reader.output.name] = found.shape._asdict()
            return outputs

    def _lay_out(self, folder: Path, filled: Mapping[str, str]) -> None:
        for path in self._copies:
            copy = shutil.copytree if path.is_dir() else shutil.copy
            copy(path, folder / path.name)
        for reader in self._readers:  # A copied old result must not pass for this run's.
            if reader.file:
                (folder / reader.file).unlink(missing_ok=True)
        for name, text in filled.items():
            (folder / name).write_text(text, encoding="utf-8")

    def _run(
        self, folder: Path, fields: Mapping[str, Any], printed: IO[bytes], wiring: Wiring
    ) -> None:
        is_read = any(each.find and not each.file for each in self._readers)
        try:
            for turn, words in enumerate(self._commands):
                command = [fill(word, fields, sys.maxsize) for word in words]
                wiring.ran(command)
                stdin = self._stdin if turn == 0 else None
                _call(command, folder, stdin, printed if is_read else None)
        finally:
            printed.seek(max(0, printed.seek(0, os.SEEK_END) - LOG_BYTES // 2))
            print(printed.read().decode(errors="replace"), end="", file=sys.stderr)


def _words(word: str, input_names: list[str]) -> list[str]:
    """An argument that is a vector's field alone becomes one for each of its inputs."""
    spelt, field = spelt_out(word, input_names), FIELD.fullmatch(word)
    if field and not field[1].endswith(","):
        return [each[0] for each in FIELD.finditer(spelt)]
    return [spelt]


def _commands(words: Sequence[str]) -> list[list[str]]:
    commands = [list(part) for is_then, part in groupby(words, THEN.__eq__) if not is_then]
    if len(commands) != 1 + list(words).count(THEN):
        raise InputError(f"{THEN} must stand between two commands.")
    for turn, command in enumerate(commands):
        if program := shutil.which(command[0]):
            command[0] = str(Path(program).absolute())
        elif not (turn and "/" in command[0]):  # An earlier command may make it.
            raise InputError(
                f"The program {quote(command[0])} does not exist or is not executable (looked in "
                f"{Path.cwd() if '/' in command[0] else 'PATH'})."
                + hint_at_dot_slash(command[0], Path.cwd())
            )
    return commands


def _call(command: list[str], folder: Path, stdin: str | None, stdout: IO[bytes] | None) -> None:
    name = Path(command[0]).name
    try:
        with (folder / (stdin or os.devnull)).open("rb") as given:
            code = subprocess.call(command, cwd=folder, stdin=given, stdout=stdout)
    except OSError as error:
        file = Path(error.filename or name).name
        raise RunCrashed(f"cannot run {name}: {file}: {error.strerror}") from None
    if code:
        raise RunCrashed(f"{name} exited with code {code}")


def _result_text(folder: Path, file: str | None, printed: IO[bytes]) -> str:
    try:
        with ExitStack() as stack:
            source = stack.enter_context((folder / file).open("rb")) if file else printed
            if source.seek(0, os.SEEK_END) > MAX_TEXT_BYTES:
                raise refusal(
                    f"{file or 'the printed result'} is over {MAX_TEXT_BYTES // 10**6} MB. Read a "
                    "file that large with --read 'NAME python=FILE.py:FUNCTION'"
                )
            source.seek(0)
            return decode(source.read())
    except OSError as error:
        cause = "the program has not written it" if error.errno == errno.ENOENT else error.strerror
        raise RunCrashed(f"cannot read {file}: {cause}") from None


def _beginnings(copies: Sequence[Path]) -> Iterator[str]:
    for path in copies:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            with suppress(OSError), file.open("rb") as source:
                yield decode(source.read(_MOST_DECK_BYTES))


def _without_nan(reader: Reader, found: Found, first: int) -> list[float]:
    """The worker would refuse NaN too, but by then the folder would be gone."""
    for index, value in enumerate(found.values):
        if math.isnan(value):
            raise refusal(
                f"{reader.output.name if reader.output else f'output {first + index}'} is NaN"
            )
    return found.values
