"""The job file's tables that state the inputs. They are described as those of schema.py are."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    TypeAdapter,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from pfgp_hpc.job.fields import Label, NonNegative, Number, Positive, Table, Text, one_line, ordered
from pfgp_hpc.job.question_schema import MAX_CURVE_POINTS
from pfgp_hpc.problem.random_field import CORRELATIONS

MAX_MODEL_INPUTS = 1000
MAX_MEASUREMENTS = 100_000


def _number_or_formula(given: object, parse: ValidatorFunctionWrapHandler) -> object:
    """A number stays one, in quotes too."""
    if isinstance(given, str):
        try:
            given = float(given)
        except ValueError:
            return parse(given)
    return _NUMBER.validate_python(given)


_NUMBER = TypeAdapter[float](Number)
Parameter = Annotated[Number | str, WrapValidator(_number_or_formula)]
_Coordinates = Annotated[list[Number], Field(min_length=1, max_length=3)]


class FieldTable(Table):
    correlation: Literal[*CORRELATIONS]  # type: ignore[valid-type]
    """How the correlation of the normal scores falls with distance."""
    length: Positive | Annotated[list[Positive], Field(min_length=1, max_length=3)]
    """The correlation length, in the points' unit, or a list with one for each axis."""
    # A file's name until it is read. From then on the settings hold the coordinates.
    points: Annotated[list[Number] | list[_Coordinates], Field(min_length=1)] | str | None = None
    """A list of positions on a line, or of coordinates, or the name of a table or a mesh. Default:
    the midpoints of `count` equal cells from 0 to 1."""
    at: Literal["nodes", "elements"] | None = None
    """Where a mesh has the values: at its `"nodes"`, or at the centres of its `"elements"`.
    Default: whichever there are `count` of."""


class InputTable(Table):
    """One input, or `count` alike. The other keys are the distribution's parameters."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Parameter]

    name: Label = ""
    """Used in tables, figures and `--set`. Default: `x1`, `x2`, ... by position."""
    unit: Label = ""
    """A label. Nothing is converted."""
    distribution: Label | None = None
    """The distribution's name. Its parameters are further keys."""
    value: Parameter | None = None
    """In place of a distribution, a constant that is passed to the model, or a formula."""
    options: Annotated[list[Any], Field(min_length=2, max_length=MAX_CURVE_POINTS)] | None = None
    """In place of `value`, the alternatives for a constant, as text or numbers. It is the first,
    unless a curve goes over it."""
    truncate: tuple[float, float] | None = None
    """`[lower, upper]` cuts the distribution off and renormalises it. Use `-inf` or `inf` for an
    open end. The parameters are those before the cut."""
    count: int | None = Field(default=None, ge=1, le=MAX_MODEL_INPUTS)
    """This many inputs alike, named by adding 1, 2, ... to `name`."""
    field: FieldTable | None = None
    """Makes those inputs the values of a [random field](inputs.md#random-fields). With its
    `points`, `count` may be left out."""
    values: Annotated[list[Any], Field(min_length=1)] | None = None
    """The classes of a `discrete` input, or the rising values of a `tabulated` one."""
    probabilities: list[NonNegative] | None = None
    """One for each class of a `discrete` input. Default: equal."""
    scores: list[Number] | None = None
    """The normal scores of a `tabulated` input's values, from -8 or less to 8 or more."""
    # A file's name until it is read. From then on the settings hold the numbers.
    data: Annotated[list[Number], Field(max_length=MAX_MEASUREMENTS)] | str | None = None
    """Measurements of the input, as a list of numbers or a file's name."""
    column: Label = ""
    """The title of their column in that file. Default: the only column."""
    missing: list[Number] | None = None
    """Values that mark a gap in the data, such as `[99]`. `[]` says that there are none, however
    much a value looks like one. Default: such a value is refused."""
    characteristic: Number | None = None
    """The fractile that is its characteristic value, such as 0.05 for a strength or 0.98 for an
    annual load. It then gets a partial factor at each design point."""
    source: Text = ""
    """Where its distribution or value comes from, for the report."""

    @field_validator("characteristic")
    @classmethod
    def _is_fractile(cls, value: float) -> float:
        if not 1e-9 <= value <= 1 - 1e-9:
            raise ValueError(
                f"must be a fractile between 0 and 1, not {value:g}. Write the 5% fractile as 0.05"
            )
        return value

    @field_validator("missing", mode="before")
    @classmethod
    def _list_one(cls, codes: object) -> object:
        return codes if isinstance(codes, list) else [codes]

    @field_validator("values", "options")
    @classmethod
    def _are_numbers_or_text(cls, values: list[Any]) -> list[float | str]:
        """Text stays as it was typed, and whole numbers stay whole."""
        for value in values:
            if isinstance(value, str):
                if not one_line(value) or value != value.strip() or len(value) > 200:
                    raise ValueError("must be text of 1 to 200 letters, with no space at its ends")
                if re.search(r"[^\S ]", value):
                    raise ValueError("must not hold tabs, line ends or special spaces")
            elif not isinstance(value, int | float) or not math.isfinite(value):
                raise ValueError("must be a list of finite numbers, or of text in quotes")
        return [int(value) if isinstance(value, bool) else value for value in values]

    @field_validator("truncate", mode="before")
    @classmethod
    def _is_pair(cls, ends: object) -> object:
        if not isinstance(ends, list) or len(ends) != 2:
            raise ValueError("must be [lower, upper]; write -inf or inf for an open end")
        return ends

    @field_validator("truncate")
    @classmethod
    def _is_ordered(cls, ends: tuple[float, float]) -> tuple[float, float]:
        return ordered(ends)


