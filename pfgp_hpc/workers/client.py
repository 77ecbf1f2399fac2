"""The UM-Bridge protocol, client side.

`umbridge.HTTPModel` has no time limit, follows `http_proxy` and cannot read the NaN that its own
server writes, so the few requests that a campaign needs are made here.
"""

import json
import re
import select
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from itertools import islice, product
from typing import Any
from urllib.parse import urlsplit

from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.result_shape import Shapes, read_shapes
from pfgp_hpc.workers.outcome import Fault, RunCrashed, Values, Weights, seed_entry

CONNECT_SECONDS = 10.0
MAX_REPLY_BYTES = 2**28
# UM-Bridge's C++ server, and so its load balancer, gives an exception's text only in this header.
EXCEPTION_HEADER = "EXCEPTION_WHAT"
# The types of error whose message `pfgp serve` has written for the user, who need not know of HTTP.
MODEL_CRASHED, JOB_MISTAKE = "ModelFailed", "InvalidJob"
# UM-Bridge has no names for outputs. `pfgp serve` adds them to the reply to /OutputSizes.
OUTPUT_NAMES = "pfgpOutputNames"
# To this client alone, it also gives the `Shape` of each output that it has read from a program.
SHAPES, USER_AGENT = "pfgpShapes", "pfgp-hpc"
# In a request, this tells `pfgp serve` that 2 is meant as a whole number, and not as 2.0.
KEEP_TYPES = "pfgpKeepTypes"

# What a proxy says of a server behind it that is gone or busy, and the load balancer of a lost job.
_GATEWAY_CODES = (429, 502, 503, 504)
_LOST_JOB = re.compile(r"(GET|POST) \w+ failed with error type|Unable to open file")
# The C++ server has a backlog of 5, and drops or resets what arrives beyond that at once.
_CONNECTING: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)
_NOT_JSON_NUMBER = re.compile(rb"(?<=[\[,\s])([+-]?)(nan|inf(?:inity)?|none)(?=[\],\s])", re.I)


class Unreachable(RunCrashed):
    """No connection was made, so the server never saw the request."""


class ConnectionLost(RunCrashed):
    """The server took the request and hung up."""


class TimedOut(RunCrashed):
    """The server took the request and may still be working on it."""


@dataclass(frozen=True)
class Signature:
    """A model's name and config, and the length of each of its input and output vectors."""

    name: str
    input_sizes: list[int]
    output_sizes: list[int]
    output_names: OutputNames = field(default_factory=OutputNames)
    config: dict[str, Any] = field(default_factory=dict)


