"""The job's [model] table. `make docs` copies the docstring under each key into the manual."""

import json
import os
import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator, model_validator

from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.privacy import Secrets

# What `pfgp serve` is told by the campaign that starts it, in JSON: the names of the inputs and of
# the outputs, and the median and standard deviation of each input.
INPUTS_VARIABLE, OUTPUTS_VARIABLE, SPREADS_VARIABLE = "PFGP_INPUTS", "PFGP_OUTPUTS", "PFGP_SPREADS"
# The file in which it is to give an account of each run.
WIRING_VARIABLE = "PFGP_WIRING"
# Where `pfgp serve` and the bundled servers listen. Shells and compilers have other uses for HOST.
HOST_VARIABLE = "PFGP_HOST"
# And the name of the field that must take the seed.
SEED_VARIABLE = "PFGP_SEED_NAME"
_OUR_VARIABLES = (SEED_VARIABLE, SPREADS_VARIABLE, WIRING_VARIABLE)

MAX_LEVELS = 8

Seconds = Annotated[float, Field(gt=0, le=1e8)]
Argument = Annotated[str, Field(pattern=r"^[^\x00]*$")]

_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_TABLE = ConfigDict(extra="forbid", frozen=True, strict=True, ser_json_inf_nan="constants")


class KnownRun(BaseModel):
    """An input whose output is known, to try on each new server."""

    model_config = _TABLE

    input: list[FiniteFloat | str]
    """A value for each input."""
    output: list[FiniteFloat]
    """The outputs that the model gives there."""
    rel_tol: FiniteFloat = Field(default=1e-3, ge=0)
    """The relative error that is allowed."""
    abs_tol: FiniteFloat = Field(default=0.0, ge=0)
    """The absolute error that is allowed. A server that misses both is not used."""


