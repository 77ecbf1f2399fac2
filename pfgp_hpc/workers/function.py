"""Models that are Python functions, and how each is called."""

import inspect
import json
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import OutputNames, input_vectors
from pfgp_hpc.text import counted, located, quote
from pfgp_hpc.workers import replies
from pfgp_hpc.workers.launch import Assignment
from pfgp_hpc.workers.outcome import (
    LOG_BYTES,
    Attempt,
    Fault,
    ModelInfo,
    RunCrashed,
    Values,
    Weights,
    raised_as_crash,
    seed_entry,
)
from pfgp_hpc.workers.umbridge_model import UmbridgeModel, is_umbridge, name_of
from pfgp_hpc.workers.worker import Ready, Worker

_BY_NAME = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


class FunctionWorker(Worker):
    """Calls each level's function as `pfgp serve` would, but with one array if in doubt.

    A `umbridge.Model` may stand in for any of them.
    """

    def __init__(
        self, functions: Sequence[Callable[..., Any]], gradient: Callable[..., Any] | None
    ) -> None:
        self._functions, self._gradient = functions, gradient

    def start(self, assignment: Assignment, shared: Ready | None) -> Ready:
        spec = assignment.spec
        if spec.timeout or any(each.timeout for each in spec.cheaper):
            serving = "`pfgp serve`"
            if is_umbridge(self._functions[0]):
                serving = "`umbridge.serve_models`"
            raise InputError(
                f"A model in this process cannot be timed out; serve it with {serving} and give "
                "its URL, or give an executor, such as a ProcessPoolExecutor."
            )
        model = self.bind(assignment)
        return Ready(model, known_output=replies.try_known_run(spec, self._levels[0]))

    def bind(self, assignment: Assignment) -> ModelInfo:
        """Work out how each function is called, and run none."""
        self._spec = spec = assignment.spec
        names = list(assignment.input_names)
        self._levels = [self._level(0, names)]
        full = self._levels[0]
        for level in range(1, min(len(self._functions), 1 + len(spec.cheaper))):
            with located(f"cheaper level {level}"):
                self._levels.append(own := self._level(level, names))
                if isinstance(full, UmbridgeModel) and isinstance(own, UmbridgeModel):
                    replies.check_level(full.signature, own.signature)
        self._slopes = self._gradient_of(full, names)
        size = sum(full.signature.output_sizes) if isinstance(full, UmbridgeModel) else None
        return ModelInfo(spec.name or name_of(self._functions[0]), size)

    def _level(self, level: int, names: list[str]) -> Callable[[Values], list[float]]:
        function, own = self._functions[level], self._spec.at_level(level)
        if is_umbridge(function):
            return UmbridgeModel(function, own.config, len(names))
        return _caller(function, own.name or "model", names, own.output_names, own.config)

    def _gradient_of(
        self, full: Callable[[Values], list[float]], names: list[str]
    ) -> Callable[[Values, Weights], list[float]] | None:
        if self._gradient:
            function, config = as_jacobian(self._gradient, names), self._spec.config
            jacobian = _caller(function, "gradient", names, OutputNames(), config)
            return lambda values, weights: weighted_rows(jacobian(values), weights, len(values))
        if not self._spec.gradient:
            return None
        if not isinstance(full, UmbridgeModel):
            raise InputError("model.gradient needs the function that gives it, as gradient=.")
        full.require_gradient()
        return full.gradient

    def evaluate(
        self, values: Values, fresh: bool, weights: Weights | None = None, level: int = 0
    ) -> Attempt:
        started = time.time()
        try:
            if weights and self._slopes:
                output = self._slopes(values, weights)
            else:
                output = self._levels[level](values)
                replies.check_sizes(self._spec, len(values), len(output))
                replies.check_output(self._spec, output)
        except RunCrashed as crash:
            cause = crash.__cause__
            log = "".join(traceback.format_exception(cause))[-LOG_BYTES:] if cause else ""
            return Attempt(started, time.time(), None, crash.fault, str(crash), log)
        return Attempt(started, time.time(), output)

    def abort(self) -> None:
        """A running function cannot be stopped; its thread is left to finish."""

    def stop(self) -> None:
        """There is nothing to release."""


def _caller(
    function: Callable[..., Any],
    name: str,
    inputs: list[str],
    outputs: OutputNames,
    config: dict[str, Any],
) -> Callable[[Values], list[float]]:
    """It raises only RunCrashed."""
    function = with_config(function, name, config)
    bound = (
        None if _takes_array(function, inputs) else BoundFunction(function, name, inputs, outputs)
    )

    def call(values: Values) -> list[float]:
        with raised_as_crash():
            if bound:
                return bound(values, seed_entry(values))
            result = function(_as_array(values), **seed_entry(values))
        return flat_numbers(_in_order(result, outputs))

    return call


def with_config(
    function: Callable[..., Any], name: str, config: dict[str, Any]
) -> Callable[..., Any]:
    if not config:
        return function
    try:
        inspect.signature(function).bind_partial(**config)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} gets its config as keyword arguments, but {error}.") from None
    return partial(function, **config)


def as_jacobian(gradient: Callable[..., Any], inputs: list[str]) -> Callable[..., Any]:
    """So that it may also return a dict, which has each input's slopes under its name."""

    @wraps(gradient)
    def call(*arguments: Any, **keywords: Any) -> Any:
        slopes = gradient(*arguments, **keywords)
        if not isinstance(slopes, Mapping):
            return slopes
        for name, own in input_vectors(inputs).items():
            if name in slopes:  # It has a row for each output.
                flat, count = flat_numbers(slopes[name]), len(inputs[own])
                slopes = {**slopes, **{each: flat[k::count] for k, each in enumerate(inputs[own])}}
        if missing := [name for name in inputs if name not in slopes]:
            raise RunCrashed(f"the gradient's result has no {quote(missing[0])}", Fault.FINAL)
        return list(zip(*(flat_numbers(slopes[name]) for name in inputs), strict=True))

    return call


