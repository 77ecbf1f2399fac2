"""`pfgp serve`: a Python function or a program as a UM-Bridge server.

`umbridge.serve_models` listens on every interface and hides why a run crashed. This server stays on
loopback unless told otherwise, and sends the reason back for the campaign's record.
"""

import json
import os
import re
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any

from pfgp_hpc.coupling.executable import Executable
from pfgp_hpc.coupling.python_file import import_function
from pfgp_hpc.errors import InputError
from pfgp_hpc.text import counted
from pfgp_hpc.workers.client import MODEL_CRASHED
from pfgp_hpc.workers.function import BoundFunction
from pfgp_hpc.workers.launch import INPUTS_VARIABLE
from pfgp_hpc.workers.outcome import Fault, RunCrashed

MODEL_NAME = "forward"
MAX_INPUTS = 10_000
MAX_REQUEST_BYTES = 2**24

Model = Callable[[list[float], dict[str, Any]], list[float]]


def serve(
    target: Sequence[str],
    *,
    inputs: str | None = None,
    outputs: int | None = None,
    templates: Sequence[Path] = (),
    copies: Sequence[Path] = (),
    result: str | None = None,
    labels: Sequence[str] = (),
    host: str = "127.0.0.1",
    port: int = 4242,
) -> None:
    """Serve `target`, which is FILE.py:FUNCTION or a program and its arguments, until stopped."""
    if not target:
        raise InputError("Name what to serve: FILE.py:FUNCTION, or a program after `--`.")
    if outputs is None:
        outputs = len(labels) or 1
    if outputs < 1 or (labels and outputs != len(labels)):
        raise InputError(f"--outputs must be {len(labels) or 'at least 1'}, not {outputs}.")
    names = _input_names(inputs)

    model: BoundFunction | Executable
    if len(target) == 1 and (match := re.fullmatch(r"(.+\.py):(.*)", target[0])):
        if templates or copies or result or labels:
            raise InputError("--template, --copy, --result and --label apply only to a program.")
        model = BoundFunction(import_function(Path(match[1]), match[2]), match[2], names)
    elif len(target) == 1 and target[0].endswith(".py") and not templates:
        raise InputError(f"Name the function too: {target[0]}:FUNCTION.")
    elif names is None:
        raise InputError("Give the inputs' names with --inputs, such as --inputs load,width.")
    else:
        model = Executable(
            target, names, templates=templates, copies=copies, result=result, labels=labels
        )

    try:
        server = ModelServer((host, port), model, len(model.input_names), outputs)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error}.") from None
    with server, suppress(KeyboardInterrupt):
        print(f"Serving the model {MODEL_NAME!r} at http://{host}:{port}", file=sys.stderr)
        server.serve_forever()


def _input_names(option: str | None) -> list[str] | None:
    """From --inputs, or else from the campaign that started this server."""
    if option is None:
        return json.loads(os.environ.get(INPUTS_VARIABLE, "null"))
    if option.isdecimal() and len(option) < 10 and 1 <= int(option) <= MAX_INPUTS:
        return [f"x{number + 1}" for number in range(int(option))]
    names = [name.strip() for name in option.split(",")]
    if option.lstrip("-").isdecimal() or not all(names) or len(set(names)) < len(names):
        raise InputError(
            f"--inputs takes different names with commas between, or a number up to {MAX_INPUTS}."
        )
    return names


class ModelServer(ThreadingTCPServer):
    """Answers questions at any time, and runs one evaluation at a time."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = socket.SOMAXCONN

    def __init__(self, address: tuple[str, int], model: Model, inputs: int, outputs: int) -> None:
        super().__init__(address, _Handler)
        self._model, self._inputs, self._outputs = model, inputs, outputs
        self._one_at_a_time = threading.Lock()

    def answer(self, route: str, request: Any) -> tuple[int, dict[str, Any]]:
        """The HTTP status and the reply."""
        if route == "/Info":
            return 200, {"protocolVersion": 1.0, "models": [MODEL_NAME]}
        if not isinstance(request, dict):
            return _error(400, "InvalidInput", "The request is not a JSON object.")
        if request.get("name") != MODEL_NAME:
            return _error(400, "ModelNotFound", f"The only model is {MODEL_NAME!r}.")
        match route:
            case "/InputSizes":
                return 200, {"inputSizes": [self._inputs]}
            case "/OutputSizes":
                return 200, {"outputSizes": [self._outputs]}
            case "/ModelInfo":
                derivatives = dict.fromkeys(("Gradient", "ApplyJacobian", "ApplyHessian"), False)
                return 200, {"support": {"Evaluate": True, **derivatives}}
            case "/Evaluate":
                return self._evaluate(request.get("input"), request.get("config") or {})
        return _error(400, "UnsupportedFeature", "This model supports only Evaluate.")

    def _evaluate(self, vectors: Any, config: Any) -> tuple[int, dict[str, Any]]:
        match vectors, config:
            case [[*values]], dict() if len(values) == self._inputs and all(
                type(value) in (int, float) for value in values
            ):
                pass
            case _:
                return _error(400, "InvalidInput", f"Send one vector of {self._inputs} numbers.")
        try:
            with self._one_at_a_time:
                output = self._model([float(value) for value in values], config)
        except RunCrashed as crash:
            status = 400 if crash.fault is Fault.FINAL else 500
            return _error(status, MODEL_CRASHED, str(crash))
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            return _error(500, MODEL_CRASHED, f"{type(error).__name__}: {error}")
        if len(output) != self._outputs:
            found = f"the model gave {counted(len(output), 'number')}"
            problem = f"{found}, but --outputs is {self._outputs}"
            if isinstance(self._model, Executable):
                problem += ". To pick a number, give the text before it with --label"
            return _error(400, MODEL_CRASHED, problem)
        return 200, {"output": [output]}


class _Handler(BaseHTTPRequestHandler):
    server: ModelServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        status, reply = self.server.answer(self.path, self._read_request())
        body = json.dumps(reply).encode()
        with suppress(ConnectionError):  # The client may have given up waiting.
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_POST

    def log_request(self, *arguments: Any, **options: Any) -> None:
        """Leave the log to the model."""

    def _read_request(self) -> Any:
        with suppress(ValueError, RecursionError):
            length = int(self.headers.get("Content-Length", 0))
            if 0 <= length <= MAX_REQUEST_BYTES:
                return json.loads(self.rfile.read(length) or "null")
        self.close_connection = True
        return None


def _error(status: int, kind: str, message: str) -> tuple[int, dict[str, Any]]:
    return status, {"error": {"type": kind, "message": message}}
