"""The files of a model: those that its job names, and those that they import or mention."""

import ast
import hashlib
import importlib.machinery
import importlib.util
import os
import re
import shutil
import sysconfig
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from pfgp_hpc.fingerprint.digests import Fingerprint

# Past these, a file is known by its size and date alone, and a folder by its first files.
MOST_BYTES, _MOST_IN_FOLDER = 500_000_000, 20_000
# A larger file is a mesh or a table, which is not searched for the names of others.
_MOST_TEXT_BYTES = 1_000_000
_MOST_PLACES = 32

_NO_PART_OF_MODEL = re.compile(r"python[0-9.]*|pfgp|.*\.log")
_PASSED_OVER = re.compile(r"\..*|__pycache__|pfgp-runs|pfgp-images")
_FILE_NAME = re.compile(r"(?<![\w./+-])(?:[\w./+-]*\.[A-Za-z]\w*|\.{0,2}/[\w./+-]+)")
_PATTERN = re.compile(r"[\w./+-]*\*[\w+-]*\.[A-Za-z]\w*")  # such as tables/*.csv
_READER_FILE = re.compile(r"""\spython=(?:(["'])(.+?):\w+\1|(\S+):)""")
_MOUNT = re.compile(
    r"(?:-v|--volume|-B|--bind|--mount)[ =](?:\S*(?:src|source)=)?([^:,\0]+)([^\0]*)"
)
_LIBRARIES = Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1]
_UNREADABLE = (OSError, ValueError, RuntimeError)  # such as text that is no path


def is_library(file: str | Path) -> bool:
    """Whether a module's file was installed, and so is not what users edit."""
    path = Path(file)
    if str(file).startswith("<frozen") or {"site-packages", "dist-packages"} & {*path.parts}:
        return True
    return any(path.is_relative_to(each) for each in _LIBRARIES)