def weighted_rows(jacobian: list[float], weights: Weights, inputs: int) -> list[float]:
    """The gradient of a sum of outputs, from a flat Jacobian that has a row for each output."""
    if len(jacobian) % inputs or max(weights) >= len(jacobian) // inputs:
        raise RunCrashed(
            f"the gradient has {counted(len(jacobian), 'number')}. It needs {inputs} for each "
            "output: one for each input, constants included",
            Fault.FINAL,
        )
    return [
        sum(weight * jacobian[row * inputs + column] for row, weight in weights.items())
        for column in range(inputs)
    ]


class BoundFunction:
    """A function, called as its signature asks.

    It gets its inputs by name if it has a parameter for each input or vector of them, as one array
    if it needs one argument, and otherwise one by one in order. The config comes as keywords.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        input_names: list[str] | None,
        output_names: OutputNames | None = None,
    ) -> None:
        self._function, self.output_names = function, output_names or OutputNames()
        try:
            parameters = inspect.signature(self._function).parameters
        except (TypeError, ValueError):
            raise InputError(
                f"{name} does not say what its parameters are. Call it from a Python function."
            ) from None
        needed = _needed(parameters)
        if input_names is None and len(needed) < 2:
            raise InputError(f"Say how many inputs {name} takes, such as --inputs 3.")
        self.input_names = names = input_names or needed
        self._places = _places(parameters, names)
        self._as_array = len(needed) == 1
        if self._places or self._as_array:
            return
        if len(needed) != len(names):
            raise InputError(
                f"{name} takes {counted(len(needed), 'argument')} ({', '.join(needed)}), but there "
                f"are {len(names)} inputs ({', '.join(names)})."
            )
        for position, each in enumerate(names):
            if each in needed and needed[position] != each:
                raise InputError(
                    f"The input {quote(each)} would be passed to {name} as {needed[position]}. "
                    "Give the inputs and the parameters the same names, or the same order."
                )

    def __call__(self, values: Values, config: dict[str, Any]) -> list[float]:
        if self._places:
            by_name = {
                name: values[own] if isinstance(own, int) else _as_array(values[own])
                for name, own in self._places.items()
            }
            result = self._function(**by_name, **config)
        elif self._as_array:
            result = self._function(_as_array(values), **config)
        else:
            result = self._function(*values, **config)
        return flat_numbers(_in_order(result, self.output_names))


def _in_order(result: Any, names: OutputNames) -> Any:
    """A dict's values in the order of the outputs. Its other keys are left out."""
    if not isinstance(result, Mapping):
        return result
    if not names:
        wanted = json.dumps([str(key) for key in result][:10])
        reason = f"the function returned a dict. Name its outputs, as model.outputs = {wanted}"
        raise RunCrashed(reason, Fault.FINAL)
    parts = []
    for name, size in names:
        if name not in result:
            raise RunCrashed(f"the function's result has no {quote(name)}", Fault.FINAL)
        parts.append(part := flat_numbers(result[name]))
        if len(part) != (size or 1):
            found = f"the function gave {counted(len(part), 'number')} for {quote(name)}"
            raise RunCrashed(f"{found}. Call that output {name}[{len(part)}]", Fault.FINAL)
    return parts


def _needed(parameters: Mapping[str, inspect.Parameter]) -> list[str]:
    return [
        each.name
        for each in parameters.values()
        if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]


def _places(
    parameters: Mapping[str, inspect.Parameter], names: list[str]
) -> dict[str, int | slice] | None:
    """By the name of each parameter, which of the inputs it takes; unless some would be left."""
    named = {k for k, each in parameters.items() if each.kind in _BY_NAME}
    places: dict[str, int | slice] = {name: k for k, name in enumerate(names) if name in named}
    if not (left := set(names) - named):
        return places
    for name, own in input_vectors(names).items():
        if name in named and left.issuperset(names[own]):
            places[name] = own
            left -= set(names[own])
    # One vector of them all is the array that a function of one argument gets anyway.
    is_whole = len(places) > 1 or len(_needed(parameters)) > 1
    return places if is_whole and not left else None


def _takes_array(function: Callable[..., Any], names: list[str]) -> bool:
    """True also of `lambda x: x[0]` when the only input happens to be called x."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return True
    return len(_needed(parameters)) < 2 and (len(names) < 2 or not _places(parameters, names))


def _as_array(values: Values) -> Any:
    import numpy as np  # Not at the top, as worker ranks never need it.

    return np.array(values, dtype=object if str in map(type, values) else float)


def flat_numbers(result: Any) -> list[float]:
    """A function's number, array or nested lists as one list. None becomes NaN, and True 1."""
    if hasattr(result, "tolist"):
        result = result.tolist()
    if isinstance(result, list | tuple) and result:
        return [number for part in result for number in flat_numbers(part)]
    if result is None:
        return [float("nan")]
    if not hasattr(result, "__float__"):
        raise RunCrashed(f"the function returned {result!r:.100} in place of a number", Fault.FINAL)
    try:
        return [float(result)]
    except (TypeError, ValueError, OverflowError) as error:
        raise RunCrashed(f"the function's result is no real number: {error}", Fault.FINAL) from None
