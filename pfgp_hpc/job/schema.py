"""The job file's tables and keys, with their types, ranges and defaults."""

import math
import re
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from pfgp_hpc.core import Options
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.workers.spec import ModelSpec

MAX_MODEL_INPUTS = 1000
MAX_CONDITIONS = 1000
MAX_DIRECT_RUNS = 10_000_000
MAX_MEASUREMENTS = 100_000
MAX_NODES = 2**24
MAX_CURVE_POINTS = 20


def _one_line(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    if not re.sub("[\u200c\u200d]", "", text).isprintable():  # some scripts need these joiners
        raise ValueError("must not hold control characters")
    return text


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise ValueError(f"{ends[0]:g} is not below {ends[1]:g}. Are they swapped?")
    return ends


def _probability(value: float) -> float:
    if not 1e-15 <= value < 1:
        hint = f"; write {value:g}% as {value / 100:g}" * (1 <= value < 100)
        raise ValueError(f"must be a probability, from 1e-15 to below 1, not {value:g}{hint}")
    return value


Label = Annotated[str, Field(max_length=200), AfterValidator(_one_line)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, AfterValidator(_probability)]
_NUMBER, _INDEX = TypeAdapter[float](Number), TypeAdapter[int](Annotated[int, Field(ge=0)])


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class InputTable(Table):
    """One input, or `count` alike. The other keys are the distribution's parameters."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Number]

    name: Label = ""
    unit: Label = ""
    distribution: Label | None = None
    value: Number | None = None
    truncate: tuple[float, float] | None = None
    count: int | None = Field(default=None, ge=1, le=MAX_MODEL_INPUTS)
    values: Annotated[list[Any], Field(min_length=1)] | None = None
    probabilities: list[NonNegative] | None = None
    scores: list[Number] | None = None
    # A file's name until it is read. From then on the settings hold the numbers.
    data: Annotated[list[Number], Field(max_length=MAX_MEASUREMENTS)] | str | None = None
    column: Label = ""

    @field_validator("values")
    @classmethod
    def _are_numbers_or_text(cls, values: list[Any]) -> list[float | str]:
        """Text stays as it was typed, and whole numbers stay whole."""
        for value in values:
            if isinstance(value, str):
                if not _one_line(value) or value != value.strip() or len(value) > 200:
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
        return _ordered(ends)


class CorrelationTable(Table):
    kind: Literal["pearson", "spearman", "normal"]
    pairs: list[tuple[Label, Label, Number]] | None = None
    matrix: list[list[Number]] | None = None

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


class FailureTable(Table):
    """One condition, or a system whose parts are such tables."""

    name: Label = ""
    unit: Label = ""
    output: Annotated[int, Field(ge=0)] | Label | None = None
    scale: Number = 1.0
    above: Number | Label | None = None
    below: Number | Label | None = None
    outside: tuple[Number, Number] | None = None
    any: Annotated[list["FailureTable"], Field(min_length=1)] | None = None
    all: Annotated[list["FailureTable"], Field(min_length=1)] | None = None
    at_least: int | None = Field(default=None, ge=1)

    @property
    def parts(self) -> list["FailureTable"]:
        return self.any or self.all or []

    @field_validator("output", "above", "below", mode="wrap")
    @classmethod
    def _is_number_or_name(
        cls, value: object, parse: ValidatorFunctionWrapHandler, info: ValidationInfo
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
        return _ordered(ends)

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if self.any and self.all:
            raise ValueError(
                "give either any or all tables, not both. To combine them, nest one in the "
                "other, as [[failure.any.all]]"
            )
        beside = sorted(self.model_fields_set - {"any", "all", "at_least"})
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


class StopTable(Table):
    confidence: Number = Options.confidence
    abs_tol: NonNegative | None = None
    rel_tol: NonNegative | None = None
    max_evaluations: int | None = Field(default=None, ge=1, le=MAX_DIRECT_RUNS)
    max_time: Positive | None = None
    target: Probability | None = None
    target_index: Number | None = Field(default=None, ge=-7.9, le=7.9)

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.target is not None and self.target_index is not None:
            raise ValueError("give either target or target_index, not both")
        return self

    @field_validator("confidence")
    @classmethod
    def _is_fraction(cls, value: float) -> float:
        if not 0.5 <= value < 1:
            raise ValueError(f"must be at least 0.5 and below 1, not {value:g}; write 95% as 0.95")
        return value

    @field_validator("abs_tol", "rel_tol")
    @classmethod
    def _is_no_percentage(cls, value: float) -> float:
        if value > 1:
            raise ValueError(f"must be at most 1; write {value:g}% as {value / 100:g}")
        return value


class CurveTable(Table):
    over: Label = "threshold"
    values: list[Any] = Field(min_length=1, max_length=MAX_CURVE_POINTS)
    probability: Probability | None = None


class SamplingTable(Table):
    method: Literal["surrogate", "monte-carlo", "qmc"] = Options.method
    seed: int = Field(default=Options.seed, ge=0, lt=2**63)
    initial: int | None = Field(default=None, ge=1, le=MAX_DIRECT_RUNS)
    batch: int | None = Field(default=None, ge=1, le=MAX_DIRECT_RUNS)
    rule: Literal[*LEARNING_FUNCTIONS] = Options.rule  # type: ignore[valid-type]
    mode: Literal["batch", "async"] = "batch"


class SurrogateTable(Table):
    kernel: Literal["auto", "matern12", "matern32", "matern52", "squared-exponential"] = (
        Options.kernel
    )
    noise: Literal["learn"] | NonNegative | list[NonNegative] | None = None
    refit: Literal["auto", "always", "never"] = Options.refit
    device: str = Options.device

    @field_validator("noise", mode="before")
    @classmethod
    def _is_level(cls, noise: object) -> object:
        levels = noise if isinstance(noise, list) else [noise]
        if noise != "learn" and not all(
            isinstance(level, int | float) and 0 <= level < math.inf for level in levels
        ):
            raise ValueError('must be "learn", a standard deviation, or one for each condition')
        return noise

    @field_validator("device")
    @classmethod
    def _is_device(cls, device: str) -> str:
        if not re.fullmatch(r"cpu|cuda(:[0-9]+)?", device.lower()):
            raise ValueError('must be "cpu", "cuda", or a numbered device such as "cuda:1"')
        return device.lower()


class IntervalTable(Table):
    method: Literal["chebyshev", "markov", "markov-mean"] = Options.interval
    nodes: int | None = Field(default=None, ge=256, le=MAX_NODES)


class JobFile(Table):
    title: Label = ""
    model: ModelSpec = ModelSpec()
    inputs: list[InputTable] = Field(min_length=1, max_length=MAX_MODEL_INPUTS)
    correlation: CorrelationTable | None = None
    failure: FailureTable
    stop: StopTable = StopTable()
    curve: CurveTable | None = None
    sampling: SamplingTable = SamplingTable()
    surrogate: SurrogateTable = SurrogateTable()
    interval: IntervalTable = IntervalTable()