class Sources:
    """Adds files to a fingerprint, each under its name alone."""

    def __init__(
        self, found: Fingerprint, folder: Path, env: Mapping[str, str], ignored: Collection[Path]
    ) -> None:
        self._found, self._folder = found, folder
        self._variables = {**os.environ, **env}
        self._ignored = {path.resolve() for path in ignored}
        self._names: dict[Path, str] = {}  # of the files that have been added
        self._bytes_left = MOST_BYTES
        # Where modules and mentioned files are looked for, beside the file that names them.
        listed = filter(None, self._variables.get("PYTHONPATH", "").split(os.pathsep))
        self._places = [folder, *(folder / each for each in listed)]

    def add_command(self, command: Sequence[str]) -> None:
        for previous, word in pairwise(["", *command]):
            flag, _, value = word.partition("=") if word.startswith("--") else (previous, "", word)
            if not value or flag in ("--result", "--python"):
                continue
            if flag == "--copy":
                self.add_folder(self._folder / value)
            if flag == "-m":
                self.add_module(value, self._folder)
            elif flag == "--read":  # Any other file that it names is a result.
                for _, quoted, bare in _READER_FILE.findall(value):
                    self.add_file(self._folder / (quoted or bare))
            else:
                self._add_word(value)

    def add_mounts(self, runtime_args: Sequence[str]) -> None:
        """Those that are read-only or beside the job. Others may be a whole scratch disk."""
        for previous, word in pairwise(["", *runtime_args]):
            if mount := _MOUNT.match(word) or _MOUNT.match(f"{previous} {word}"):
                path = self._folder / mount[1]
                self.add_file(path)
                if re.search(r"\b(ro|readonly)\b", mount[2]) or self._is_inside(path):
                    self.add_folder(path, is_fixed=False)

    def add_setting(self, key: str, value: Any) -> None:
        """Any file that it names. That goes by the `key`, as the value may be private."""
        if isinstance(value, dict | list):
            for each in value.values() if isinstance(value, dict) else value:
                self.add_setting(key, each)
        elif isinstance(value, str):
            self.add_file(self._folder / value, is_fixed=False, name=f"the file in {key}")

    def add_mentions(self, text: str, beside: Path) -> None:
        """The files that `text` is the name of, or has the names of among its words."""
        names = [text[:1000], *_FILE_NAME.findall(text)]
        # What stands before a slash may be a variable, as in $HERE/loads.sh.
        names += [name.partition("/")[2] for name in names]
        for place in dict.fromkeys([beside, *self._places]):
            for name in filter(None, dict.fromkeys(names)):
                self.add_file(place / name, is_fixed=name.endswith(".py"))
            if _PATTERN.fullmatch(text):
                with suppress(*_UNREADABLE):
                    for file in sorted(islice(place.glob(text.lstrip("/")), _MOST_IN_FOLDER)):
                        self.add_file(file, is_fixed=False, name=text)

    def add_place(self, text: str, beside: Path) -> None:
        """If it names a folder, that may be put on `sys.path`, or joined to a file's name."""
        name = text.strip("/")
        for place in (
            beside / text,
            *(each / name for each in (beside, beside.parent, *self._places)),
        ):
            with suppress(*_UNREADABLE):
                is_new = name and place.is_dir() and place.resolve() not in self._places
                if is_new and len(self._places) < _MOST_PLACES:
                    self._places.append(place.resolve())

    def add_module(self, dotted: str, beside: Path) -> None:
        """With the packages around it, unless it is a library."""
        parts = dotted.split(".")
        files = _module_files(parts, [beside, *self._places, beside.parent])
        for file in files or _module_files(parts, _installed_at(parts[0])):
            if not is_library(file):
                self.add_file(file)

    def add_file(self, path: Path, *, is_fixed: bool = True, name: str = "") -> None:
        """With what it imports or mentions, if there is such a file."""
        with suppress(*_UNREADABLE):
            if path.is_file() and not _NO_PART_OF_MODEL.fullmatch(path.name):
                self._read(path.resolve(), name or path.name, is_fixed)

    def add_folder(self, path: Path, *, is_fixed: bool = True) -> None:
        with suppress(*_UNREADABLE):
            for file in islice(_files_in(path), _MOST_IN_FOLDER):
                name, place = f"{path.resolve().name}/", os.fsencode(file.relative_to(path))
                if file.resolve() not in self._ignored and file.suffix != ".log":
                    self._found.add(name, place, is_fixed, modified=0.0)
                    self.add_file(file, is_fixed=is_fixed, name=name)

    def _add_word(self, word: str) -> None:
        """It may be a file, FILE.py:FUNCTION, NAME=FILE, a folder, a program or a command line."""
        for name in (word, word.rpartition(":")[0], word.partition("=")[2]):
            self.add_file(self._folder / name)
        with suppress(*_UNREADABLE):
            if self._is_inside(self._folder / word):
                self.add_folder(self._folder / word, is_fixed=False)
            if "/" not in word and (
                program := shutil.which(word, path=self._variables.get("PATH"))
            ):
                self.add_file(Path(program))
        self.add_mentions(word, self._folder)

    def _is_inside(self, path: Path) -> bool:
        return self._folder.resolve() in path.resolve().parents

    def _read(self, path: Path, name: str, is_fixed: bool) -> None:
        if path in self._ignored:
            return
        if path in self._names:
            if is_fixed and self._names[path] in self._found.digests:
                self._found.fixed.add(self._names[path])
            return
        status, self._names[path] = path.stat(), name
        if not 0 < status.st_size <= self._bytes_left:  # What the kernel makes up has no size.
            content = f"{status.st_size} {status.st_size and status.st_mtime_ns}".encode()
        elif status.st_size > _MOST_TEXT_BYTES:
            self._bytes_left -= status.st_size
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").digest()
        else:
            content = self._found.texts[name] = self._follow(path, path.read_bytes())
        self._found.add(name, content, is_fixed, status.st_ctime)

    def _follow(self, path: Path, data: bytes) -> bytes:
        """Add what the file names. Returns what counts of it: of Python, no comment or layout."""
        if path.suffix == ".py":
            with suppress(SyntaxError, ValueError, RecursionError):
                with warnings.catch_warnings(action="ignore"):
                    tree = ast.parse(data)
                self._follow_python(tree, path.parent)
                return ast.dump(tree).encode()
        if b"\0" not in data:
            self.add_mentions(data.decode(errors="replace"), path.parent)
        return data

    def _follow_python(self, tree: ast.AST, beside: Path) -> None:
        nodes = [*ast.walk(tree)]
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = dict.fromkeys(
            node.value
            for node in nodes
            if isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in docstrings
        )
        for text in texts:
            self.add_place(text, beside)
        for node in nodes:
            for level, module in _imported(node):
                self.add_module(module, beside.joinpath(*[".."] * (level - 1)).resolve())
        for text in texts:
            self.add_mentions(text, beside)


def _imported(node: ast.AST) -> Iterator[tuple[int, str]]:
    """Each name that may be a module's, after how many dots."""
    match node:
        case ast.Import(names):
            yield from ((0, each.name) for each in names)
        case ast.ImportFrom(module, names, level):
            yield from ((level, ".".join(filter(None, [module, each.name]))) for each in names)
        case ast.Call(function, [ast.Constant(str(name)), *_]):
            if ast.unparse(function).endswith(("import_module", "__import__")):
                yield 0, name


def _module_files(parts: list[str], roots: Sequence[Path]) -> list[Path]:
    """Of the module with this dotted name, and of the packages around it."""
    endings = ["/__init__.py", "/__main__.py", *importlib.machinery.all_suffixes()]
    stems = [
        root.joinpath(*parts[: k + 1]) for root in dict.fromkeys(roots) for k in range(len(parts))
    ]
    files = (f"{stem}{ending}" for stem in stems for ending in endings)
    return [*map(Path, filter(os.path.isfile, files))]


def _installed_at(package: str) -> list[Path]:
    """The folder from which this interpreter would take it, as after an editable install."""
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(package)
        if spec and spec.origin and spec.has_location:
            return [Path(spec.origin).parents[1 if spec.submodule_search_locations else 0]]
    return []


def _files_in(folder: Path) -> Iterator[Path]:
    for place, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not _PASSED_OVER.fullmatch(name))
        yield from (Path(place, name) for name in sorted(files) if not _PASSED_OVER.fullmatch(name))
