"""A program as a model: fill its input files in a scratch folder, run it, read the numbers."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from pfgp_hpc.coupling.printout import read_numbers
from pfgp_hpc.errors import InputError
from pfgp_hpc.text import quote, read_text, suggest
from pfgp_hpc.workers.launch import hint_at_dot_slash
from pfgp_hpc.workers.outcome import Fault, RunCrashed
from pfgp_hpc.workers.process import LOG_BYTES

MAX_TEXT_BYTES = 100_000_000

_FIELD = re.compile(r"\{\{\s*([^{}:\n]+?)\s*(?::([^{}\n]*))?\}\}")


class Executable:
    """Runs `command` in a new folder for each point.

    `{{name}}` in a template or an argument becomes that input's value, or that config key's.
    The outputs are the number after each label or, with no labels, all numbers in the result.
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
    ) -> None:
        program = shutil.which(command[0])
        if program is None:
            raise InputError(
                f"The program {quote(command[0])} does not exist or is not executable (looked in "
                f"{Path.cwd() if '/' in command[0] else 'PATH'})."
                + hint_at_dot_slash(command[0], Path.cwd())
            )
        for path in copies:
            if not path.exists():
                raise InputError(f"--copy {path} does not exist (looked in {Path.cwd()}).")
        if not all(label.strip() for label in labels):
            raise InputError("--label needs the text that stands before the number.")
        if result is not None and (Path(result).is_absolute() or ".." in Path(result).parts):
            raise InputError("--result must be inside the run's folder, or workers would share it.")
        self.input_names = input_names
        self._command = [str(Path(program).absolute()), *command[1:]]
        self._templates = {
            path.name.removesuffix(".template"): read_text(
                path, what="template", limit=MAX_TEXT_BYTES
            )
            for path in templates
        }
        self._copies = [path.absolute() for path in copies]
        self._result = result
        self._labels = labels
        self._refuse_unused_inputs()

    def __call__(self, values: list[float], config: dict[str, Any]) -> list[float]:
        fields = config | dict(zip(self.input_names, values, strict=True))
        with (
            tempfile.TemporaryDirectory(prefix="run-", ignore_cleanup_errors=True) as name,
            tempfile.TemporaryFile() as printed,
        ):
            folder = Path(name)
            self._lay_out(folder, fields)
            command = [fill(argument, fields) for argument in self._command]
            stdout = printed if self._result is None else None
            finished = subprocess.run(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=stdout, check=False
            )
            print(_tail(printed, LOG_BYTES // 2), end="", file=sys.stderr)
            if finished.returncode != 0:
                raise RunCrashed(f"{Path(command[0]).name} exited with code {finished.returncode}")
            return read_numbers(self._result_text(folder, printed), self._labels)

    def _refuse_unused_inputs(self) -> None:
        """An input that never reaches the program would give a wrong answer and no error."""
        texts = [*self._templates.values(), *self._command]
        used = {match[1] for text in texts for match in _FIELD.finditer(text)}
        for name in self.input_names:
            if name not in used:
                raise InputError(
                    f"No template or argument has the field {{{{{name}}}}}, so that input would "
                    f"not reach the program. The fields are: {', '.join(sorted(used)) or 'none'}."
                )

    def _lay_out(self, folder: Path, fields: Mapping[str, Any]) -> None:
        for path in self._copies:
            copy = shutil.copytree if path.is_dir() else shutil.copy
            copy(path, folder / path.name)
        if self._result is not None:  # A copied old result must not pass for this run's.
            (folder / self._result).unlink(missing_ok=True)
        for name, text in self._templates.items():
            (folder / name).write_text(fill(text, fields), encoding="utf-8")

    def _result_text(self, folder: Path, printed: IO[bytes]) -> str:
        if self._result is None:
            return _tail(printed, MAX_TEXT_BYTES)
        try:
            with (folder / self._result).open("rb") as file:
                return _tail(file, MAX_TEXT_BYTES)
        except OSError as error:
            raise RunCrashed(f"cannot read {self._result}: {error.strerror}") from None


def fill(text: str, fields: Mapping[str, Any]) -> str:
    """Replace each `{{name}}` or `{{name:FORMAT}}`. With no format, a number keeps every digit."""

    def value(match: re.Match[str]) -> str:
        name, style = match[1], match[2] or ""
        if name not in fields:
            problem = f"{quote(name)} is neither an input nor in the config.{suggest(name, fields)}"
            raise RunCrashed(problem, Fault.FINAL)
        try:
            return format(fields[name], style)
        except (TypeError, ValueError) as error:
            raise RunCrashed(f"the format in {match[0]} is wrong: {error}", Fault.FINAL) from None

    return _FIELD.sub(value, text)


def _tail(file: IO[bytes], size: int) -> str:
    file.seek(max(0, file.seek(0, 2) - size))
    return file.read().decode(errors="replace")
