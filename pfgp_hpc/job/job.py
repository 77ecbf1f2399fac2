"""A job: the model, the problem, and how to work on it."""

import copy
import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from pfgp_hpc.core import (
    MAX_INPUTS,
    MAX_STOCHASTIC_RUNS,
    MAX_SURROGATE_RUNS,
    Array,
    Options,
    Residuals,
)
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import observations
from pfgp_hpc.job.building import build_space, input_columns
from pfgp_hpc.job.conditions import Reading, check_names
from pfgp_hpc.job.curve_request import CurveRequest
from pfgp_hpc.job.design_request import designs_of
from pfgp_hpc.job.distributions import with_data
from pfgp_hpc.job.life_request import LifeRequest, at_the_end, check_beside_life, with_time
from pfgp_hpc.job.plain import plain
from pfgp_hpc.job.question_schema import CurveTable, FailureTable
from pfgp_hpc.job.random_fields import with_points
from pfgp_hpc.job.schema import JobFile, StopTable
from pfgp_hpc.job.toml import apply_override, parse_toml
from pfgp_hpc.job.validation import validate
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.observations import residuals_of
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.text import counted, located, quote, read_text
from pfgp_hpc.workers.spec import SEED_VARIABLE, SPREADS_VARIABLE, ModelSpec

MAX_JOB_BYTES = 1_000_000
_SURROGATE_BUDGET, _STOCHASTIC_BUDGET, _DIRECT_BUDGET = 1000, 5000, 1_000_000
_SMALLEST_BATCH, _LARGEST_BATCH = 4, 256
_BEYOND_LIMITS = 'Beyond that, use sampling.method = "monte-carlo" or "qmc".'


