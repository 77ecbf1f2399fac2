"""The job file's tables that say what is asked. They are described as those of schema.py are."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    Field,
    TypeAdapter,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from pfgp_hpc.job.fields import Label, Number, Positive, Probability, Table, ordered
from pfgp_hpc.text import quote

MAX_CONDITIONS = 1000
MAX_CURVE_POINTS = 20
MAX_CHECKS = 20
MAX_PERIODS = 1000
MAX_OBSERVATIONS = 100
MAX_VARIABLES, MAX_SIZES = 30, 1000

_NUMBER, _INDEX = TypeAdapter[float](Number), TypeAdapter[int](Annotated[int, Field(ge=0)])


def _is_number_or_name(
    value: object, parse: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> object:
    """A number stays one, in quotes too. Pydantic would make a name of any that it refused."""
    if isinstance(text := value, str):
        try:
            value = float(text)
        except ValueError:
            if not text.strip():
                raise ValueError("must not be empty") from None
            return parse(value)
    return (_INDEX if info.field_name == "output" else _NUMBER).validate_python(value)


class FailureTable(Table):
    """One condition, or a system whose parts are such tables."""

    _KEYS_OF_A_SYSTEM: ClassVar = {"any", "all", "at_least"}

    name: Label = ""
    """A label for the scaled output."""
    unit: Label = ""
    """The scaled output's unit, as a label."""
    output: Annotated[int, Field(ge=0)] | Label | None = None
    """A name, such as `"stress"`, `"stress[3]"` or `"stress[10:20]"`, which may be an input's. Or a
    position from 0, through all the model's vectors; a slice such as `"2:42"`, which ends before
    42; or `":"` for all. Default: the output called `name`, or else the whole of the first named
    one. Several outputs with no names need this key."""
    scale: Number = 1.0
    """A factor on the output, and not on the threshold."""
    above: Number | Label | None = None
    """A run fails above this threshold: a number, or the name of an output or an input."""
    below: Number | Label | None = None
    """In place of `above`, a run fails below this one."""
    outside: tuple[Number, Number] | None = None
    """In place of `above`, the band `[lowest, highest]` in which a run is safe."""
    any: Annotated[list["FailureTable"], Field(min_length=1)] | None = None
    """In place of a condition, tables of which one suffices for failure (a series system)."""
    all: Annotated[list["FailureTable"], Field(min_length=1)] | None = None
    """In place of a condition, tables that must all fail (a parallel system)."""
    at_least: int | None = Field(default=None, ge=1)
    """Beside `any`, how many of its tables must fail (a k-out-of-n system). Default: 1."""

    @property
    def parts(self) -> list["FailureTable"]:
        return self.any or self.all or []

    _number_or_name = field_validator("output", "above", "below", mode="wrap")(_is_number_or_name)

    @field_validator("outside", mode="before")
    @classmethod
    def _is_pair(cls, ends: object) -> object:
        if not isinstance(ends, list) or len(ends) != 2 or str in map(type, ends):
            raise ValueError(
                "must be two numbers, [lowest, highest]. For an end that is an input or an "
                "output, write two [[failure.any]] tables, with above and below"
            )
        return ends

    @field_validator("outside")
    @classmethod
    def _is_ordered(cls, ends: tuple[float, float]) -> tuple[float, float]:
        return ordered(ends)

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if self.any and self.all:
            raise ValueError(
                "give either any or all tables, not both. To combine them, nest one in the "
                "other, as [[failure.any.all]]"
            )
        beside = sorted(self.model_fields_set - self._KEYS_OF_A_SYSTEM)
        if beside and self.parts:
            raise ValueError(f"in a system, {beside[0]} belongs in each condition's own table")
        if self.at_least and not self.any:
            raise ValueError(
                "at_least belongs beside a list called any, above its tables. It counts "
                "conditions, so for elements of a vector, write one for each"
            )
        if self.at_least and self.at_least > len(self.parts):
            raise ValueError(f"at_least is {self.at_least}, but any has only {len(self.parts)}")
        return self


class TargetKeys(Table):
    target: Probability | None = None
    """The highest probability of failure that is acceptable, up to 0.9. Stop with a verdict as
    soon as the interval is on one side of it, or else undecided at the tolerance."""
    target_index: Number | None = Field(default=None, le=7.9)
    """In place of `target`, a reliability index from 0.5 to 7.9: 3.8 stands for 7.2e-5."""

    @property
    def target_probability(self) -> float | None:
        if self.target_index is None:
            return self.target
        return math.erfc(self.target_index / math.sqrt(2)) / 2

    @field_validator("target", mode="before")
    @classmethod
    def _is_no_index(cls, value: object) -> object:
        if isinstance(value, int | float) and 1 <= value < 8:
            raise ValueError(
                f"must be a probability, not {value:g}. Write {value:g}% as {value / 100:g}, and a "
                f"reliability index as target_index = {value:g}"
            )
        if isinstance(value, float) and 0.9 < value < 1:
            raise ValueError(
                f"is the probability of failure, and not of safety. For a reliability of "
                f"{value:.12g}, write {1 - value:.3g}"
            )
        return value

    @field_validator("target_index")
    @classmethod
    def _is_no_probability(cls, value: float) -> float:
        if value < 0.5:
            raise ValueError(
                f"must be a reliability index of at least 0.5, such as 3.8, not {value:g}. Give a "
                "probability as target"
            )
        return value

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.target is not None and self.target_index is not None:
            raise ValueError("give either target or target_index, not both")
        return self


