"""A `umbridge.Model` in this process, called as `umbridge.serve_models` would call it."""

import inspect
import operator
import sys
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.text import counted
from pfgp_hpc.workers.client import Signature, flat_gradient, vectors
from pfgp_hpc.workers.outcome import Fault, RunCrashed, Values, Weights, raised_as_crash, seed_entry

_REQUESTS = ("__call__", "gradient", "get_input_sizes", "get_output_sizes")


def is_umbridge(model: object) -> bool:
    # Whoever has such a model has imported umbridge. Nobody else should wait for it to load.
    umbridge = sys.modules.get("umbridge")
    return umbridge is not None and isinstance(model, umbridge.Model)


def is_umbridge_class(model: object) -> bool:
    umbridge = sys.modules.get("umbridge")
    return umbridge is not None and isinstance(model, type) and issubclass(model, umbridge.Model)


def is_remote(model: object) -> bool:
    """True of an `HTTPModel`, unless a subclass makes its answers differ from the server's."""
    if not is_umbridge(model):
        return False
    client = sys.modules["umbridge"].HTTPModel
    return all(getattr(type(model), name) is getattr(client, name) for name in _REQUESTS)


def name_of(model: Any) -> str:
    """Of a function or a `umbridge.Model`."""
    name = getattr(model, "name" if is_umbridge(model) else "__name__", None)
    return str(name or type(model).__name__)


class UmbridgeModel:
    """One model under one config, with flat inputs and outputs. Its runs raise RunCrashed."""

    def __init__(self, model: Any, config: dict[str, Any], inputs: int) -> None:
        self._model, self._config, self._name = model, config, name_of(model)
        if not model.supports_evaluate():
            raise InputError(
                f"The model {self._name!r} does not offer UM-Bridge's Evaluate. Make its "
                "supports_evaluate() return True."
            )
        input_sizes, output_sizes = self._sizes("get_input_sizes"), self._sizes("get_output_sizes")
        if sum(input_sizes) != inputs:
            raise InputError(
                f"The model {self._name!r} takes {counted(sum(input_sizes), 'input')} (sizes "
                f"{input_sizes}), but the job has {inputs}. Give a distribution or a constant for "
                "each, in the order of the model's vectors."
            )
        self.signature = Signature(self._name, input_sizes, output_sizes)

    def __call__(self, values: Values) -> list[float]:
        result = self._run(self._model, self._parameters(values), seed=seed_entry(values))
        try:
            parts = [_numbers(part) for part in result]
        except (TypeError, ValueError, OverflowError):
            reason = f"the model returned {result!r:.100} in place of a list of lists of numbers"
            raise RunCrashed(reason, Fault.FINAL) from None
        sizes, declared = [len(part) for part in parts], self.signature.output_sizes
        if sizes != declared:
            reason = f"the model returned output sizes {sizes}, and declares {declared}"
            raise RunCrashed(reason, Fault.FINAL)
        return [value for part in parts for value in part]

    def require_gradient(self) -> None:
        if not (self._model.supports_gradient() or self._model.supports_apply_jacobian()):
            raise InputError(
                f"The job has model.gradient = true, but the model {self._name!r} offers neither "
                "gradient nor apply_jacobian. Leave that key out, or write one of them and make "
                "its supports_ method return True."
            )

    def gradient(self, values: Values, weights: Weights) -> list[float]:
        ask = self._by_gradient if self._model.supports_gradient() else self._by_jacobian
        return flat_gradient(self.signature, weights, partial(ask, values))

    def _by_gradient(self, values: Values, out: int, place: int, sens: list[float]) -> list[float]:
        result = self._run(self._model.gradient, out, place, self._parameters(values), [*sens])
        return _vector(result, self.signature.input_sizes[place], "gradient")

    def _by_jacobian(self, values: Values, out: int, place: int, sens: list[float]) -> list[float]:
        """It takes a call for each input, and so is the second choice."""
        slopes, size = [], self.signature.input_sizes[place]
        for index in range(size):
            direction = [0.0] * size
            direction[index] = 1.0
            parameters = self._parameters(values)
            result = self._run(self._model.apply_jacobian, out, place, parameters, direction)
            column = _vector(result, len(sens), "apply_jacobian")
            slopes.append(sum(w * slope for w, slope in zip(sens, column, strict=True) if w))
        return slopes

    def _parameters(self, values: Values) -> list[Values]:
        return vectors(values, self.signature.input_sizes)

    def _run(
        self, method: Callable[..., Any], *arguments: Any, seed: dict[str, int] | None = None
    ) -> Any:
        # A model may change its config, as a server gives it a new one with each request.
        with raised_as_crash():
            return method(*arguments, deepcopy(self._config) | (seed or {}))

    def _sizes(self, name: str) -> list[int]:
        method = getattr(self._model, name)
        try:
            # umbridge's server passes the config, but its base class declares no such parameter.
            given = method(deepcopy(self._config)) if _takes_argument(method) else method()
        except Exception as error:
            raise InputError(
                f"{name} of the model {self._name!r} raised {type(error).__name__}: "
                f"{str(error).rstrip('.')}. Check that method, and model.config."
            ) from error
        try:
            sizes = [operator.index(size) for size in given]
        except TypeError:
            sizes = []
        if not any(sizes) or min(sizes) < 0:
            raise InputError(
                f"{name} of the model {self._name!r} returned {given!r:.100}. Make it return a "
                "list with the length of each vector, such as [3]."
            )
        return sizes


def _takes_argument(method: Callable[..., Any]) -> bool:
    try:
        return bool(inspect.signature(method).parameters)
    except ValueError:  # Compiled code need not say.
        return True


def _numbers(vector: Any) -> list[float]:
    if isinstance(vector, str):  # Its digits would pass for numbers.
        raise TypeError
    return [float("nan") if value is None else float(value) for value in vector]


def _vector(result: Any, size: int, method: str) -> list[float]:
    try:
        numbers = _numbers(result)
    except (TypeError, ValueError, OverflowError):
        numbers = None
    if numbers is None or len(numbers) != size:
        wanted = f"a list of {counted(size, 'number')}"
        raise RunCrashed(f"{method} returned {result!r:.100} in place of {wanted}", Fault.FINAL)
    return numbers
