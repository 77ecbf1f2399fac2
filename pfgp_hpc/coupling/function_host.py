"""Load a user's Python file and, as a script, call its functions for another interpreter.

It runs in the user's own environment, on Python 3.7 or later, and so imports nothing of ours. Each
request and reply is a line of JSON on a pipe of its own, which leaves the model free to print.
"""

from __future__ import annotations

import importlib.util
import inspect
import json
import os
import sys
import traceback
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any


class ImportFailed(Exception):
    """Its cause is what the file raised."""


def functions_in(file: Path) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location(file.stem, file.resolve())
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(file.stem, module)
    sys.path.insert(0, str(file.resolve().parent))  # As when the file is run as a script.
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        raise ImportFailed(
            f"Importing {file}{''.join(lines[-1:])} raised {type(error).__name__}: {error}"
        ) from error
    return {key: value for key, value in vars(module).items() if callable(value)}


def _parameters(function: Any) -> list[tuple[str, int, bool]] | None:
    """The name and kind of each, and whether it has a default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [(each.name, each.kind.value, each.default is not each.empty) for each in found]


def _argument(value: Any) -> Any:
    """A list stands for an array, and stays a list where there is no NumPy."""
    if not isinstance(value, list) or importlib.util.find_spec("numpy") is None:
        return value
    import numpy as np

    return np.array(value, dtype=object if str in map(type, value) else float)


def _plain(result: Any) -> Any:
    """In JSON's types. What is no number becomes text, for the complaint."""
    if isinstance(result, Mapping):
        return {key: _plain(value) for key, value in result.items() if isinstance(key, str)}
    if hasattr(result, "tolist"):
        result = result.tolist()
    if isinstance(result, (list, tuple)):
        return [_plain(part) for part in result]
    if result is None or isinstance(result, str):
        return result
    try:
        return float(result)
    except (TypeError, ValueError, OverflowError):
        return f"{result!r:.100}"


def _answer(function: Any, arguments: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    try:
        return {"result": _plain(function(*map(_argument, arguments), **keywords))}
    except (Exception, SystemExit) as error:
        frames = error.__traceback__
        traceback.print_exception(type(error), error, frames and frames.tb_next)
        return {"error": f"{type(error).__name__}: {error}"}


def _serve(file: str, requests: int, replies: int) -> None:
    with open(requests) as asked, open(replies, "w", buffering=1) as answers:
        for pipe in (requests, replies):  # or a solver's daemon could hide that we have died
            os.set_inheritable(pipe, False)
        try:
            functions = functions_in(Path(file))
        except ImportFailed as failure:
            print(json.dumps({"error": str(failure)}), file=answers)
            return
        found = {name: _parameters(each) for name, each in functions.items()}
        print(json.dumps({"result": found}), file=answers)
        for line in asked:
            name, arguments, keywords, arrays = json.loads(line)
            keywords.update({key: _argument(keywords[key]) for key in arrays})
            reply = _answer(functions[name], arguments, keywords)
            sys.stdout.flush()
            print(json.dumps(reply), file=answers)


if __name__ == "__main__":
    # The files beside this one would hide the user's modules of the same names.
    sys.path[:] = [each for each in sys.path if Path(each) != Path(__file__).resolve().parent]
    with suppress(KeyboardInterrupt):
        _serve(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
