"""From one [[inputs]] table to its distribution, and from a SciPy object to such a table."""

import functools
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from pfgp_hpc.errors import InputError
from pfgp_hpc.job.data_checks import check_codes, check_tails
from pfgp_hpc.job.input_schema import MAX_MEASUREMENTS, InputTable
from pfgp_hpc.problem import discrete, tabulated
from pfgp_hpc.problem.conditional import Formulas
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.families import Law, find_law, is_only_scipys, law_of
from pfgp_hpc.problem.formula import NO_CONSTANTS, Constants, Formula
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.measured import of_measurements
from pfgp_hpc.problem.predictive import fitted, predictive
from pfgp_hpc.problem.tabulated import Tabulated
from pfgp_hpc.spreadsheets.measurements import Measurement, read_column
from pfgp_hpc.text import abridged, counted, located, quote

# The keys that each kind of input takes, beside name, unit and count. The first is needed.
_KEYS = {
    "constant": ("value",),
    "discrete": ("values", "probabilities"),
    "measured": ("data", "column", "missing", "truncate"),
    "tabulated": ("values", "scores", "truncate"),
}
_ANY_INPUT = {"name", "unit", "count", "distribution", "source", "characteristic", "field"}
_VALUES_SHOWN = 5
_FEWEST_MEASUREMENTS = 5


def marginal_of(table: InputTable) -> Marginal | Discrete | float:
    """A number for a constant, and for a distribution that has no spread."""
    if table.options:
        return _equally_likely(table)
    kind, parameters = _checked_kind(table), table.model_extra or {}
    truncate = table.truncate or (-math.inf, math.inf)
    if table.value is not None:
        return float(table.value)
    if kind == "discrete":
        return discrete.listed(table.values or [], table.probabilities)
    if kind == "tabulated":
        if any(isinstance(value, str) for value in table.values or ()):
            raise InputError("its values must be numbers.")
        return Marginal(Tabulated(table.values or [], table.scores or []), truncate)
    if table.data is not None:
        predictive, fit = _from_data(kind, tuple(parameters.items()), _checked_data(table.data))
        return Marginal(predictive, truncate, fit)
    law = find_law(kind, parameters)
    if not isinstance(law, Law):
        if not truncate[0] <= law <= truncate[1]:
            raise InputError(f"truncate = {list(truncate)} leaves no probability.")
        return law
    if law.is_discrete:
        return discrete.counts(law.name, law.parameters, truncate)
    return Marginal(law, truncate)


def formulas_of(
    table: InputTable, names: Collection[str], design: Constants = NO_CONSTANTS
) -> Formulas | None:
    """If any parameter is one. They may use the inputs with these `names`, and a `design`."""
    given = {"value": table.value} if table.value is not None else table.model_extra or {}
    if table.options or not any(isinstance(each, str) for each in given.values()):
        return None
    kind = _checked_kind(table)
    if table.data is not None:
        raise InputError("beside data, its parameters must be numbers.")
    parameters: dict[str, float | Formula] = {}
    for key, each in given.items():
        with located(key):
            parameters[key] = Formula(each, names, design) if isinstance(each, str) else each
    return Formulas(
        parameters=parameters,
        distribution=kind if table.value is None else "",
        truncate=table.truncate or (-math.inf, math.inf),
        fixed=functools.partial(_with_numbers, table),
    )


def _with_numbers(table: InputTable, numbers: dict[str, float]) -> Marginal | Discrete | float:
    return marginal_of(table.model_copy(update=numbers))


def _equally_likely(table: InputTable) -> Discrete:
    """A constant's options, as a curve over them has them."""
    for key in sorted(table.model_fields_set - {"name", "unit", "source", "options"}):
        raise InputError(f"with options it is a constant, and takes no {quote(key)}.")
    with located("options"):
        return discrete.listed(table.options or [], None)


# A campaign builds its job several times, and this can take a second.
@functools.lru_cache(maxsize=64)
def _from_data(
    kind: str, given: tuple[tuple[str, float], ...], values: tuple[float, ...]
) -> tuple[Tabulated, Law | Tabulated]:
    """The predictive distribution, and the fit."""
    data, parameters = np.array(values), dict(given)
    if kind == "measured":
        return of_measurements(data)
    for key in sorted(parameters.keys() & {"mean", "median", "std", "cov", "sigma"}):
        raise InputError(f"its data give the mean and the std, so leave out {key}.")
    if is_only_scipys(kind):
        raise InputError(f"{kind} cannot be fitted to data. Give its parameters instead.")
    law = find_law(kind, parameters | {"mean": float(data.mean()), "std": float(data.std(ddof=1))})
    if not isinstance(law, Law):
        raise InputError("lower equals upper, which its data contradict.")
    return predictive(law := fitted(law, data), data), law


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
    own = _KEYS.get(kind, (*(table.model_extra or {}), "data", "column", "missing", "truncate"))
    for key in sorted(given - set(own)):
        subject = "a constant" if kind == "constant" else f"a {kind} distribution"
        hint = ' Listed values need distribution = "discrete".' if key in _KEYS["discrete"] else ""
        raise InputError(f"{subject} takes no {quote(key)}.{hint}")
    if kind in _KEYS and own[0] not in given:
        raise InputError(f"a {kind} distribution needs {own[0]}.")
    if table.missing is not None and table.data is None:
        raise InputError("missing lists the codes for gaps in its data, but it has none.")
    if table.column and table.data is None:
        raise InputError('column needs a file beside it, as data = "tests.csv".')
    return kind


def _checked_data(data: list[float] | str) -> tuple[float, ...]:
    if isinstance(data, str):
        raise InputError("its data have not been read.")
    if len(data) > MAX_MEASUREMENTS:
        raise InputError(f"it has {len(data):,} data, and the limit is {MAX_MEASUREMENTS:,}.")
    if len(data) < _FEWEST_MEASUREMENTS:
        raise InputError(
            f"its data have {counted(len(data), 'number')}, and at least "
            f"{_FEWEST_MEASUREMENTS} are needed. State a distribution by its parameters."
        )
    if not 1e-100 < max(data) - min(data) < 1e100:
        raise InputError("its data do not vary, or vary too much to work with in floating point.")
    return tuple(data)


def in_words(table: InputTable) -> str:
    if isinstance(table.value, str):
        return " ".join(table.value.split())
    given = [
        f"{key}={' '.join(value.split()) if isinstance(value, str) else format(value, '.12g')}"
        for key, value in (table.model_extra or {}).items()
    ]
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
    """An input's settings with its measurements in place of a file's name, and without the gaps.

    They are judged here, and not as a job is built, as a stored job must always open.
    """
    stated = InputTable.model_validate(table)
    if stated.data is None:
        return table
    kind, where, place = _checked_kind(stated), "its data", "place"
    formulas_of(stated, ())
    if isinstance(stated.data, str):
        path = folder / Path(stated.data).expanduser()
        found, where, place = read_column(path, stated.column, stated.unit), str(path), "line"
    else:
        found = [Measurement(x, f"{x:.12g}", k) for k, x in enumerate(stated.data, 1)]
    found = [each for each in found if each.value not in (stated.missing or ())]
    table = table | {"data": [each.value for each in found]}
    data = np.array(_checked_data(table["data"]))
    if stated.missing != []:
        with located(where):
            check_codes(found, place)
    whole = marginal_of(stated.model_copy(update={"data": table["data"], "truncate": None}))
    if kind != "measured" and isinstance(whole, Marginal):
        check_tails(kind, whole, data)
    return table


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
