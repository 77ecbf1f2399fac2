"""The UM-Bridge protocol, client side.

`umbridge.HTTPModel` has no time limit, follows `http_proxy` and cannot read the NaN that its own
server writes, so the four requests that a campaign needs are made here.
"""

import json
import re
import select
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.workers.outcome import Fault, RunCrashed

CONNECT_SECONDS = 10.0
MAX_REPLY_BYTES = 2**28
# Servers close idle connections after a few seconds, and a request that meets the close is lost.
REUSE_SECONDS = 1.0
# The type of error whose message `pfgp serve` has written for the user, who need not know of HTTP.
MODEL_CRASHED = "ModelFailed"
# UM-Bridge has no names for outputs. `pfgp serve` adds them to the reply to /OutputSizes.
OUTPUT_NAMES = "pfgpOutputNames"

_NOT_JSON_NUMBER = re.compile(rb"(?<=[\[,\s])([+-]?)(nan|inf(?:inity)?|none)(?=[\],\s])", re.I)


class Unreachable(RunCrashed):
    """No connection was made, so the server never saw the request."""


class ConnectionLost(RunCrashed):
    """The server took the request and hung up."""


class TimedOut(RunCrashed):
    """The server took the request and may still be working on it."""


@dataclass(frozen=True)
class Signature:
    """A model's name, and the length of each of its input and output vectors."""

    name: str
    input_sizes: list[int]
    output_sizes: list[int]
    output_names: OutputNames = field(default_factory=OutputNames)


class Client:
    """A connection to one server. Requests raise RunCrashed; limits are in seconds."""

    def __init__(self, url: str, config: dict[str, Any]) -> None:
        self.url = url
        self._config = config
        parts = urlsplit(url)
        kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._connection = kind(parts.netloc)
        self._prefix = parts.path
        self._socket: socket.socket | None = None
        self._last_used = 0.0
        self._aborted = False

    def model_names(self, limit: float) -> list[str]:
        """The models that the server offers."""
        names = self._request("Info", None, limit).get("models")
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise RunCrashed("its reply to /Info lists no models, so it is not a UM-Bridge server")
        return names

    def signature(self, name: str | None, limit: float) -> Signature:
        """The sizes, under this config, of the named model or of the only one."""
        offered = self.model_names(limit)
        listing = ", ".join(map(repr, offered)) or "none"
        if name is None and len(offered) != 1:
            raise InputError(f"Set model.name to one of the server's models: {listing}.")
        if name is not None and name not in offered:
            raise InputError(f"The server has no model named {name!r}. It offers: {listing}.")
        name = offered[0] if name is None else name
        body = {"name": name, "config": self._config}
        inputs = _sizes(self._request("InputSizes", body, limit), "inputSizes")
        reply = self._request("OutputSizes", body, limit)
        try:
            names = OutputNames.from_json(reply.get(OUTPUT_NAMES))
        except (TypeError, ValueError, OverflowError):
            raise RunCrashed(f"its {OUTPUT_NAMES} are not pairs of a name and a size") from None
        return Signature(name, inputs, _sizes(reply, "outputSizes"), names)

    def evaluate(self, model: Signature, values: list[float], limit: float | None) -> list[float]:
        """Flat inputs to flat outputs, in which null has become NaN."""
        remaining = iter(values)
        vectors = [list(islice(remaining, size)) for size in model.input_sizes]
        body = {"name": model.name, "input": vectors, "config": self._config}
        reply = self._request("Evaluate", body, limit)
        output = reply.get("output")
        if not isinstance(output, list) or not all(isinstance(part, list) for part in output):
            raise RunCrashed(f"the reply holds no output vectors: {_excerpt(json.dumps(reply))}")
        sizes = [len(part) for part in output]
        if sizes != model.output_sizes:
            raise RunCrashed(f"the reply has output sizes {sizes}, not {model.output_sizes}")
        return [_number(value) for part in output for value in part]

    def abort(self) -> None:
        """From another thread: fail the request in flight and all later ones."""
        self._aborted = True
        if self._socket is not None:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._connection.close()

    def _request(self, route: str, body: Any, limit: float | None) -> dict[str, Any]:
        connected = self._connect(min(limit or CONNECT_SECONDS, CONNECT_SECONDS))
        try:
            status, raw = self._exchange(connected, route, body, limit)
        except (OSError, HTTPException) as error:
            self.close()
            if isinstance(error, TimeoutError) and error.errno is None:
                raise TimedOut(f"no reply within the timeout of {limit:g} s") from None
            reason = f"the connection was lost ({_cause(error)})"
            raise ConnectionLost(reason, Fault.CUT_OFF) from None
        self._last_used = time.monotonic()
        return _decode(status, raw)

    def _connect(self, limit: float) -> socket.socket:
        connection = self._connection
        idle = time.monotonic() - self._last_used
        if connection.sock and (idle > REUSE_SECONDS or readable(connection.sock)):
            connection.close()
        if connection.sock is None:
            connection.timeout = limit
            try:
                connection.connect()
            except OSError as error:
                connection.close()
                raise Unreachable(_cause(error)) from None
            assert connection.sock is not None
            _notice_dead_host(connection.sock)
        self._socket = connection.sock
        if self._aborted:
            raise Unreachable("the worker is stopping")
        return connection.sock

    def _exchange(
        self, connected: socket.socket, route: str, body: Any, limit: float | None
    ) -> tuple[int, bytes]:
        began = time.monotonic()
        connected.settimeout(limit)
        self._connection.request(
            "GET" if body is None else "POST",
            f"{self._prefix}/{route}",
            None if body is None else json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        raw = bytearray()
        with self._connection.getresponse() as response:
            # The socket's timeout starts afresh at each read, so it alone misses a slow drip.
            while chunk := response.read1(2**20):
                raw += chunk
                if limit is not None and time.monotonic() - began > limit:
                    raise TimeoutError
                if len(raw) > MAX_REPLY_BYTES:
                    raise HTTPException(f"the reply is over {MAX_REPLY_BYTES >> 20} MiB")
            if response.length:
                raise HTTPException("the reply was cut short")
            return response.status, bytes(raw)


def readable(source: Any, seconds: float = 0.0) -> bool:
    """Wait for data or the end of a socket or pipe; `select.select` stops at 1024 open files."""
    poller = select.poll()
    poller.register(source, select.POLLIN)
    return bool(poller.poll(1000 * seconds))


def _notice_dead_host(connected: socket.socket) -> None:
    """Probe during a long run, as a host that loses power never closes its connections."""
    connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if hasattr(socket, "TCP_KEEPIDLE"):
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)


