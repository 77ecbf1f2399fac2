"""A Python function as it is in memory: its code, and every value that the code can reach."""

import dis
import functools
import inspect
import io
import os
import random
import re
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from pfgp_hpc.fingerprint.digests import Fingerprint
from pfgp_hpc.fingerprint.sources import MOST_BYTES, Sources, is_library
from pfgp_hpc.privacy import is_secret_name

# Values inside another, each with the name of the part that it belongs to.
Parts = Iterator[tuple[str, Any]]

# These differ in every process, and say nothing of what the function computes.
_PASSED_OVER = (random.Random, np.random.RandomState, np.random.Generator, io.IOBase)
# A library's object can lead to all of a program.
_DEEPEST, _MOST_OBJECTS = 40, 100_000
# The entries of a small table get names of their own, so that a counter among them hides no other.
_MOST_NAMED, _MOST_DOTS = 64, 3
# Variables that a scheduler sets anew for each job.
_OF_THE_JOB = re.compile(r"SLURM|PBS|LSB|FLUX|TMP|HOSTNAME")
# So many texts, of up to this length, are tried as the names of files.
_MOST_TEXTS, _LONGEST_TEXT = 1000, 200


class Objects:
    """Adds values to a fingerprint, each under the name of the variable that leads to it."""

    def __init__(self, found: Fingerprint, sources: Sources) -> None:
        self._found, self._sources = found, sources
        self._seen: dict[int, tuple[str, Any]] = {}  # They are kept, or their ids could recur.
        self._counts: Counter[str] = Counter()
        self._texts: list[str] = []
        self._modules: dict[str, ModuleType] = {}  # the user's own
        self._attributes: set[str] = set()  # that any code refers to

    def add(self, name: str, value: Any) -> None:
        self._visit(name, value, 0)
        # Of a module, only what some code refers to, which may lead to more code.
        while fresh := [part for part in self._module_parts() if not self._counts[part[0]]]:
            for part, item in fresh:
                self._visit(part, item, 0)
        for add in (self._sources.add_place, self._sources.add_mentions):
            for text in self._texts:
                add(text, Path.cwd())

    def _visit(self, name: str, value: Any, depth: int) -> None:
        self._counts[name] += 1
        if isinstance(value, None | int | float | complex | range):
            self._note(name, hex(value) if isinstance(value, int) else repr(value))
        elif isinstance(value, bytes):
            self._note(name, value)
        elif isinstance(value, str | PurePath):
            self._add_text(name, str(value))
        elif id(value) in self._seen and not isinstance(value, tuple):
            self._note(name, self._seen[id(value)][0])
        elif depth < _DEEPEST and self._counts[name] < _MOST_OBJECTS:
            self._seen[id(value)], parts = (name, value), list[tuple[str, Any]]()
            self._note(name, type(value).__qualname__)
            # The user's own code may run here, as __reduce__ for one, and raise anything.
            with suppress(Exception):
                parts += self._parts(name, value)
            for part, item in parts:
                self._visit(part, item, depth + 1)

    def _parts(self, name: str, value: Any) -> Parts:
        if isinstance(value, FunctionType):
            yield from self._function_parts(name, value)
        elif isinstance(value, ModuleType):
            self._add_module(name, value)
        elif isinstance(value, BuiltinMethodType):
            yield from ((name, value.__name__.encode()), (name, value.__self__))
        elif isinstance(value, MethodType):
            yield from ((name, value.__func__), (name, value.__self__))
        elif isinstance(value, functools.partial):
            yield from ((name, value.func), (name, value.keywords))
            yield from ((f"argument {k + 1} of {name}", x) for k, x in enumerate(value.args))
        elif isinstance(value, functools.cached_property):
            yield name, value.func
        elif isinstance(value, property):
            yield name, value.fget
        elif isinstance(value, type):
            yield from _class_parts(name, value)
        else:
            yield from _data_parts(name, value)

    def _function_parts(self, name: str, function: FunctionType) -> Parts:
        is_own = not is_library(function.__code__.co_filename)
        # Of a library's function too, as a decorator holds the user's function here.
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for variable, cell in cells:
            with suppress(ValueError):  # if it has no value yet
                yield variable, cell.cell_contents
        part, codes = f"the code of {function.__name__}", [*_codes_in(function.__code__)]
        for code in codes:
            constants = tuple(each for each in code.co_consts if not isinstance(each, CodeType))
            yield part, (code.co_code, repr((code.co_names, code.co_varnames)).encode(), constants)
        if not is_own:
            return
        for parameter in inspect.signature(function, follow_wrapped=False).parameters.values():
            if parameter.default is not parameter.empty:
                yield parameter.name, parameter.default
        yield from _entries(name, dict(vars(function)))
        used = sorted({each for code in codes for each in code.co_names})
        self._attributes.update(used)
        yield from _named_in_texts(function, codes)
        for step in (step for code in codes for step in dis.get_instructions(code)):
            if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                yield step.argval, function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":  # which may not be in memory yet
                beside = Path(function.__code__.co_filename).absolute().parent
                for each in used:
                    self._sources.add_module(f"{step.argval}.{each}".lstrip("."), beside)

    def _add_module(self, name: str, module: ModuleType) -> None:
        self._note(name, module.__name__)
        file = vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), None)
        if file and not is_library(file):
            self._modules[module.__name__] = module
            if not file.endswith(".py"):  # Compiled code cannot be looked into.
                self._sources.add_file(Path(file))

    def _module_parts(self) -> Parts:
        for name, module in sorted(self._modules.items()):
            for attribute in sorted(self._attributes & vars(module).keys()):
                yield f"{name}.{attribute}", vars(module)[attribute]

    def _add_text(self, name: str, text: str) -> None:
        self._note(name, repr(text))
        if len(text) <= _LONGEST_TEXT and len(self._texts) < _MOST_TEXTS:
            self._texts += [] if text in self._texts else [text]

    def _note(self, name: str, content: str | bytes) -> None:
        self._found.add(name, content.encode() if isinstance(content, str) else content, False)


