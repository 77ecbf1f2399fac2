"""The job file's tables and keys, with their types, ranges and defaults.

The docstring under each key is its row in the manual, which `make docs` writes. It ends with
"Default: ..." where the field's own default does not tell what happens. Pydantic is not asked to
read these docstrings, as that would slow every start.
"""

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

from pfgp_hpc.core import IntervalMethod, Options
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
        hint = f"; write {value:g}% as {value / 100:g}" if 1 <= value < 100 else ""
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
    """Used in tables, figures and `--set`. Default: `x1`, `x2`, ... by position."""
    unit: Label = ""
    """A label. Nothing is converted."""
    distribution: Label | None = None
    """The distribution's name. Its parameters are further keys."""
    value: Number | None = None
    """In place of a distribution, a constant that is passed to the model."""
    truncate: tuple[float, float] | None = None
    """`[lower, upper]` cuts the distribution off and renormalises it. Use `-inf` or `inf` for an
    open end. The parameters are those before the cut."""
    count: int | None = Field(default=None, ge=1, le=MAX_MODEL_INPUTS)
    """This many inputs alike, named by adding 1, 2, ... to `name`."""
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

    @field_validator("missing", mode="before")
    @classmethod
    def _list_one(cls, codes: object) -> object:
        return codes if isinstance(codes, list) else [codes]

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


class FailureTable(Table):
    """One condition, or a system whose parts are such tables."""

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
    """The interval's level, from 0.5 to below 1."""
    abs_tol: NonNegative | None = None
    """Stop when neither end of the interval is further than this from the estimate."""
    rel_tol: NonNegative | None = None
    """The same, as a share of the estimate. With both, either suffices. Default: 0.1 if neither is
    given."""
    max_evaluations: int | None = Field(default=None, ge=1, le=MAX_DIRECT_RUNS)
    """The budget. It counts every finished simulation in the file: crashed, imported and audit runs
    too, and a cheaper level's at their cost. Default: 1000, or 1,000,000 without a surrogate."""
    max_time: Positive | None = None
    """Seconds after which this run stops. The same command resumes it. Default: no limit."""
    target: Probability | None = None
    """The highest probability of failure that is acceptable, up to 0.9. Stop with a verdict as
    soon as the interval is on one side of it, or else undecided at the tolerance."""
    target_index: Number | None = Field(default=None, le=7.9)
    """In place of `target`, a reliability index from 0.5 to 7.9: 3.8 stands for 7.2e-5."""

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
    """What changes along the curve: `"threshold"`, or the name of an input. That is a constant to
    vary, or a random input to condition on."""
    values: list[Any] = Field(min_length=1, max_length=MAX_CURVE_POINTS)
    """From 1 to 20 thresholds or values of that input. Each is one point of the curve."""
    probability: Probability | None = None
    """Also find the value at which the curve crosses this probability."""


class SamplingTable(Table):
    method: Literal["surrogate", "monte-carlo", "qmc"] = Options.method
    """How the probability is estimated."""
    seed: int = Field(default=Options.seed, ge=0, lt=2**63)
    """A whole number that fixes every random choice."""
    initial: int | None = Field(default=None, ge=1, le=MAX_DIRECT_RUNS)
    """The size of the first batch. Default: chosen automatically."""
    batch: int | None = Field(default=None, ge=1, le=MAX_DIRECT_RUNS)
    """How many points are proposed at a time. Set it to get the same points on any number of
    workers. Default: the number of workers, kept between 4 and 256."""
    rule: Literal[*LEARNING_FUNCTIONS] = Options.rule  # type: ignore[valid-type]
    """The learning function, which chooses the next points."""
    mode: Literal["auto", "batch", "async"] = "auto"
    """Whether a free worker waits for the rest of its batch. `"auto"` has it wait, until that
    [idles the workers](launchers.md#batches-or-async). If `batch` is set, the default is
    `"batch"`."""

    @model_validator(mode="after")
    def _keep_to_a_stated_batch(self) -> Self:
        if self.batch and "mode" not in self.model_fields_set:
            return self.model_copy(update={"mode": "batch"})
        return self


class SurrogateTable(Table):
    kernel: Literal[
        "auto", "matern12", "matern32", "matern52", "squared-exponential", "gpytorch"
    ] = Options.kernel
    """The Gaussian process's kernel. From Python it may be [a GPyTorch
    kernel](python.md#a-kernel-of-your-own), for which a campaign file has `"gpytorch"`."""
    noise: Literal["learn"] | NonNegative | list[NonNegative] | None = None
    """The standard deviation of the noise in the scaled output: a number, a list with one for each
    condition, or `"learn"`. Default: slight solver noise."""
    refit: Literal["auto", "always", "never"] = Options.refit
    """When the hyperparameters are fitted again."""
    device: str = Options.device
    """Where PyTorch computes: `"cpu"`, `"cuda"`, or a numbered device such as `"cuda:1"`."""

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
    method: IntervalMethod = Options.interval
    """Which credible interval is reported."""
    nodes: int | None = Field(default=None, ge=256, le=MAX_NODES)
    """The number of integration nodes, from 256 to 2^24. Default: chosen automatically."""


class JobFile(Table):
    title: Label = ""
    """The heading of the progress and of the report."""
    model: ModelSpec = ModelSpec()
    """How the model is started or reached, and which of its replies to believe."""
    inputs: list[InputTable] = Field(min_length=1, max_length=MAX_MODEL_INPUTS)
    """One table for each input, in the model's order."""
    correlation: CorrelationTable | None = None
    """How the inputs depend on each other. Default: they are independent."""
    failure: FailureTable
    """What counts as failure."""
    stop: StopTable = StopTable()
    """How good the answer must be, and what it may cost."""
    curve: CurveTable | None = None
    """The probability at several thresholds, or at several values of an input."""
    sampling: SamplingTable = SamplingTable()
    """How the simulations are chosen."""
    surrogate: SurrogateTable = SurrogateTable()
    """How the Gaussian process is fitted."""
    interval: IntervalTable = IntervalTable()
    """How the interval is worked out."""
