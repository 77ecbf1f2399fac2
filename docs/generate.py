"""Rewrite the reference's tables of job keys, commands and flags from the code: `make docs`.

A page marks a table with `<!-- generated: KIND NAME -->` and `<!-- end -->`. The kinds are `keys`
(of a class of the job's schema), `flags` (of commands, with commas between) and `commands` (of
`pfgp`).
"""

import ast
import inspect
import json
import re
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from pfgp_hpc.cli import app
from pfgp_hpc.job.schema import JobFile

REFERENCE = Path(__file__).parent / "reference"
REGION = re.compile(r"(<!-- generated: (\w+) (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
# Any, as some releases of typer use click's classes and others their own.
COMMANDS: dict[str, Any] = vars(typer.main.get_command(app))["commands"]


def members(annotation: Any) -> list[Any]:
    """A type, and all the types within it."""
    return [annotation, *(each for part in get_args(annotation) for each in members(part))]


def job_tables() -> dict[str, type[BaseModel]]:
    """Every class that declares keys of a job file, by its name."""
    found: list[type[BaseModel]] = [JobFile]
    for table in found:
        annotations = [field.annotation for field in table.model_fields.values()]
        for each in (*table.__bases__, *chain.from_iterable(map(members, annotations))):
            if BaseModel in getattr(each, "__mro__", ())[1:] and each not in found:
                found.append(each)
    return {table.__name__: table for table in found if descriptions(table) and table.model_fields}


def descriptions(table: type[BaseModel]) -> dict[str, str]:
    """The docstring under each key that the class itself declares."""
    found = {}
    for definition in ast.parse(inspect.getsource(table)).body:
        assert isinstance(definition, ast.ClassDef)
        for statement, following in pairwise(definition.body):
            match statement, following:
                case ast.AnnAssign(target=ast.Name(key)), ast.Expr(ast.Constant(str(words))):
                    found[key] = " ".join(words.split())
    return found


def key_row(key: str, field: FieldInfo, description: str) -> list[str]:
    meaning, _, default = description.partition(" Default: ")
    literals = [each for each in members(field.annotation) if get_origin(each) is Literal]
    choices = [f'`"{choice}"`' for literal in literals for choice in get_args(literal)]
    if not all(choice in meaning for choice in choices):
        meaning += f" One of {', '.join(choices)}."
    if field.is_required():
        default = "required"
    elif not default and isinstance(field.default, str | int | float) and field.default != "":
        default = f"`{json.dumps(field.default)}`"
    return [f"`{key}`", meaning, default.removesuffix(".")]


def keys(name: str) -> str:
    """Those that the class adds. The ones that it inherits are in its base's table."""
    table = job_tables()[name]
    declared, described = inspect.get_annotations(table), descriptions(table)
    own = {key: field for key, field in table.model_fields.items() if key in declared}
    if missing := [key for key in own if key not in described]:
        raise ValueError(f"Write a docstring under {', '.join(missing)} in {name}.")
    rows = [key_row(key, field, described[key]) for key, field in own.items()]
    return markdown(["Key", "Meaning", "Default"], rows)


def flag_row(option: Any, annotation: Any) -> tuple[str, str, str]:
    meaning, _, default = (option.help or "").partition("[default: ")
    enums = [each for each in members(annotation) if isinstance(each, type(Enum))]
    choices = "|".join(str(choice) for enum in enums for choice in enum.__members__.values())
    value = "" if option.is_flag else f" {option.metavar or choices}"
    spellings = ", ".join(f"`{flag}{value}`" for flag in (*option.opts, *option.secondary_opts))
    if option.default not in (None, False):
        default = f"`{option.default}`"
        if option.envvar:
            default = f"`${option.envvar}`, or {default}"
    if option.multiple:
        meaning += " It may be repeated."
    return spellings, meaning.strip(), default.removesuffix("]")


def flags(names: str) -> str:
    """A flag that several of these commands share gets one row."""
    users: dict[tuple[str, ...], list[str]] = {}
    for name in names.split(","):
        hints = get_type_hints(COMMANDS[name].callback)
        for each in COMMANDS[name].params:
            if each.param_type_name == "option":
                users.setdefault(flag_row(each, hints[each.name]), []).append(name)
    if "," not in names:
        return markdown(["Flag", "Meaning", "Default"], users)
    rows = [[flag, ", ".join(used), *rest] for (flag, *rest), used in users.items()]
    return markdown(["Flag", "Commands", "Meaning", "Default"], rows)


def commands(program: str) -> str:
    rows = []
    for name, command in COMMANDS.items():
        arguments = [each.metavar for each in command.params if each.param_type_name == "argument"]
        purpose = command.help.partition("\n\n")[0]
        rows.append([f"`{' '.join([program, name, *arguments])}`", " ".join(purpose.split())])
    return markdown(["Command", "What it does"], rows)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


KINDS: dict[str, Callable[[str], str]] = {"keys": keys, "flags": flags, "commands": commands}


def regenerated(page: str) -> str:
    return REGION.sub(lambda found: f"{found[1]}\n{KINDS[found[2]](found[3])}\n{found[4]}", page)


def main() -> None:
    for page in sorted(REFERENCE.glob("*.md")):
        old = page.read_text(encoding="utf-8")
        if (new := regenerated(old)) != old:
            page.write_text(new, encoding="utf-8")
            print(f"Rewrote {page.name}")


if __name__ == "__main__":
    main()