class CheckTable(FailureTable, TargetKeys):
    """A condition or a system, with a name and perhaps a target."""

    _KEYS_OF_A_SYSTEM: ClassVar = {"any", "all", "at_least", "name", "target", "target_index"}

    @property
    def failure(self) -> FailureTable:
        """Without the keys that only a check has."""
        keys = self.model_fields_set - {"target", "target_index"}
        return FailureTable.model_construct(**{key: getattr(self, key) for key in keys})

    @model_validator(mode="after")
    def _has_a_name(self) -> Self:
        if not self.name:
            raise ValueError('each check needs a name, such as name = "bending"')
        return self


class ObservationTable(Table):
    output: Annotated[int, Field(ge=0)] | Label | None = None
    """What was observed, as in `[failure]`: an output or an input. Default: the output called
    `name`."""
    name: Label = ""
    """A label for the scaled quantity."""
    unit: Label = ""
    """Its unit, as a label."""
    scale: Number = 1.0
    """A factor on the quantity, and not on the numbers below."""
    value: Number | None = None
    """It was measured as this."""
    above: Number | Label | None = None
    """In place of `value`, it is known to have been above this: a number, or the name of an output
    or an input. Of a vector, every element was."""
    below: Number | Label | None = None
    """Likewise, below this."""
    std: Positive | None = None
    """The standard deviation of the measurement's normal error, with the model's own error in it.
    Default: required with `value`; a bound is exact."""

    _number_or_name = field_validator("output", "above", "below", mode="wrap")(_is_number_or_name)

    @property
    def failure(self) -> FailureTable:
        """The condition that reads the same quantity."""
        keys: dict[str, Any] = {"above": self.value}
        keys |= {key: getattr(self, key) for key in self.model_fields_set - {"value", "std"}}
        return FailureTable.model_construct(**keys)

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if self.output is None and not self.name:
            raise ValueError('say what was observed, as with output = "crack"')
        if [self.value, self.above, self.below].count(None) != 2:
            raise ValueError(
                "give one of value, above and below. For a quantity that lay between two bounds, "
                "write two tables"
            )
        if self.value is not None and self.std is None:
            raise ValueError("a measured value needs its error, as a standard deviation: std = ...")
        return self


class LifeTable(Table):
    time: Label = ""
    """The name of a constant input, which the model is given as 1 to `periods`. Default: each
    condition is a vector, with an element for each period."""
    periods: int = Field(ge=2, le=MAX_PERIODS)
    """How many there are, from 2 to 1000."""
    renewed: list[Label] = Field(default=[])
    """The names of the random inputs that are drawn afresh in each period, such as its greatest
    load. The others keep their values for life."""
    judge: Literal["annual", "cumulative"] | None = None
    """What a target applies to: `"annual"`, the probability of failure in each period given
    survival until then, or `"cumulative"`, that of failure at any time. Default: required with a
    target."""

    @field_validator("renewed", mode="before")
    @classmethod
    def _list_one(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names


class CurveTable(Table):
    over: Label = "threshold"
    """What changes along the curve: `"threshold"`, or the name of an input. That is a constant to
    vary, or a random input to condition on."""
    values: Annotated[list[Any], Field(min_length=1, max_length=MAX_CURVE_POINTS)] | None = None
    """From 1 to 20 thresholds or values of that input. Each is one point of the curve. Default:
    all of its `options`, if it has any."""
    probability: Probability | None = None
    """Also find the value at which the curve crosses this probability."""


class CatalogueTable(Table):
    values: list[Number] = Field(max_length=MAX_SIZES)
    """The sizes that can be had, from 2 to 1000 numbers."""

    @field_validator("values")
    @classmethod
    def _differ(cls, values: list[float]) -> list[float]:
        if len(set(values)) < 2:
            raise ValueError("must have at least two different sizes")
        return sorted(set(values))


class DesignTable(Table):
    variables: dict[Label, tuple[Number, Number] | CatalogueTable] = Field(
        min_length=1, max_length=MAX_VARIABLES
    )
    """Up to 30 by name, each with its bounds `[lowest, highest]` or a catalogue
    `{ values = [...] }`. An input uses one in a formula, such as `mean = "width"`."""
    cost: str
    """What is to be least: a formula of the variables and any constant inputs."""
    constraints: list[str] = Field(default=[], max_length=100)
    """Side constraints on the variables, each a comparison such as `"depth >= width"`."""
    cost_tol: Number = Field(default=0.01, ge=1e-4)
    """Stop when no design that meets the target can be cheaper by more than this share."""

    @field_validator("variables", mode="before")
    @classmethod
    def _have_bounds(cls, variables: object) -> object:
        for name, given in variables.items() if isinstance(variables, dict) else ():
            is_pair = isinstance(given, list) and len(given) == 2
            if not (is_pair or (isinstance(given, dict) and given.keys() == {"values"})):
                raise ValueError(
                    f"give {quote(name)} its bounds as [lowest, highest], or the sizes of a "
                    "catalogue as { values = [...] }"
                )
        return variables

    @field_validator("variables")
    @classmethod
    def _are_ordered(cls, variables: dict[str, Any]) -> dict[str, Any]:
        for name, given in variables.items():
            if isinstance(given, tuple) and not -1e100 < given[0] < given[1] < 1e100:
                raise ValueError(
                    f"the bounds of {quote(name)} must rise, and not go from {given[0]:g} to "
                    f"{given[1]:g}. For a fixed size, give its input a number and leave the "
                    "variable out"
                )
        return variables

    @field_validator("constraints", mode="before")
    @classmethod
    def _list_one(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("cost_tol")
    @classmethod
    def _is_no_percentage(cls, value: float) -> float:
        if value >= 1:
            raise ValueError(f"must be below 1; write {value:g}% as {value / 100:g}")
        return value