class Job:
    """Validated settings. The attributes are named after the job file's tables.

    `text` is the file as it was read, and `settings` what it came to after any overrides.
    `file` is that file's name in `folder`.
    """

    def __init__(self, settings: dict[str, Any], folder: Path, text: str, file: str = "") -> None:
        self.settings, tables = validate(settings)
        self.folder, self.text, self.file = folder, text, file
        self.title, self.model = tables.title, tables.model
        self.sampling, self.surrogate = tables.sampling, tables.surrogate
        self.interval = tables.interval
        self.report = tables.report
        self.designs = designs_of(tables)
        if self.designs:
            self._design, self._space = self.designs.variables.middle, self.designs.middle
        else:
            self._space = build_space(tables.inputs, tables.correlation, tables.copulas)
        with located("life"):
            self._space = at_the_end(tables.life, self._space)
        self.inputs = self._space.inputs

        self.output_names = self.model.output_names
        self.output_size = self.output_names.size or None
        self._has_all_names = not self.model.awaits_names
        self.needs_output_key = True  # where there are several outputs, and they have no names
        self._reading = Reading(_failures(tables), input_columns(tables.inputs), self.output_names)
        self._observations = tables.observations
        self._read_conditions()
        check_names(self.output_names, self._reading.inputs)
        for reading in self._readings:
            reading.check(self.output_size, has_all_names=self._has_all_names)
        self._check_text_inputs()
        observations.check_observed_inputs(self.observed, self._space)
        if self.model.seed in self._space.names:
            raise InputError(f"model.seed is {quote(self.model.seed)}, as is an input. Rename one.")

        self.stochastic, stop = tables.is_stochastic, tables.stop
        uses_surrogate = self.sampling.method == "surrogate"
        rel_tol = Options.rel_tol if stop.abs_tol is stop.rel_tol is None else stop.rel_tol
        self.stop = stop.model_copy(update={"rel_tol": rel_tol})
        self._read_question(tables)
        self._noise = self._noise_levels()
        # Only a deterministic model's surrogate has a use for gradients and cheaper levels.
        is_helped = uses_surrogate and not self.stochastic
        self.uses_gradient = self.model.gradient and is_helped and bool(self.failure.on_outputs)
        self.levels = range(1, 1 + len(self.model.cheaper)) if is_helped else range(0)
        if uses_surrogate:
            self._check_surrogate_limits()

    def _read_conditions(self) -> None:
        self.observed = observations.observed(self._observations, self._reading)
        conditions = tuple(each.condition for each in self.observed)
        self.failure = replace(self._reading.failure(), observed=conditions)

    @property
    def _readings(self) -> list[Reading]:
        return [self._reading, observations.reading_of(self._observations, self._reading)]

    def _read_question(self, tables: JobFile) -> None:
        # Each check's table of its target, which may be the job's.
        self.targets = [
            each if each.target_probability else tables.stop for each in tables.checks or ()
        ]
        targets = [each.target_probability for each in self.targets]
        self.checks = self._reading.checks(targets) if targets else ()
        self.target = None if self.checks else tables.stop.target_probability
        with located("life"):
            check_beside_life(tables, has_target=any([self.target, *targets]))
        self._joint = self.designs.joint if self.designs else with_time(tables.life, self._space)
        self.curve: CurveRequest | None = None
        self.life: LifeRequest | None = None
        if tables.curve:
            with located("curve"):
                table = _with_values(tables.curve, tables)
                self.curve = CurveRequest.of(table, self._joint, self.failure)
            self._joint = self.curve.space
        observations.check_beside_observations(
            tables, self.observed, self.failure.conditions, self.curve
        )
        if tables.life:
            with located("life"):
                self.life = LifeRequest.of(
                    tables.life, self._joint, self._reading.inputs, self.curve
                )
                self._check_periods(self.output_size)

    @classmethod
    def from_dict(
        cls,
        settings: Mapping[str, Any],
        folder: Path | str = ".",
        *,
        text: str = "",
        file: str = "",
    ) -> Self:
        """A job from the tables of a job file, of which "model" may be left out.

        An input's "distribution" may be a frozen SciPy distribution. None means "not given".
        """
        tidied, folder = validate(plain(settings))[0], Path(folder).absolute()
        for position, table in enumerate(tidied["inputs"]):
            with located(f"input {quote(table['name'])}" if "name" in table else "an input"):
                tidied["inputs"][position] = with_points(with_data(table, folder), folder)
        return cls(tidied, folder, text, file)

    def space(self) -> InputSpace:
        return self._space

    def joint_space(self) -> InputSpace:
        """Where a learner's points lie. What a curve, a life or a design varies is random."""
        return self._joint

    @property
    def varied(self) -> list[int]:
        """The places of the inputs that have no one value: the random ones, and a design's."""
        return (self._joint if self.designs else self._space).random

    @property
    def into_joint_space(self) -> Callable[[Array], Array] | None:
        """The map of points (n, d) from `space` into that, if the two differ."""
        if self.designs:
            return self.designs.at(self._design)[1].place
        return None if self._joint is self._space else partial(self._space.points_in, self._joint)

    def options(self, workers: int) -> Options:
        """The settings of the mathematics, for a campaign on this many workers."""
        on_error = self.model.on_error
        return Options(
            method=self.sampling.method,
            join=self.failure.join,
            on_error="unknown" if on_error == "abort" else on_error,
            confidence=self.stop.confidence,
            abs_tol=self.stop.abs_tol,
            rel_tol=self.stop.rel_tol,
            target=self.target,
            curve=self.curve.curve if self.curve else None,
            checks=self.checks,
            life=self.life.life if self.life else None,
            design=self.designs,
            observations=tuple(each.observation for each in self.observed),
            seed=self.sampling.seed,
            initial=self.sampling.initial,
            batch=self.sampling.batch or min(max(workers, _SMALLEST_BATCH), _LARGEST_BATCH),
            rule=self.sampling.rule,
            interval=self.interval.method,
            nodes=self.interval.nodes,
            kernel="auto" if self.surrogate.kernel == "gpytorch" else self.surrogate.kernel,
            noise=self._noise,
            stochastic=self.stochastic,
            refit=self.surrogate.refit,
            device=self.surrogate.device,
            gradient=self.uses_gradient,
            levels=len(self.levels),
        )

    def budget(self, *, is_stochastic: bool = False) -> int:
        """In simulations. A model may be known to be stochastic without the job's saying so."""
        asked = self.stop.max_evaluations
        if self.sampling.method != "surrogate":
            return asked or _DIRECT_BUDGET
        if self.stochastic or is_stochastic:
            return asked or _STOCHASTIC_BUDGET
        return min(asked or _SURROGATE_BUDGET, MAX_SURROGATE_RUNS)

    def at_level(self, level: int) -> Self:
        """With a cheaper level for its model."""
        job = copy.copy(self)
        job.model = self.model.at_level(level)
        return job

    def at_design(self, values: Sequence[float]) -> Self:
        """With that design's inputs for its own. Until then it has those of one in the middle."""
        assert self.designs
        job = copy.copy(self)
        job._design = np.array(values)
        job._space = self.designs.space_at(job._design)
        job.inputs = job._space.inputs
        return job

    def with_server(self, table: dict[str, Any]) -> Self:
        """With another [model] table to start the model by. The question stays as it is."""
        job = copy.copy(self)
        job.settings, job.model = self.settings | {"model": table}, ModelSpec.model_validate(table)
        return job

    def with_model(self, size: int | None, names: OutputNames | None) -> Self:
        """The job for a model with `size` outputs, whose server has given `names` if it was asked.

        A condition that does not fit is refused only by `check_outputs`.
        """
        job = copy.copy(self)
        job.output_size = size or self.output_size
        if names is not None and not self.model.outputs:
            job.output_names, job._has_all_names = names, True
            job._reading = replace(self._reading, outputs=names)
            job._read_conditions()
        return job

    def check_outputs(self, size: int, served: OutputNames | None = None) -> None:
        """Refuse a model with `size` outputs, and `served` names, that does not fit the job."""
        own = self.model.output_names
        if own and own.size != size:
            raise InputError(
                f"model.outputs names {counted(own.size, 'output')}, but the model has {size:,}. "
                f'A vector is named with its length, as in "stress[{size}]".'
            )
        for name, columns in served.columns.items() if served else ():
            if own.columns.get(own.find(name) or "", columns) != columns:
                raise InputError(
                    f"model.outputs has {own}, but the server has {served}. Leave that key out."
                )
        job = self.with_model(size, served)
        for reading in job._readings:
            reading.check(size, has_all_names=job._has_all_names)
            if job._has_all_names and (job.needs_output_key or reading is not job._reading):
                reading.require_output_keys(size)
        with located("life"):
            job._check_periods(size)

    def residuals(self, outputs: Array, inputs: Array) -> Residuals | None:
        """Of runs with outputs (n, m) and inputs (n, D), if there are observations."""
        return residuals_of(self.observed, outputs, inputs) if self.observed else None

    def without_invalid_infinities(self, outputs: Array) -> Array:
        """Outputs (n, m), with NaN for each infinite one that `valid_range` does not admit."""
        outputs = outputs.copy()
        for row, column in np.argwhere(np.isinf(outputs)).tolist():
            if not self.model.admits_infinite(column, outputs[row, column]):
                outputs[row, column] = np.nan
        return outputs

    def output_warnings(self) -> list[str]:
        doubts = self._reading.doubts()
        if (
            self.stop.target_probability
            and self.checks
            and not any(isinstance(each, StopTable) for each in self.targets)
        ):
            doubts.append("The target in [stop] applies to no check, as each has its own.")
        return doubts

    def model_to_start(self, *, with_levels: bool = True) -> ModelSpec:
        """The [model] table, with what `pfgp serve` needs to judge a template's formats."""
        model, space = self.model, self.joint_space()
        if not (with_levels and self.levels):
            model = model.model_copy(update={"cheaper": []})
        if model.seed:  # for a run that is given none of its own
            model = model.model_copy(update={"config": model.config | {model.seed: 1}})
        if model.known and len(model.known.input) == len(self.inputs):
            pairs = zip(self.inputs, model.known.input, strict=True)
            known = model.known.model_copy(update={"input": [_as_given(*each) for each in pairs]})
            model = model.model_copy(update={"known": known})
        if not any(each.command for each in (model, *model.cheaper)):
            return model
        low, median, high = space.to_physical(np.zeros((3, space.dimension)))
        low[space.random], high[space.random] = space.quantiles(
            np.outer([-1, 1], np.ones(space.dimension))
        )
        for place, each in space.discrete.items():  # What matters is to tell neighbours apart.
            gap = 0 if each.is_whole or each.texts else np.diff(np.sort(each.values)).min()
            low[space.random[place]], high[space.random[place]] = 0, 2 * gap
        deviations = (high - low) / 2
        if self.designs:
            deviations[self.designs.moved] = self.designs.least_changes()
        spreads = json.dumps(np.column_stack([median, deviations]).tolist())
        told = {SPREADS_VARIABLE: spreads}
        told |= {SEED_VARIABLE: json.dumps(model.seed)} if model.seed else {}
        return model.model_copy(update={"env": told | model.env})

    def check_run_count(self, what: str, runs: int | None) -> None:
        """Refuse more simulations than the surrogate, if there is one, can learn from."""
        limit = MAX_STOCHASTIC_RUNS if self.stochastic else MAX_SURROGATE_RUNS
        self._check_limit(what, runs, limit)

    def _check_limit(self, what: str, runs: int | None, limit: int) -> None:
        if self.sampling.method == "surrogate" and runs and runs > limit:
            raise InputError(
                f"{what} is {runs}, and the surrogate's limit is {MAX_SURROGATE_RUNS} simulations, "
                f"or {MAX_STOCHASTIC_RUNS} of a stochastic model. {_BEYOND_LIMITS}"
            )

    def _check_periods(self, size: int | None) -> None:
        if self.life and size and self._has_all_names:
            self.life.check_conditions(self.failure, size)

    def _check_text_inputs(self) -> None:
        for condition in self.failure.read:
            for side in (condition.quantity, condition.against):
                if side and side.is_input and self.inputs[side.start].texts:
                    raise InputError(
                        f"the input {quote(side.label)} is text, which a condition cannot compare. "
                        "Have the model return the number that it stands for."
                    )

    def _noise_levels(self) -> Literal["slight", "learn"] | tuple[float, ...]:
        noise, conditions = self.surrogate.noise, len(self.failure.conditions)
        if noise is None or isinstance(noise, str):
            return noise or "slight"
        levels = tuple(noise) if isinstance(noise, list) else (noise,) * conditions
        if len(levels) != conditions:
            raise InputError(
                f"surrogate.noise has {counted(len(levels), 'level')}, but there must be one for "
                f"each failure condition, and the job has {conditions}."
            )
        return levels

    def _check_surrogate_limits(self) -> None:
        if (width := self.joint_space().width) > MAX_INPUTS:
            raise InputError(
                f"with each listed class counted, there are {width} random inputs, and "
                f"the surrogate's limit is {MAX_INPUTS}. {_BEYOND_LIMITS}"
            )
        self._check_limit("stop.max_evaluations", self.stop.max_evaluations, MAX_STOCHASTIC_RUNS)
        self.check_run_count("sampling.initial", self.sampling.initial)
        self.check_run_count("sampling.batch", self.sampling.batch)


