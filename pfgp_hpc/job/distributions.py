"""From one [[inputs]] table to its distribution, and from a SciPy object to such a table."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from pfgp_hpc.errors import InputError
from pfgp_hpc.job.schema import InputTable
from pfgp_hpc.problem import discrete, tabulated
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.families import find_law, is_only_scipys, law_of
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.spreadsheets.measurements import read_column
from pfgp_hpc.text import abridged, counted, quote

# The keys that each kind of input takes, beside name, unit and count. The first is needed.
_KEYS = {
    "constant": ("value",),
    "discrete": ("values", "probabilities"),
    "measured": ("data", "column", "truncate"),
    "tabulated": ("values", "scores", "truncate"),
}
_ANY_INPUT = {"name", "unit", "count", "distribution"}
_VALUES_SHOWN = 5


def marginal_of(table: InputTable) -> Marginal | Discrete | None:
    """None for a constant."""
    kind, parameters = _checked_kind(table), table.model_extra or {}
    truncate = table.truncate or (-math.inf, math.inf)
    if kind == "constant":
        return None
    if kind == "discrete":
        return discrete.listed(table.values or [], table.probabilities)
    if kind == "tabulated":
        if any(isinstance(value, str) for value in table.values or ()):
            raise InputError("its values must be numbers.")
        return Marginal(tabulated.Tabulated(table.values or [], table.scores or []), truncate)
    if table.data is not None:
        data = _checked_data(table.data)
        if kind == "measured":
            return Marginal(tabulated.of_measurements(data), truncate)
        if given := sorted({"mean", "std", "cov"} & parameters.keys()):
            raise InputError(f"its data give the mean and the std, so leave out {given[0]}.")
        if is_only_scipys(kind):
            raise InputError(f"{kind} cannot be fitted to data. Give its parameters instead.")
        parameters = parameters | {"mean": float(data.mean()), "std": float(data.std(ddof=1))}
    law = find_law(kind, parameters)
    if law.is_discrete:
        return discrete.counts(law.name, law.parameters, truncate)
    return Marginal(law, truncate)


def _checked_kind(table: InputTable) -> str:
    given = {key for key, value in table if value not in (None, "")} - _ANY_INPUT
    if table.distribution is None and given & {"values", "data"}:
        wanted = "discrete" if "values" in given else "measured"
        raise InputError(f'give it a distribution, such as distribution = "{wanted}".')
    kind = (table.distribution or "constant").lower()
    if kind == "constant" and table.value is None:
        raise InputError("give it a distribution, or a value if it is a constant.")
    if kind != "constant" and table.value is not None:
        raise InputError("give either a distribution or a constant value, not both.")
    own = _KEYS.get(kind, (*(table.model_extra or {}), "data", "column", "truncate"))
    for key in sorted(given - set(own)):
        subject = "a constant" if kind == "constant" else f"a {kind} distribution"
        hint = ' Listed values need distribution = "discrete".' * (key in _KEYS["discrete"])
        raise InputError(f"{subject} takes no {quote(key)}.{hint}")
    if kind in _KEYS and own[0] not in given:
        raise InputError(f"a {kind} distribution needs {own[0]}.")
    if table.column and table.data is None:
        raise InputError('column needs a file beside it, as data = "tests.csv".')
    return kind


def _checked_data(data: list[float] | str) -> np.ndarray:
    if isinstance(data, str):
        raise InputError("its data have not been read.")
    if len(data) < tabulated.FEWEST_MEASUREMENTS:
        raise InputError(
            f"its data have {counted(len(data), 'number')}, and at least "
            f"{tabulated.FEWEST_MEASUREMENTS} are needed. State a distribution by its parameters."
        )
    if not 1e-100 < max(data) - min(data) < 1e100:
        raise InputError("its data do not vary, or vary too much to work with in floating point.")
    return np.array(data)


def in_words(table: InputTable) -> str:
    given = [f"{key}={value:.12g}" for key, value in (table.model_extra or {}).items()]
    if isinstance(table.data, list):
        data = np.array(table.data)
        given.append(f"{len(data):,} data from {data.min():.6g} to {data.max():.6g}")
    elif table.scores:
        given.append(f"{len(table.scores):,} values")
    elif table.values:
        chances = table.probabilities or [1 / len(table.values)] * len(table.values)
        pairs = zip(table.values, chances, strict=True)
        given.append(abridged([f"{value}: {p:.6g}" for value, p in pairs], _VALUES_SHOWN))
    cut = " truncated to [{:.12g}, {:.12g}]".format(*table.truncate) if table.truncate else ""
    return f"{str(table.distribution).lower()}({', '.join(given)}){cut}"


def with_data(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """An input's settings with the numbers in place of a file's name, so that a record has them."""
    if not isinstance(name := table.get("data"), str):
        return table
    column, unit = (str(table.get(key, "")).strip() for key in ("column", "unit"))
    found = read_column(folder / Path(name).expanduser(), column, unit)
    return table | {"data": [each.value for each in found]}


def keys_of(distribution: Any) -> dict[str, Any]:
    """A SciPy object, spelt out as a job file would have it."""
    if law := law_of(distribution):
        return {"distribution": law.name} | law.keys
    family = getattr(distribution, "dist", distribution)
    if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):
        values = family.xk + (distribution.support()[0] - family.xk[0]).astype(family.xk.dtype)
        return {"distribution": "discrete", "values": values, "probabilities": family.pk}
    try:
        if isinstance(family, stats.rv_discrete) or np.ndim(distribution.median()):
            raise TypeError
        table = tabulated.of_scipy(distribution)
    except (AttributeError, TypeError, ValueError, IndexError):
        raise InputError(
            "distribution must be a name, or a distribution of scipy.stats with its parameters, "
            f"such as scipy.stats.norm(3, 2); not {quote(distribution)}."
        ) from None
    return {"distribution": "tabulated", "values": table.values, "scores": table.scores}