def _data_parts(name: str, value: Any) -> Parts:
    if isinstance(value, Mapping):
        yield from _entries(name, dict(value))
    elif isinstance(value, set | frozenset):
        yield from _items(name, sorted(value, key=repr))
    elif isinstance(value, list | tuple):
        yield from _items(name, value)
    elif not isinstance(value, _PASSED_OVER):
        yield from _object_parts(name, value)


def _object_parts(name: str, value: Any) -> Parts:
    yield name, type(value)
    if hasattr(type(value), "__array__"):
        if getattr(value, "nbytes", 0) <= MOST_BYTES:
            array = np.ascontiguousarray(value.detach() if hasattr(value, "detach") else value)
            yield name, array.shape
            for part, rows in _stretches(name, array.size):
                own = array.ravel()[rows]
                yield part, own.tolist() if own.dtype.hasobject else own.tobytes()
    elif hasattr(value, "__dict__") and _is_own_class(type(value)):
        yield from _entries(name, dict(vars(value)))
    elif hasattr(value, "__wrapped__"):  # a cached function, or a static or class method
        yield name, value.__wrapped__
    else:
        yield name, _recipe(value)


def _recipe(value: Any) -> Any:
    """What a copy would be made from or, as for a factorised matrix, what it shows of itself."""
    try:
        recipe = value.__reduce_ex__(4)
    except TypeError:
        shown = [k for k, each in vars(type(value)).items() if type(each) is GetSetDescriptorType]
        return [getattr(value, attribute) for attribute in shown]
    if isinstance(recipe, str):
        return recipe
    return (*recipe[:3], *(list(items or ()) for items in recipe[3:5]))


def _named_in_texts(function: FunctionType, codes: list[CodeType]) -> Parts:
    """The variables that the code looks up by their names as it runs."""
    used = {each for code in codes for each in code.co_names}
    texts = [each for code in codes for each in code.co_consts if isinstance(each, str)]
    if used & {"eval", "exec", "globals"}:
        texts += [
            each for k in sorted(used) if isinstance(each := function.__globals__.get(k), str)
        ]
        for word in re.findall(r"\w+", " ".join(texts)):
            yield word, function.__globals__.get(word)
    if used & {"environ", "getenv"}:
        for text in texts:
            if text in os.environ and not (is_secret_name(text) or _OF_THE_JOB.match(text)):
                yield f"${text}", os.environ[text].encode(errors="replace")


def _class_parts(name: str, kind: type) -> Parts:
    yield name, kind.__qualname__.encode()
    if _is_own_class(kind):
        yield name, kind.__bases__
        for attribute, member in vars(kind).items():
            if callable(member) or not attribute.startswith(("__", "_abc_")):
                yield f"{kind.__name__}.{attribute}", member


def _entries(name: str, table: dict[Any, Any]) -> Parts:
    yield name, tuple(table)
    are_named = len(table) <= _MOST_NAMED and name.count(".") < _MOST_DOTS
    for key, item in table.items():
        yield f"{name}.{key}" if are_named and isinstance(key, str | int) else name, item


def _items(name: str, items: Sequence[Any]) -> Parts:
    yield name, len(items)
    # Only a list can change, and a work array may hold settings beside what the model writes.
    for part, rows in (
        _stretches(name, len(items)) if type(items) is list else [(name, slice(None))]
    ):
        if all(type(each) is float for each in items[rows]):  # at once, as there may be millions
            yield part, np.array(items[rows]).tobytes()
        else:
            yield from ((part, each) for each in items[rows])


def _stretches(name: str, length: int) -> list[tuple[str, slice]]:
    if "[" in name:
        return [(name, slice(None))]
    step = 1 + (length - 1) // _MOST_NAMED or 1
    return [(f"{name}[{k}]", slice(k, k + step)) for k in range(0, length, step)]


def _is_own_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    if module is None or kind.__module__ == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return bool(file and not is_library(file))


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _codes_in(each)