def _sizes(reply: dict[str, Any], key: str) -> list[int]:
    sizes = reply.get(key)
    if not isinstance(sizes, list) or not all(
        type(size) is float and size.is_integer() and size >= 0 for size in sizes
    ):
        raise RunCrashed(f"its reply to /{key[0].upper()}{key[1:]} is not a list of sizes")
    return [int(size) for size in sizes]


def _decode(status: int, raw: bytes) -> dict[str, Any]:
    reply = _parse(raw)
    if status == 200 and reply is not None and "error" not in reply:
        return reply
    text = raw[:2000].decode(errors="replace")
    error = reply.get("error") if reply else None
    # 400 is UM-Bridge's way to refuse the request itself.
    fault = Fault.FINAL if status == 400 else Fault.RETRY
    if isinstance(error, dict):
        if error.get("type") == MODEL_CRASHED:
            raise RunCrashed(_excerpt(str(error.get("message"))), fault)
        text = f"{error.get('type')}: {error.get('message')}"
    elif status == 200 and reply is None:
        raise RunCrashed(f"the reply is not JSON: {_excerpt(text)}")
    raise RunCrashed(f"HTTP {status}: {_excerpt(text)}", fault)


def _parse(raw: bytes) -> dict[str, Any] | None:
    """A JSON object with all numbers as floats, allowing Python's nan, inf and None."""

    def respell(match: re.Match[bytes]) -> bytes:
        if match[2].lower().startswith(b"inf"):
            return match[1].strip(b"+") + b"Infinity"
        return b"NaN"

    try:
        try:
            reply = json.loads(raw, parse_int=float)
        except ValueError:
            reply = json.loads(_NOT_JSON_NUMBER.sub(respell, raw), parse_int=float)
    except (ValueError, RecursionError):
        return None
    return reply if isinstance(reply, dict) else None


def _number(value: Any) -> float:
    if value is None:
        return float("nan")
    if type(value) is not float:
        raise RunCrashed(f"the reply holds {_excerpt(json.dumps(value))} in place of a number")
    return value


def _cause(error: Exception) -> str:
    return _excerpt(getattr(error, "strerror", None) or str(error) or type(error).__name__)


def _excerpt(text: str) -> str:
    """One short line that is safe to print."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text[:2000]).split())
    return line[:300] + "..." * (len(line) > 300) or "(empty)"