def _failures(tables: JobFile) -> dict[str, FailureTable]:
    """By their places in the job."""
    if tables.failure and tables.checks:
        raise InputError(
            "give either [failure] or [[checks]], not both. Make the failure one more check."
        )
    if tables.failure:
        return {"failure": tables.failure}
    if not tables.checks:
        raise InputError(
            "the job has no [failure] table. Add one that says above = X or below = X."
        )
    for name, count in Counter(each.name for each in tables.checks).most_common(1):
        if count > 1:
            raise InputError(f"two checks are called {quote(name)}. Each needs its own name.")
    return {f"checks[{place}]": each.failure for place, each in enumerate(tables.checks)}


def _with_values(curve: CurveTable, tables: JobFile) -> CurveTable:
    """A curve that lists none goes over all of an input's options, in their order."""
    options = next((each.options for each in tables.inputs if each.name == curve.over), None)
    return curve.model_copy(update={"values": curve.values or options})


def _as_given(item: Input, value: float | str) -> float | str:
    """An entry of `model.known.input`."""
    try:
        number = item.number_of(value)
    except ValueError as error:
        raise InputError(f"model.known.input, for {quote(item.name)}: {error}") from None
    return given if (given := item.given(number)) == number or item.texts else number


def load_job(path: Path | str, overrides: Sequence[str] = ()) -> Job:
    """Read a job file, and change it by each KEY=VALUE of `overrides` in turn."""
    path = Path(path)
    text = read_text(path, what="job file", limit=MAX_JOB_BYTES)
    with located(str(path)):
        settings = parse_toml(text)
    for override in overrides:
        apply_override(settings, override)
    with located(f"{path} with --set" if overrides else str(path)):
        if not settings:
            raise InputError("the file is empty. `pfgp example` writes a job to start from.")
        real = path.resolve()
        job = Job.from_dict(settings, real.parent, text=text, file=real.name)
        if not job.model.has_server:
            raise InputError("the job needs a [model] table with a command, a url or an image.")
        if job.surrogate.kernel == "gpytorch":
            raise InputError("a GPyTorch kernel can be given only from Python. Name one of ours.")
    return job


def read_model(path: Path) -> dict[str, Any]:
    """The [model] table of a job file, checked, with no work spent on its inputs."""
    text = read_text(path, what="job file", limit=MAX_JOB_BYTES)
    with located(str(path)):
        return validate(plain(parse_toml(text)))[0].get("model", {})
