"""Check settings against the schema, and say what is wrong in the user's terms."""

import types
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from pfgp_hpc.errors import InputError
from pfgp_hpc.job.schema import JobFile
from pfgp_hpc.problem.families import PARAMETERS
from pfgp_hpc.text import quote, suggest

Place = tuple[str | int, ...]

_EXPECTED = {
    "float": "a number",
    "int": "a whole number",
    "string": "text in quotes",
    "bool": "true or false",
    "list": "a list in square brackets",
    "tuple": "a list in square brackets",
    "dict": "a table",
    "model": "a table",
    "finite": "a finite number",
}
_MISSING = {
    ("inputs",): "the job has no inputs. Add an [[inputs]] table for each input of the model.",
    ("correlation", "kind"): (
        'correlation.kind must say which correlation is meant: "pearson" (of the values), '
        '"spearman" (of their ranks) or "normal" (of their normal scores).'
    ),
}


def validate(settings: dict[str, Any]) -> tuple[dict[str, Any], JobFile]:
    """The settings with their keys and choices in standard spelling, and their parsed form."""
    settings = _tidy(settings, JobFile, ())
    try:
        return settings, JobFile.model_validate(settings)
    except ValidationError as error:
        # Where a key may have several types, the deepest complaint is about the one intended.
        errors = error.errors()
        first = _place(errors[0], settings)
        related = [e for e in errors if _place(e, settings)[: len(first)] == first]
        best = max(related, key=lambda e: (len(_place(e, settings)), _wanted(e) is None))
        raise InputError(_explain(best, _place(best, settings))) from None


def fold_key(key: str) -> str:
    return key.strip().lower().replace("-", "_").replace(" ", "_")


def spell(place: Place) -> str:
    """As in --set: `inputs[0].mean`."""
    parts = (
        f"[{part}]" if isinstance(part, int) else f".{part if part.isidentifier() else quote(part)}"
        for part in place
    )
    return "".join(parts).removeprefix(".")


def _members(annotation: Any) -> Iterator[Any]:
    """The plain types that an annotation allows."""
    if get_origin(annotation) is Annotated:
        yield from _members(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, types.UnionType):
        for member in get_args(annotation):
            yield from _members(member)
    elif annotation is not type(None):
        yield annotation


def _is_table(member: Any) -> bool:
    return isinstance(member, type) and not get_origin(member) and issubclass(member, BaseModel)


def _tidy(value: Any, annotation: Any, place: Place) -> Any:
    members = list(_members(annotation))
    if isinstance(value, bool) and not {bool, Any} & set(members):
        raise InputError(f"{spell(place)} cannot be {quote(value)}.")
    for member in members:
        if _is_table(member) and isinstance(value, dict):
            return _tidy_table(value, member, place)
        if get_origin(member) in (list, tuple):
            item = get_args(member)[0]
            if _is_table(item) and isinstance(value, dict):
                value = [value]  # [inputs] for [[inputs]]
            if isinstance(value, list):
                return [_tidy(each, item, (*place, i)) for i, each in enumerate(value)]
        if get_origin(member) is Literal and isinstance(value, str):
            choices = {fold_key(str(choice)): choice for choice in get_args(member)}
            if fold_key(value) in choices:
                return choices[fold_key(value)]
            if len(members) == 1:
                raise InputError(
                    f"{spell(place)} cannot be {quote(value)}.{suggest(value, get_args(member))} "
                    f"The choices are {', '.join(get_args(member))}."
                )
    return value


def _tidy_table(table: dict[str, Any], schema: type[BaseModel], place: Place) -> dict[str, Any]:
    tidied = {}
    for typed, value in table.items():
        key = fold_key(typed)
        if key in tidied:
            raise InputError(f"{spell((*place, key))} is given twice, in different spellings.")
        if key in schema.model_fields:
            tidied[key] = _tidy(value, schema.model_fields[key].annotation, (*place, key))
        elif schema.model_config.get("extra") == "allow" and _may_be_parameter(key, value, schema):
            tidied[key] = _tidy(value, float, (*place, key))
        else:
            raise InputError(_unknown_key(key, schema, place))
    return tidied


def _may_be_parameter(key: str, value: Any, schema: type[BaseModel]) -> bool:
    if isinstance(value, int | float) or (key in PARAMETERS and isinstance(value, str)):
        return True
    return not (isinstance(value, list | dict) or suggest(key, schema.model_fields) or _homes(key))


def _homes(key: str) -> list[str]:
    """The tables that have `key`."""
    homes = ["the top of the file, before any table"] if key in JobFile.model_fields else []
    for name, field in JobFile.model_fields.items():
        for member in _members(field.annotation):
            if _is_table(member) and key in member.model_fields:
                homes.append(f"[{name}]")
    return homes


def _unknown_key(key: str, schema: type[BaseModel], place: Place) -> str:
    homes = _homes(key)
    hint = f" It belongs in {' or '.join(homes)}." if homes else suggest(key, schema.model_fields)
    keys = f" The keys here are {', '.join(schema.model_fields)}."
    return f"unknown key {spell((*place, key))}.{hint or keys}"


def _place(error: ErrorDetails, settings: Any) -> Place:
    """The error's location without the type names that pydantic puts in for unions."""
    place: list[str | int] = []
    for part in error["loc"]:
        if (isinstance(settings, dict) and part in settings) or (
            isinstance(settings, list) and isinstance(part, int) and part < len(settings)
        ):
            place.append(part)
            settings = settings[part]  # type: ignore[index]
    return (*place, error["loc"][-1]) if error["type"] == "missing" else tuple(place)


def _wanted(error: ErrorDetails) -> str | None:
    """The type that was expected, if that is the complaint."""
    kind, _, fault = error["type"].partition("_")
    is_about_type = fault in ("type", "parsing", "from_float", "number")
    return _EXPECTED.get(kind) if is_about_type else None


def _explain(error: ErrorDetails, place: Place) -> str:
    key, value, context = spell(place), quote(error["input"]), error.get("ctx", {})
    if error["type"] == "missing":
        return _MISSING.get(place, f"{key} must be given.")  # type: ignore[arg-type]
    if error["type"] in ("value_error", "assertion_error"):
        sentence = str(context["error"])
        sentence += "" if sentence.endswith((".", "?")) else "."
        return f"{key}{' ' if sentence.startswith('must') else ': '}{sentence}"
    if wanted := _wanted(error):
        return f"{key} must be {wanted}, not {value}."
    if "max_length" in context:
        return f"{key} is longer than the limit of {context['max_length']}."
    if context.get("min_length") == 1:
        return f"{key} must not be empty."
    if error["msg"].startswith("Input should"):
        return f"{key} must{error['msg'].removeprefix('Input should')}, not {value}."
    return f"{key}: {error['msg']}."
