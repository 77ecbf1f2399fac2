"""The job file's tables and keys, with their types, ranges and defaults.

The docstring under each key is its row in the manual, which `make docs` writes. It ends with
"Default: ..." where the field's own default does not tell what happens. Pydantic is not asked to
read these docstrings, as that would slow every start.
"""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from pfgp_hpc.core import IntervalMethod, Options
from pfgp_hpc.job.fields import Label, NonNegative, Number, Positive, Table, Text
from pfgp_hpc.job.input_schema import MAX_MODEL_INPUTS, CopulaTable, CorrelationTable, InputTable
from pfgp_hpc.job.question_schema import (
    MAX_CHECKS,
    MAX_OBSERVATIONS,
    CheckTable,
    CurveTable,
    DesignTable,
    FailureTable,
    LifeTable,
    ObservationTable,
    TargetKeys,
)
from pfgp_hpc.learning.acquisition import LEARNING_FUNCTIONS
from pfgp_hpc.workers.spec import ModelSpec

MAX_DIRECT_RUNS = 10_000_000
MAX_NODES = 2**24


class StopTable(TargetKeys):
    confidence: Number = Options.confidence
    """The interval's level, from 0.5 to below 1."""
    abs_tol: NonNegative | None = None
    """Stop when neither end of the interval is further than this from the estimate."""
    rel_tol: NonNegative | None = None
    """The same, as a share of the estimate. With both, either suffices. Default: 0.1 if neither is
    given."""
    max_evaluations: int | None = Field(default=None, ge=1, le=MAX_DIRECT_RUNS)
    """The budget. It counts every finished simulation in the file: crashed, imported and audit runs
    too, and a cheaper level's at their cost. Default: 1000; 5000 once a model is known to be
    stochastic; 1,000,000 without a surrogate."""
    max_time: Positive | None = None
    """Seconds after which this run stops. The same command resumes it. Default: no limit."""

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
    """For noise that is an error to be removed, its standard deviation in the scaled output: a
    number, a list with one for each condition, or `"learn"`. Default: slight solver noise."""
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


class ReportTable(Table):
    project: Label = ""
    """The name or number of the project."""
    author: Label = ""
    """Who made the assessment."""
    checker: Label = ""
    """Who checks it."""
    revision: Label = ""
    """Such as `"B"`."""
    assumptions: list[Text] = Field(default=[], max_length=100)
    """What the assessment takes for granted: a text, or a list of them."""

    @field_validator("assumptions", mode="before")
    @classmethod
    def _list_paragraphs(cls, given: object) -> object:
        return re.split(r"\n\s*\n|\n\s*[-*] ", given) if isinstance(given, str) else given


class JobFile(Table):
    title: Label = ""
    """The heading of the progress and of the report."""
    model: ModelSpec = ModelSpec()
    """How the model is started or reached, and which of its replies to believe."""
    inputs: list[InputTable] = Field(min_length=1, max_length=MAX_MODEL_INPUTS)
    """One table for each input, in the model's order."""
    correlation: CorrelationTable | None = None
    """How inputs are correlated, in a Gaussian copula. Default: they are independent."""
    copulas: list[CopulaTable] = Field(default=[], max_length=MAX_MODEL_INPUTS)
    """Other copulas, as for loads that are extreme together."""
    failure: FailureTable | None = None
    """What counts as failure. Default: required, unless there are `checks`."""
    checks: Annotated[list[CheckTable], Field(min_length=1, max_length=MAX_CHECKS)] | None = None
    """In place of `failure`, up to 20 ways to fail, each with its own target and verdict."""
    observations: list[ObservationTable] = Field(default=[], max_length=MAX_OBSERVATIONS)
    """Up to 100 things that were measured or survived. Every probability is given them."""
    life: LifeTable | None = None
    """The probability of failure in each period of a service life."""
    design: DesignTable | None = None
    """Find the cheapest design that meets the target."""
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
    report: ReportTable = ReportTable()
    """What the report says of the project. It changes no result."""

    @property
    def is_stochastic(self) -> bool | None:
        """None if the runs must show it."""
        if self.model.stochastic is not None or self.surrogate.noise:
            return bool(self.model.stochastic)
        return True if self.model.seed else None

    @model_validator(mode="after")
    def _asks_one_question(self) -> Self:
        if self.model.stochastic and self.surrogate.noise:
            raise ValueError(
                "give model.stochastic or surrogate.noise, not both. The first asks how likely a "
                "run is to fail, and the second how likely that would be without the noise"
            )
        return self
