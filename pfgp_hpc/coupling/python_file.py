"""Find a model's function in a user's Python file."""

import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.text import quote, suggest


def import_functions(file: Path, names: list[str]) -> list[Callable[..., Any]]:
    spec = importlib.util.spec_from_file_location(file.stem, file.resolve())
    if spec is None or spec.loader is None or not file.is_file():
        raise InputError(f"The file {file} does not exist (looked in {Path.cwd()}).")
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(file.stem, module)
    sys.path.insert(0, str(file.resolve().parent))  # As when the file is run as a script.
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        raise InputError(
            f"Importing {file}{''.join(lines[-1:])} raised {type(error).__name__}: {error}"
        ) from None
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    for name in names:
        if name not in functions:
            raise InputError(f"{file} has no function {quote(name)}.{suggest(name, functions)}")
    return [functions[name] for name in names]