class Client:
    """Requests to one server. They raise RunCrashed; limits are in seconds.

    No connection is left idle, as it would hold one of the C++ server's few threads.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        parts = urlsplit(url)
        kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._connection = kind(parts.netloc)
        self._prefix = parts.path
        self._socket: socket.socket | None = None
        self._aborted = False
        self.shapes: Shapes = {}  # of the latest evaluation

    def await_turn(self, limit: float | None) -> bool:
        """Return when the server has a thread for this connection, which the next request uses.

        So a run waits here and not in the server's queue, where it could time out, or be run for
        a driver that has gone. False if the server keeps no connection open, and so no turn.
        """
        try:
            self._request("Info", None, limit, more=True)
        except RunCrashed as crash:
            self.close()
            raise Unreachable(str(crash)) from None
        return self._connection.sock is not None

    def model_names(self, limit: float | None) -> list[str]:
        """The models that the server offers."""
        names = self._request("Info", None, limit).get("models")
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise RunCrashed("its reply to /Info lists no models, so it is not a UM-Bridge server")
        return names

    def signature(self, name: str | None, config: dict[str, Any], limit: float | None) -> Signature:
        """The sizes, under this config, of the named model or of the only one."""
        offered = self.model_names(limit)
        listing = ", ".join(map(repr, offered)) or "none"
        if name is None and len(offered) != 1:
            raise InputError(f"Set model.name to one of the server's models: {listing}.")
        if name is not None and name not in offered:
            raise InputError(f"The server has no model named {name!r}. It offers: {listing}.")
        name = offered[0] if name is None else name
        body = {"name": name, "config": config}
        inputs = _sizes(self._request("InputSizes", body, limit), "inputSizes")
        reply = self._request("OutputSizes", body, limit)
        try:
            names = OutputNames.from_json(reply.get(OUTPUT_NAMES))
        except (TypeError, ValueError, OverflowError):
            raise RunCrashed(f"its {OUTPUT_NAMES} are not pairs of a name and a size") from None
        return Signature(name, inputs, _sizes(reply, "outputSizes"), names, config)

    def has_gradient(self, name: str, limit: float | None) -> bool:
        support = self._request("ModelInfo", {"name": name}, limit).get("support")
        return isinstance(support, dict) and support.get("Gradient") is True

    def gradient(
        self, model: Signature, values: Values, weights: Weights, limit: float | None
    ) -> list[float]:
        def ask(out: int, place: int, sens: list[float]) -> list[float]:
            body = self._body(model, values) | {"outWrt": out, "inWrt": place, "sens": sens}
            part, size = (
                self._request("Gradient", body, limit).get("output"),
                model.input_sizes[place],
            )
            if not isinstance(part, list) or len(part) != size:
                raise RunCrashed(f"the reply is no list of {size} slopes, one for each input")
            return [_number(slope) for slope in part]

        return flat_gradient(model, weights, ask)

    def evaluate(self, model: Signature, values: Values, limit: float | None) -> list[float]:
        """Flat inputs to flat outputs, in which null has become NaN."""
        reply = self._request("Evaluate", self._body(model, values), limit)
        output = reply.get("output")
        if not isinstance(output, list) or not all(isinstance(part, list) for part in output):
            raise RunCrashed(f"the reply holds no output vectors: {_excerpt(json.dumps(reply))}")
        sizes = [len(part) for part in output]
        if sizes != model.output_sizes:
            raise RunCrashed(f"the reply has output sizes {sizes}, not {model.output_sizes}")
        self.shapes = read_shapes(reply.get(SHAPES))
        return [_number(value) for part in output for value in part]

    def abort(self) -> None:
        """From another thread: fail the request in flight and all later ones."""
        self._aborted = True
        if self._socket is not None:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._connection.close()

    def _body(self, model: Signature, values: Values) -> dict[str, Any]:
        parameters = vectors(values, model.input_sizes)
        typed = {} if all(isinstance(value, float) for value in values) else {KEEP_TYPES: True}
        config = model.config | seed_entry(values)
        return {"name": model.name, "input": parameters, "config": config} | typed

    def _request(
        self, route: str, body: Any, limit: float | None, *, more: bool = False
    ) -> dict[str, Any]:
        connected = self._connect(min(limit or CONNECT_SECONDS, CONNECT_SECONDS))
        try:
            status, raw, exception = self._exchange(connected, route, body, limit, more)
        except (OSError, HTTPException) as error:
            more = False
            if isinstance(error, TimeoutError) and error.errno is None:
                raise TimedOut(f"no reply within the timeout of {limit:g} s") from None
            reason = f"the connection was lost ({_cause(error)})"
            raise ConnectionLost(reason, Fault.CUT_OFF) from None
        finally:
            if not more:
                self.close()
        return _decode(status, raw, exception)

    def _connect(self, limit: float) -> socket.socket:
        connection = self._connection
        if connection.sock and readable(connection.sock):  # The server has closed it.
            connection.close()
        if connection.sock is None:
            connection.timeout, turn = limit, _CONNECTING[self.url]
            has_turn = turn.acquire(timeout=limit)
            try:
                connection.connect()
            except OSError as error:
                connection.close()
                raise Unreachable(_cause(error)) from None
            finally:
                if has_turn:
                    turn.release()
            assert connection.sock is not None
            _notice_dead_host(connection.sock)
        self._socket = connection.sock
        if self._aborted:
            raise Unreachable("the worker is stopping")
        return connection.sock

    def _exchange(
        self, connected: socket.socket, route: str, body: Any, limit: float | None, more: bool
    ) -> tuple[int, bytes, str]:
        began = time.monotonic()
        connected.settimeout(limit)
        self._connection.request(
            "GET" if body is None else "POST",
            f"{self._prefix}/{route}",
            None if body is None else json.dumps(body).encode(),
            {
                "Content-Type": "application/json",
                "User-Agent": USER_AGENT,
                "Connection": "keep-alive" if more else "close",
            },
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
            return response.status, bytes(raw), response.getheader(EXCEPTION_HEADER, "")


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


def flat_gradient(
    model: Signature, weights: Weights, ask: Callable[[int, int, list[float]], list[float]]
) -> list[float]:
    """By the flat inputs. UM-Bridge is asked about one output and one input vector at a time."""
    flat = [weights.get(index, 0.0) for index in range(sum(model.output_sizes))]
    slopes = [[0.0] * size for size in model.input_sizes]
    outputs = [each for each in enumerate(vectors(flat, model.output_sizes)) if any(each[1])]
    for (out, sens), (place, own) in product(outputs, enumerate(slopes)):
        own[:] = [old + new for old, new in zip(own, ask(out, place, sens), strict=True)]
    return [slope for part in slopes for slope in part]


def vectors(flat: list[Any], sizes: list[int]) -> list[list[Any]]:
    remaining = iter(flat)
    return [list(islice(remaining, size)) for size in sizes]


def _sizes(reply: dict[str, Any], key: str) -> list[int]:
    sizes = reply.get(key)
    if not isinstance(sizes, list) or not all(
        type(size) is float and size.is_integer() and size >= 0 for size in sizes
    ):
        raise RunCrashed(f"its reply to /{key[0].upper()}{key[1:]} is not a list of sizes")
    return [int(size) for size in sizes]


def _decode(status: int, raw: bytes, exception: str) -> dict[str, Any]:
    reply = _parse(raw)
    if status == 200 and reply is not None and "error" not in reply:
        return reply
    text = (exception.encode("latin-1") or raw)[:2000].decode(errors="replace")
    error = reply.get("error") if reply else None
    # 400 is UM-Bridge's way to refuse the request itself.
    fault = Fault.FINAL if status == 400 else Fault.RETRY
    if status in _GATEWAY_CODES or _LOST_JOB.match(exception):
        fault = Fault.CUT_OFF
    if isinstance(error, dict):
        if error.get("type") in (MODEL_CRASHED, JOB_MISTAKE):
            fault = Fault.JOB if error["type"] == JOB_MISTAKE else fault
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
    if len(line) > 300:
        return f"{line[:300]}..."
    return line or "(empty)"
