"""Fill the `{{name}}` fields of input files and arguments, so that a solver reads them rightly."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import input_vectors
from pfgp_hpc.text import quote, suggest
from pfgp_hpc.workers.outcome import Fault, RunCrashed

FIELD = re.compile(r"\{\{\s*([^{}:\n]+?)\s*(?::([^{}\n]*))?\}\}")
# CalculiX and Abaqus read 20 characters of a number, and a sign may stand before the field.
FREE_WIDTH = 19

_STYLE = re.compile(r"(?P<align>.?[<>^])?[-+ ]?#?0?(?P<width>[0-9]*)(?P<rest>.*)")
_EXPONENT = re.compile(r"[eEdD][+-]?[0-9]")
# A narrower width, as in 1.5f, is a habit of writing formats, and no solver's column.
_LEAST_WIDTH = 6
# What fitting into a width may change of a number, and a format of its standard deviation.
_FITTING_ERROR, _ROUNDING_ERROR = 0.005, 0.1


def spelt_out(text: str, input_names: Sequence[str]) -> str:
    """With each field of a vector, such as `{{strength}}`, replaced by those of its inputs."""
    vectors = {name: input_names[own] for name, own in input_vectors(input_names).items()}

    def row(field: re.Match[str]) -> str:
        names = vectors.get(field[1].removesuffix(","))
        joint = ", " if field[1].endswith(",") else " "
        return joint.join(_field(name, field) for name in names) if names else field[0]

    def lines(line: str) -> list[str]:
        each = [m[1].removesuffix("[i]") for m in FIELD.finditer(line) if m[1].endswith("[i]")]
        if not (counts := {len(vectors[name]) for name in each if name in vectors}):
            return [FIELD.sub(row, line)]
        if len(counts) > 1:
            raise InputError(f"The vectors in the line {quote(line)} differ in length.")
        return [FIELD.sub(partial(element, k), line) for k in range(counts.pop())]

    def element(k: int, field: re.Match[str]) -> str:
        if field[1] == "i" and "i" not in input_names:
            return fill(field[0], {"i": k + 1})
        names = vectors.get(field[1].removesuffix("[i]")) if field[1].endswith("[i]") else None
        return _field(names[k], field) if names else row(field)

    return "\n".join(each for line in text.split("\n") for each in lines(line))


def _field(name: str, like: re.Match[str]) -> str:
    return f"{{{{{name}:{like[2]}}}}}" if like[2] else f"{{{{{name}}}}}"


def fill(text: str, fields: Mapping[str, Any], free_width: int = FREE_WIDTH) -> str:
    """Replace each `{{name}}` or `{{name:FORMAT}}`. A number is never wider than its field."""

    def value(match: re.Match[str]) -> str:
        name, style = match[1], match[2] or ""
        if name not in fields:
            problem = f"{quote(name)} is neither an input nor in the config.{suggest(name, fields)}"
            raise RunCrashed(problem, Fault.FINAL)
        given = fields[name]
        try:
            plain = format(given, style)
        except (TypeError, ValueError) as error:
            raise RunCrashed(_unsuited(match, given, error), Fault.JOB) from None
        if not isinstance(given, float) or not math.isfinite(given):
            return plain
        try:
            if style:
                return _styled(given, style)
            return _fitted(given, free_width, is_plain=bool(_EXPONENT.match(text, match.end())))
        except ValueError as error:
            raise RunCrashed(f"the format in {match[0]} is wrong: {error}", Fault.FINAL) from None

    return FIELD.sub(value, text)


def _unsuited(field: re.Match[str], given: Any, error: Exception) -> str:
    cause = ", which is text" if isinstance(given, str) else f" ({error})"
    return (
        f"The format in {field[0]} does not suit the value {quote(given)}{cause}. Write "
        f"{{{{{field[1]}}}}}, or give only a width, as in {{{{{field[1]}:10}}}}."
    )


def check_fields(
    texts: Iterable[str], input_names: list[str], spreads: Mapping[str, tuple[float, float]]
) -> None:
    """Refuse what would keep an input from reaching the program, and so give a wrong answer.

    `spreads` has the median and the standard deviation of each random input, if they are known.
    """
    fields = [match for text in texts for match in FIELD.finditer(text)]
    used = {match[1] for match in fields}
    for name in input_names:
        if name not in used:
            raise InputError(
                f"No template or argument has the field {{{{{name}}}}}, so that input would "
                f"not reach the program. The fields are: {', '.join(sorted(used)) or 'none'}."
            )
    for match in fields:
        name, style, after = match[1], match[2], FIELD.match(match.string, match.end())
        if after and {name, after[1]} <= set(input_names) and not (style and after[2]):
            raise InputError(
                f"The numbers in {match[0]}{after[0]} would run together. Put a separator between "
                f"them, or give each the width of its column, as in {{{{{name}:10}}}}."
            )
        if style and name in spreads and (error := _rounding_error(style, *spreads[name])):
            raise InputError(
                f"The format in {match[0]} changes {name} by up to {error:.2g}, which is much "
                f"beside its standard deviation of {spreads[name][1]:.2g}. Allow it more digits."
            )


def _rounding_error(style: str, median: float, std: float) -> float:
    """The largest among usual values, or 0 if that is harmless or is meant."""
    if style.endswith(".0f") and abs(median) + std >= 1:
        return 0.0
    errors = [0.0]
    for value in (median + std * math.sin(turn) for turn in range(1, 33)):
        with suppress(TypeError, ValueError):  # The first run tells of a format that is wrong.
            errors.append(abs(float(_styled(value, style)) - value))
    worst = max(errors)
    return worst if worst > _ROUNDING_ERROR * std else 0.0


def _styled(value: float, style: str) -> str:
    """As Python has it, but that a width is also the greatest, and alone means the most digits."""
    text, parts = format(value, style), _STYLE.fullmatch(style)
    assert parts is not None
    width = int(parts["width"] or 0)
    if width < _LEAST_WIDTH or (parts["rest"] and len(text) <= width):
        return text
    return format(_fitted(value, width, is_fixed=True), f"{parts['align'] or '>'}{width}")


def _fitted(value: float, width: int, *, is_plain: bool = False, is_fixed: bool = False) -> str:
    """The nearest to `value` in at most `width` characters, if `is_plain` with no exponent.

    In fixed columns Fortran needs a point, or it implies one. It needs no digit beside the point,
    though JSON and the like do.
    """
    shortest = repr(value)
    if len(shortest) <= width and not ("e" in shortest and (is_plain or is_fixed)):
        return shortest
    texts = []
    fewest_digits = 0 if is_fixed else 1
    for digits in range(fewest_digits, FREE_WIDTH):
        plain = f"{value:#.{digits}f}"
        texts += [plain, re.sub(r"^(-?)0(?=\.[0-9])", r"\1", plain) if is_fixed else plain]
        if not is_plain:
            texts.append(re.sub(r"e(?:\+|(-))0*(?=[0-9])", r"e\1", f"{value:#.{digits}e}"))
    fitting = (text for text in texts if len(text) <= width)
    best = min(fitting, key=lambda text: abs(float(text) - value), default="nan")
    if not abs(float(best) - value) <= _FITTING_ERROR * abs(value):
        raise ValueError(f"{value:.6g} does not fit into {width} characters")
    return best
