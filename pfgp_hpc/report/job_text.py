"""The job as the report shows it, with nothing that gives access to its model."""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pfgp_hpc.privacy import HIDDEN, redacted
from pfgp_hpc.store import Record
from pfgp_hpc.store.redaction import without_model

_ITEMS_SHOWN = 200
# As in a line that is commented out.
_OF_MODEL = re.compile(r"\b(command|url|runtime_args) *=", re.IGNORECASE)


def job_file(record: Record) -> str:
    """Its text without the model's tables, unless something of the model may still be in it."""
    text = without_model(record.job.text).strip()
    with suppress(tomllib.TOMLDecodeError):
        if "model" not in map(str.lower, tomllib.loads(text)) and not _OF_MODEL.search(text):
            return text
    return ""


def settings(record: Record) -> str:
    """The tables of the job as it was last run, in TOML, but for those that `job_file` has."""
    written = tomllib.loads(job_file(record))
    shown = {key: table for key, table in record.job.settings.items() if written.get(key) != table}
    if "model" in shown:
        shown["model"] = _without_access(redacted(shown["model"], lambda _: HIDDEN))
    return "\n".join(_tables(shown)).strip()


def _without_access(model: dict[str, Any]) -> dict[str, Any]:
    """Any word of a command may be a password, and an address lets its reader run the model."""
    table = model | dict.fromkeys(model.keys() & {"command", "runtime_args", "url"}, HIDDEN)
    if "cheaper" in table:
        table["cheaper"] = [*map(_without_access, model["cheaper"])]
    return table


def _tables(job: dict[str, Any]) -> Iterator[str]:
    yield from (_pair(*item) for item in job.items() if not isinstance(item[1], dict | list))
    for name, value in job.items():
        if isinstance(value, dict | list):
            for table in value if isinstance(value, list) else [value]:
                yield f"\n[[{name}]]" if isinstance(value, list) else f"\n[{name}]"
                yield from (_pair(*item) for item in table.items())


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*item) for item in value.items()) + " }"
    if isinstance(value, list) and len(value) > _ITEMS_SHOWN:
        return f"[{_value(value[0])}, ...]  # {len(value):,} in all"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