class Source(BaseModel):
    """Where a model is, and what it is asked for."""

    model_config = _TABLE

    name: str | None = None
    """Which of the server's models to use. Default: the only one."""
    config: dict[str, Any] = {}
    """A table that is sent with every request."""

    command: Annotated[list[Argument], Field(min_length=1)] | None = None
    """The program and its arguments, as a list. Each worker starts its own UM-Bridge server with
    it, in the job's folder."""
    url: Annotated[list[str], Field(min_length=1)] | None = None
    """The address of a running server or load balancer, or a list of them."""
    image: Argument | None = None
    """A container image that serves UM-Bridge, or a `.sif` file. Each worker starts its own."""

    @property
    def has_server(self) -> bool:
        """False for a Python function in this process, and for a level on the full model's."""
        return bool(self.command or self.url or self.image)

    @field_validator("command", mode="before")
    @classmethod
    def _refuse_shell_string(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError(
                'write the program and its arguments as a list, such as ["{python}", "server.py"]'
            )
        return command

    @field_validator("url", "outputs", mode="before", check_fields=False)
    @classmethod
    def _list_one(cls, text: Any) -> Any:
        return [text] if isinstance(text, str) else text

    @field_validator("url")
    @classmethod
    def _check_urls(cls, urls: list[str] | None) -> list[str] | None:
        return None if urls is None else [_checked_url(url) for url in urls]

    @field_validator("image")
    @classmethod
    def _check_image(cls, image: str | None) -> str | None:
        if image is not None and image[:1] in ("", "-"):
            raise ValueError(f"{image!r} is not the name of an image")
        return image

    @field_validator("config")
    @classmethod
    def _check_config(cls, config: dict[str, Any]) -> dict[str, Any]:
        try:
            json.dumps(config, allow_nan=False)
        except (TypeError, ValueError):
            raise ValueError("it is sent as JSON, so it cannot hold dates, nan or inf") from None
        return config

    @model_validator(mode="after")
    def _check_one_place(self) -> Self:
        given = [key for key in ("command", "url", "image") if getattr(self, key)]
        if len(given) > 1:
            raise ValueError(f"give one of command, url and image, not {' and '.join(given)}")
        return self


class LevelSpec(Source):
    """A [[model.cheaper]] table."""

    cost: FiniteFloat | None = None
    """The cost of one run, as a share of a full run: above 0 and below 1. Default: measured."""
    timeout: Seconds | None = None
    """Seconds allowed for one of its runs. Default: `model.timeout`."""

    @field_validator("cost")
    @classmethod
    def _check_cost(cls, cost: float | None) -> float | None:
        if cost is not None and not 0 < cost < 1:
            raise ValueError(
                "must be above 0 and below 1: a run that takes a fiftieth as long as a full one "
                "costs 0.02. Leave it out to have it measured"
            )
        return cost


class ModelSpec(Source):
    """Also how to start the model, and which of its replies to believe."""

    outputs: Annotated[list[str], Field(min_length=1, max_length=1000)] | None = None
    """Names for the outputs, in order, with its length after each vector: `["tip", "stress[40]"]`.
    Default: those of `pfgp serve`, or none."""
    gradient: bool = False
    """Whether to ask the server for the gradient of each run too."""
    stochastic: bool | None = None
    """Whether the model gives another output at each run. The answer is then the probability that a
    run fails. Default: true with a `seed`, and otherwise found out."""
    seed: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The config key, template field or parameter that gets a fresh seed in each run: a whole
    number from 1 to 2^31 - 2."""
    cheaper: Annotated[list[LevelSpec], Field(max_length=MAX_LEVELS)] = []
    """One table for each cheaper level of the same model."""

    runtime: Literal["podman", "docker", "apptainer", "singularity"] | None = None
    """What runs the image. Default: the first on `PATH` that can."""
    runtime_args: list[Argument] = []
    """Options for the runtime's `run`, such as mounts."""
    port: int | None = Field(default=None, ge=1, le=65535)
    """Where the server listens, if it ignores `$PORT`."""
    env: dict[str, Argument] = {}
    """Variables to add to the server's environment, or to override: `{ MESH = "fine" }`. The
    campaign file has only a digest of each value, by which it notices a change."""
    secrets: list[str] = []
    """Names of variables to pass on from the worker's environment. Their values may change
    from one run to the next."""

    timeout: Seconds | None = None
    """Seconds allowed for one simulation. Default: no limit."""
    start_timeout: Seconds | None = None
    """Seconds to wait for a server to answer. Default: 600; for a `url`, 5 at first and 30
    later."""
    retries: int = Field(default=2, ge=0, le=20)
    """Further tries of a point after a fault, up to 20."""
    on_error: Literal["unknown", "failure", "safe", "abort"] = "unknown"
    """How to count inputs at which the model crashes: `"failure"`, `"safe"`, `"unknown"` for an
    interval that allows for either, or `"abort"` to stop at the first."""

    valid_range: list[list[float]] | None = None
    """One `[lowest, highest]` for all outputs, or one for each, before any `scale`. The ends are
    valid, so one that is `inf` admits an infinite output. Default: any finite value."""
    known: KnownRun | None = None
    """An input and its output, tried on each new server at the cost of one simulation."""
    reject_stale: bool = False
    """Whether to refuse a reply that is all zeros, or that [repeats](servers.md#guards) all or half
    of an earlier reply to another input. It is not for models that truly give equal outputs."""

    @property
    def is_pfgp_serve(self) -> bool:
        return any(re.search(r"\bserve\b", word) for word in self.command or ())

    @property
    def awaits_names(self) -> bool:
        """Whether the outputs may get names from the server, as only `pfgp serve` gives them."""
        return not self.outputs and bool(self.url or self.image or self.is_pfgp_serve)

    @property
    def output_names(self) -> OutputNames:
        return OutputNames.parse(self.outputs or ())

    def at_level(self, level: int) -> "ModelSpec":
        """A cheaper level as a model, with the full one's limits, guards and environment."""
        if not level:
            return self
        own = self.cheaper[level - 1]
        changes: dict[str, Any] = {"cheaper": [], "gradient": False, "known": None}
        changes |= {"name": own.name or self.name, "config": self.config | own.config}
        changes["timeout"] = own.timeout or self.timeout
        if own.has_server:
            changes |= own.model_dump(include={"name", "command", "url", "image"}) | {"port": None}
            changes |= {} if own.image else {"runtime": None, "runtime_args": []}
        return self.model_copy(update=changes)

    def admits_infinite(self, index: int, value: float) -> bool:
        """Whether this infinite value of an output is an answer."""
        return bool(self.valid_range and value in self.valid_range[index % len(self.valid_range)])

    def concealer(self) -> Secrets:
        """For its private values, and those that `secrets` have in this process."""
        table = self.model_dump()
        table["env"] = {name: x for name, x in self.env.items() if name not in _OUR_VARIABLES}
        return Secrets(table, {name: os.environ.get(name, "") for name in self.secrets})

    @field_validator("seed", mode="before")
    @classmethod
    def _check_seed(cls, name: Any) -> Any:
        if isinstance(name, int):
            raise ValueError(
                'name what takes the seed, as in seed = "seed". A number belongs in [sampling]'
            )
        return name

    @field_validator("outputs")
    @classmethod
    def _check_outputs(cls, outputs: list[str] | None) -> list[str] | None:
        OutputNames.parse(outputs or ())
        return outputs

    @field_validator("env", mode="before")
    @classmethod
    def _check_env(cls, env: Any) -> Any:
        if not isinstance(env, dict):
            raise ValueError('must be a table, such as { MESH = "fine" }')
        for name, value in env.items():
            if not _VARIABLE.fullmatch(str(name)):
                shown = str(name).partition("=")[0]
                raise ValueError(f"{shown!r} cannot be the name of an environment variable")
            # Pydantic's own complaint would show the value.
            if type(value) not in (str, int, float) or "\0" in str(value):
                raise ValueError(f"the value of {name} must be text in quotes, or a number")
        return {name: str(value) for name, value in env.items()}

    @field_validator("secrets", mode="before")
    @classmethod
    def _check_secrets(cls, names: Any) -> Any:
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list) or not all(_VARIABLE.fullmatch(str(n)) for n in names):
            raise ValueError(
                'list only the names of variables, such as ["LICENCE_TOKEN"], and set their values '
                "in the shell that runs pfgp"
            )
        return names

    @field_validator("valid_range", mode="before")
    @classmethod
    def _list_one_range(cls, ranges: Any) -> Any:
        is_pair = isinstance(ranges, list) and not any(isinstance(item, list) for item in ranges)
        return [ranges] if is_pair else ranges

    @field_validator("valid_range")
    @classmethod
    def _check_ranges(cls, ranges: list[list[float]] | None) -> list[list[float]] | None:
        for pair in ranges or ():
            if len(pair) != 2 or not pair[0] < pair[1]:
                raise ValueError(f"{pair} is not a range; write [lowest, highest]")
        return ranges

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if (self.runtime or self.runtime_args) and not self.image:
            raise ValueError("runtime and runtime_args apply only to an image")
        for key in ("env", "secrets", "port"):
            if getattr(self, key) and self.url:
                raise ValueError(f"{key} cannot reach a server that is already running at a url")
        if self.seed in self.config:
            raise ValueError(f"each run gets its own {self.seed}, so take that out of config")
        for name in self.env.keys() & self.secrets:
            raise ValueError(f"{name} is in secrets, so take it out of env")
        levels = [self.at_level(level) for level in range(len(self.cheaper) + 1)]
        sources = [[getattr(each, key) for key in Source.model_fields] for each in levels]
        for level, source in enumerate(sources):
            if (first := sources.index(source)) < level:
                twin = f"cheaper level {first}" if first else "the full model"
                raise ValueError(
                    f"cheaper level {level} is the same as {twin}. Give it another config, name, "
                    "command, url or image"
                )
        return self


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.port != 0
        usable &= bool((parts.hostname or "").encode("idna"))
    except ValueError:
        usable = False
    if not usable or not re.fullmatch(r"[!-~]+", url) or parts.query or parts.fragment:
        # What follows a ? or comes before an @ may be a password.
        shown = re.sub(r"[^/]*:.*@|(?<=[?#]).*", "...", url.rpartition("://")[2])
        raise ValueError(
            f"{''.join(url.rpartition('://')[:2]) + shown!r} is not an address such as http://localhost:4242"
        )
    if parts.username is not None:
        raise ValueError("a url cannot hold a user name or password; UM-Bridge has no login")
    return url.rstrip("/")
