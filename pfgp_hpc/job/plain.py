"""Settings from Python, as a job file would have them."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.job.distributions import keys_of
from pfgp_hpc.text import located, quote

_MAX_DEPTH = 30


def plain(value: Any, depth: int = 0) -> Any:
    """A copy made only of JSON's types, so that the record can hold it."""
    if depth > _MAX_DEPTH:
        raise InputError("its tables and lists are nested too deeply.")
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers, and pandas' columns
        value = value.tolist()
    if isinstance(value, Mapping):
        # None is a value like any other inside the model's config.
        table = {str(key): item for key, item in value.items() if item is not None or depth > 1}
        return {key: plain(item, depth + 1) for key, item in _with_named_law(table).items()}
    if isinstance(value, list | tuple | range):
        return [plain(_given(item) if depth <= 2 else item, depth + 1) for item in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, int) and abs(value) > 1e308:
        raise InputError("a whole number in it is too large to work with.")
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"{quote(value)} is not a number, text, list or table.")


def _given(item: Any) -> Any:
    return {k: v for k, v in item.items() if v is not None} if isinstance(item, Mapping) else item


def _with_named_law(table: dict[str, Any]) -> dict[str, Any]:
    """Spell out a SciPy object as a job file would."""
    if not hasattr(table.get("distribution"), "cdf"):
        return table
    with located(f"input {quote(table['name'])}" if "name" in table else "an input"):
        return table | keys_of(table["distribution"])
