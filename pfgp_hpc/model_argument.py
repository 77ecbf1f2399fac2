"""The kinds of model that `estimate` takes, and what each means for the job's [model] table."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.fingerprint.copies import Original
from pfgp_hpc.text import quote
from pfgp_hpc.workers.pool import Pool, function_pool, local_pool
from pfgp_hpc.workers.spec import ModelSpec
from pfgp_hpc.workers.umbridge_model import is_remote, is_umbridge, is_umbridge_class, name_of


class ModelArgument:
    """A function, a `umbridge.Model`, a `umbridge.HTTPModel`, or one or more URLs."""

    def __init__(
        self, model: Any, gradient: Callable[..., Any] | None, executor: Executor | None
    ) -> None:
        if is_umbridge_class(model):
            name = model.__name__
            raise InputError(f"{name} is a class. Give an instance of it, as {name}(...).")
        is_function = callable(model) and not is_umbridge(model)
        if gradient is not None and not (callable(gradient) and is_function):
            raise InputError(
                "gradient must be a function, beside a model that is one. For that of a server or "
                'a umbridge.Model, give settings={"model": {"gradient": True}}.'
            )
        self._model, self._gradient, self._executor = model, gradient, executor
        self.in_process: Callable[..., Any] | None = None
        self.table: dict[str, Any]
        if is_remote(model):
            self.table = {"url": model.url, "name": model.name}
        elif callable(model):
            self.in_process = model
            self.table = {"name": name_of(model), "gradient": True if gradient else None}
        elif isinstance(model, str | list | tuple):
            self.table = {"url": model}
        else:
            raise InputError(
                f"The model must be a function or a URL, or a umbridge.Model, not {quote(model)}."
            )
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4). "
                "For Dask, give client.get_executor()."
            )
        if executor is not None and self.in_process is None:
            raise InputError("A server needs no executor: `workers` requests are made at once.")

    def pool(
        self, workers: int | None, cheaper: Sequence[Any] = (), *, force: bool = False
    ) -> AbstractContextManager[Pool]:
        """With `force`, an executor's copy of the function need not be the same."""
        if self.in_process is None:
            return local_pool(workers)
        compare = None
        if self._executor is not None and not force:
            compare = Original([self.in_process, *cheaper, self._gradient]).differences
        return function_pool(
            self.in_process, workers, self._gradient, cheaper, self._executor, compare
        )

    def check(self, spec: ModelSpec) -> None:
        """Refuse settings that do not go with this kind of model."""
        model = self._model
        if is_remote(model) and (spec.url, spec.name) != ([model.url.rstrip("/")], model.name):
            raise InputError(
                "An HTTPModel has its own url and name, so leave those out of settings."
            )
        if self.in_process is None:
            return
        if any(each.has_server for each in (spec, *spec.cheaper)):
            kind = "in this process" if is_umbridge(model) else "a function"
            raise InputError(f"The model is {kind}, so settings cannot also name a server.")
        if spec.config and not spec.cheaper and not is_umbridge(model):
            raise InputError("model.config is for a server. A function takes only the inputs.")


def with_named_levels(settings: Any, model: Callable[..., Any] | None) -> tuple[Any, list[Any]]:
    """With a name in place of each cheaper level's "function", and the function of each level.

    `model` is None unless it is in this process.
    """
    table = settings.get("model") if isinstance(settings, Mapping) else None
    given = table.get("cheaper") if isinstance(table, Mapping) else None
    levels = [given] if isinstance(given, Mapping) else given
    if not table or not isinstance(levels, list | tuple):
        return settings, []
    functions, named = list[Any](), list[Any]()
    for number, level in enumerate(levels, start=1):
        own = dict(level) if isinstance(level, Mapping) else level
        function = own.pop("function", None) if isinstance(own, dict) else None
        _check_level(number, own, function, model)
        if function is None:
            named.append(own)
            functions.append(model)
        else:
            # Its place tells lambdas apart.
            named.append({"name": f"{name_of(function)}, level {number}"} | own)
            functions.append(function)
    return {**settings, "model": {**table, "cheaper": named}}, functions


def _check_level(number: int, level: Any, function: Any, model: Callable[..., Any] | None) -> None:
    if is_remote(level) or is_remote(function):
        raise InputError(
            f"Cheaper level {number} is an HTTPModel. Give it as "
            '{"url": coarse.url, "name": coarse.name}, beside a model that is a server too.'
        )
    if callable(level) or (function is not None and (model is None or not callable(function))):
        raise InputError(
            'Give a cheaper level as {"function": coarse, "cost": 0.01}, beside a model that '
            'is a function too. Otherwise tell it apart by a "config" or a "name".'
        )
    is_model = model is not None and function in (None, model)
    if is_model and isinstance(level, dict) and not level.get("config"):
        raise InputError(
            f"Cheaper level {number} is the model itself. Give it another "
            '"function", or a "config".'
        )