class CorrelationTable(Table):
    kind: Literal["pearson", "spearman", "normal"]
    """`"pearson"` is the ordinary correlation of the values (the Nataf model), `"spearman"` that of
    their ranks, and `"normal"` that of their normal scores, the copula's own parameter."""
    pairs: list[tuple[Label, Label, Number]] | None = None
    """A list of `[name, name, correlation]`. Pairs that are left out are independent."""
    matrix: list[list[Number]] | None = None
    """In place of `pairs`, the whole matrix over the random inputs, in order, without constants."""

    @field_validator("pairs", mode="before")
    @classmethod
    def _are_triples(cls, pairs: object) -> object:
        if not isinstance(pairs, list) or any(
            not isinstance(pair, list) or len(pair) != 3 for pair in pairs
        ):
            raise ValueError('must be a list such as [["load", "strength", 0.5]]')
        return pairs

    @model_validator(mode="after")
    def _is_stated_once(self) -> Self:
        if (self.pairs is None) == (self.matrix is None):
            raise ValueError("give either pairs or matrix")
        return self


class CopulaTable(Table):
    family: Literal["gumbel", "clayton", "frank", "student"]
    """Gumbel's joins high values, Clayton's low ones, Student's both, and Frank's neither."""
    inputs: list[Label] = Field(min_length=1, max_length=MAX_MODEL_INPUTS)
    """Two names, of which the second depends on the first. `"student"` takes any number."""
    tau: Number | None = None
    """Kendall's rank correlation, from -0.99 to 0.99."""
    theta: Number | None = None
    """In place of `tau`, a pair's own parameter."""
    rotation: Literal[0, 90, 180, 270] = 0
    """Of a pair: 90 mirrors the first input, 270 the second, and 180 both."""
    rho: Number | list[list[Number]] | None = None
    """In place of `tau`, the correlation parameter of Student's: one for all pairs, or a matrix."""
    dof: Number | None = Field(default=None, ge=1, le=1e6)
    """Its degrees of freedom, from 1. The fewer, the more often its inputs are extreme together."""

    @model_validator(mode="after")
    def _has_its_own_keys(self) -> Self:
        own, foreign = ("theta", {"rho", "dof"})
        if self.family == "student":
            own, foreign = "rho", {"theta", "rotation"}
        for key in sorted(self.model_fields_set & foreign):
            raise ValueError(f"a {self.family} copula takes no {key}. Give tau or {own}")
        if (self.tau is None) == (getattr(self, own) is None):
            raise ValueError(f"give either tau or {own}")
        if self.family == "student" and self.dof is None:
            raise ValueError("a student copula needs its degrees of freedom, such as dof = 4")
        return self
