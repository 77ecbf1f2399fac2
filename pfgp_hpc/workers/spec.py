"""The job's [model] table."""

import json
import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator, model_validator

from pfgp_hpc.outputs import OutputNames

# What `pfgp serve` is told by the campaign that starts it, in JSON: the names of the inputs and of
# the outputs, and the median and standard deviation of each input.
INPUTS_VARIABLE, OUTPUTS_VARIABLE, SPREADS_VARIABLE = "PFGP_INPUTS", "PFGP_OUTPUTS", "PFGP_SPREADS"
# The file in which it is to give an account of each run.
WIRING_VARIABLE = "PFGP_WIRING"

Seconds = Annotated[float, Field(gt=0, le=1e8)]
Argument = Annotated[str, Field(pattern=r"^[^\x00]*$")]

_TABLE = ConfigDict(extra="forbid", frozen=True, strict=True, ser_json_inf_nan="constants")


class KnownRun(BaseModel):
    """An input whose output is known, to try on each new server."""

    model_config = _TABLE

    input: list[FiniteFloat]
    output: list[FiniteFloat]
    rel_tol: FiniteFloat = Field(default=1e-3, ge=0)
    abs_tol: FiniteFloat = Field(default=0.0, ge=0)


class ModelSpec(BaseModel):
    """Where the model is, how to start it, and which of its replies to believe."""

    model_config = _TABLE

    name: str | None = None
    config: dict[str, Any] = {}
    outputs: Annotated[list[str], Field(min_length=1, max_length=1000)] | None = None

    command: Annotated[list[Argument], Field(min_length=1)] | None = None
    url: Annotated[list[str], Field(min_length=1)] | None = None
    image: Argument | None = None
    runtime: Literal["podman", "docker", "apptainer"] | None = None
    runtime_args: list[Argument] = []
    env: dict[str, Argument] = {}

    timeout: Seconds | None = None
    start_timeout: Seconds | None = None
    retries: int = Field(default=2, ge=0, le=20)
    on_error: Literal["unknown", "failure", "safe", "abort"] = "unknown"

    valid_range: list[list[float]] | None = None
    """One [lowest, highest] for all outputs, or one for each."""
    known: KnownRun | None = None
    reject_stale: bool = False

    @property
    def has_server(self) -> bool:
        """False for a model that is a Python function in this process."""
        return bool(self.command or self.url or self.image)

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

    @field_validator("outputs")
    @classmethod
    def _check_outputs(cls, outputs: list[str] | None) -> list[str] | None:
        OutputNames.parse(outputs or ())
        return outputs

    @field_validator("command", mode="before")
    @classmethod
    def _refuse_shell_string(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError(
                'write the program and its arguments as a list, such as ["{python}", "server.py"]'
            )
        return command

    @field_validator("url", "outputs", mode="before")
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

    @field_validator("env", mode="before")
    @classmethod
    def _check_env(cls, env: Any) -> Any:
        if not isinstance(env, dict):
            return env
        for name in env:
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", str(name)):
                raise ValueError(f"{name!r} cannot be the name of an environment variable")
        return {
            name: str(value) if type(value) in (int, float) else value
            for name, value in env.items()
        }

    @field_validator("config")
    @classmethod
    def _check_config(cls, config: dict[str, Any]) -> dict[str, Any]:
        try:
            json.dumps(config, allow_nan=False)
        except (TypeError, ValueError):
            raise ValueError("it is sent as JSON, so it cannot hold dates, nan or inf") from None
        return config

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
        given = [key for key in ("command", "url", "image") if getattr(self, key)]
        if len(given) > 1:
            raise ValueError(f"give one of command, url and image, not {' and '.join(given)}")
        if (self.runtime or self.runtime_args) and not self.image:
            raise ValueError("runtime and runtime_args apply only to an image")
        if self.env and self.url:
            raise ValueError("env cannot reach a server that is already running at a url")
        return self


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.port != 0
        usable &= bool((parts.hostname or "").encode("idna"))
    except ValueError:
        usable = False
    if not usable or not re.fullmatch(r"[!-~]+", url) or parts.query or parts.fragment:
        raise ValueError(f"{url!r} is not an address such as http://localhost:4242")
    if parts.username is not None:
        raise ValueError("a url cannot hold a user name or password; UM-Bridge has no login")
    return url.rstrip("/")
