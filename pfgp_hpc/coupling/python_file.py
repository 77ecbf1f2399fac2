"""Find a model's function in a user's Python file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pfgp_hpc.coupling.function_host import ImportFailed, functions_in
from pfgp_hpc.coupling.interpreter import Interpreter
from pfgp_hpc.errors import InputError
from pfgp_hpc.text import quote, suggest


def import_functions(
    file: Path, names: list[str], python: str | None = None
) -> list[Callable[..., Any]]:
    """With `python`, that interpreter runs them. An error's cause is what the file raised here."""
    if not file.is_file():
        raise InputError(f"The file {file} does not exist (looked in {Path.cwd()}).")
    if file.suffix != ".py":
        raise InputError(f"{file} is not a Python file. Give one whose name ends in .py.")
    try:
        functions = Interpreter(python, file).functions() if python else functions_in(file)
    except ImportFailed as failure:
        raise InputError(str(failure)) from failure.__cause__
    for name in names:
        if name not in functions:
            raise InputError(f"{file} has no function {quote(name)}.{suggest(name, functions)}")
    return [functions[name] for name in names]
