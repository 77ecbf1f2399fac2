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
from functools import partial
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any

from pfgp_hpc.coupling.executable import Executable
from pfgp_hpc.coupling.python_file import import_functions
from pfgp_hpc.errors import InputError
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.text import counted
from pfgp_hpc.workers.client import (
    JOB_MISTAKE,
    KEEP_TYPES,
    MODEL_CRASHED,
    OUTPUT_NAMES,
    SHAPES,
    USER_AGENT,
)
from pfgp_hpc.workers.function import BoundFunction, as_jacobian, weighted_rows, with_config
from pfgp_hpc.workers.outcome import Fault, RunCrashed, Values, Weights
from pfgp_hpc.workers.spec import INPUTS_VARIABLE, OUTPUTS_VARIABLE, SEED_VARIABLE, SPREADS_VARIABLE

MODEL_NAME = "forward"
MAX_INPUTS = 10_000
MAX_REQUEST_BYTES = 2**24

Model = BoundFunction | Executable


def serve(
    target: Sequence[str],
    *,
    inputs: str | None = None,
    outputs: int | str | None = None,
    gradient: str | None = None,
    python: str | None = None,
    host: str = "127.0.0.1",
    port: int = 4242,
    **wiring: Any,
) -> None:
    """Serve `target`, which is FILE.py:FUNCTION or a program and its arguments, until stopped.

    `wiring` is for a program: the keywords of `Executable`.
    """
    if not target:
        raise InputError("Name what to serve: FILE.py:FUNCTION, or a program after `--`.")
    names, (count, given) = _input_names(inputs), _outputs(outputs)
    wiring = {key: value for key, value in wiring.items() if value}
    in_job = OutputNames.parse(_told(OUTPUTS_VARIABLE) or ())

    model: Model
    jacobian = None
    if len(target) == 1 and (match := re.fullmatch(r"(.+\.py):(.*)", target[0])):
        if wiring:
            raise InputError("The options for files and results apply only to a program.")
        file, known = Path(match[1]), given or in_job
        model, jacobian = _functions(file, match[2], gradient, python, names, known)
    elif len(target) == 1 and target[0].endswith(".py") and "templates" not in wiring:
        raise InputError(f"Name the function too: {target[0]}:FUNCTION.")
    elif gradient or python:
        raise InputError("--gradient and --python apply only to a function, as FILE.py:FUNCTION.")
    elif names is None:
        raise InputError("Give the inputs' names with --inputs, such as --inputs load,width.")
    else:
        spreads = zip(names, _told(SPREADS_VARIABLE) or (), strict=False)
        model = Executable(target, names, spreads={k: v for k, v in spreads if v[1]}, **wiring)
        if seed := _told(SEED_VARIABLE):
            model.require_field(seed)
        count = _outputs_read(model, wiring.get("labels", ()), count)
        model.output_names = given or model.output_names
    size = count or in_job.size or 1

    try:
        server = ModelServer((host, port), model, len(model.input_names), size, jacobian)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error}.") from None
    with server, suppress(KeyboardInterrupt):
        print(f"Serving the model {MODEL_NAME!r} at http://{host}:{port}", file=sys.stderr)
        server.serve_forever()


def _functions(
    file: Path,
    name: str,
    gradient: str | None,
    python: str | None,
    inputs: list[str] | None,
    outputs: OutputNames,
) -> tuple[BoundFunction, BoundFunction | None]:
    """The model in a Python file, and its Jacobian if a `gradient` is named."""
    try:
        function, *others = import_functions(file, [name, gradient] if gradient else [name], python)
    except InputError as error:
        raise InputError(f"{error}{_hint_at_python(error.__cause__)}") from None
    if seed := _told(SEED_VARIABLE):
        function = with_config(function, name, {seed: 1})
    model = BoundFunction(function, name, inputs, outputs)
    if not gradient:
        return model, None
    inputs = model.input_names
    return model, BoundFunction(as_jacobian(others[0], inputs), gradient, inputs)


def _hint_at_python(error: BaseException | None) -> str:
    """To follow the text of an error that the model's code raised in this interpreter."""
    if not isinstance(error, ModuleNotFoundError):
        return ""
    return (
        ". If that is installed in another environment, have its interpreter run the function: "
        "add --python PATH to `pfgp serve`, as in --python ~/envs/solver/bin/python"
    )


def _outputs_read(program: Executable, labels: Sequence[str], stated: int | None) -> int | None:
    """How many numbers are read from the program, which --outputs must not contradict."""
    read = program.output_names.size or len(labels)
    if read and stated not in (None, read):
        raise InputError(f"--outputs must be {read}, not {stated}.")
    return read or stated


def _told(variable: str) -> Any:
    return json.loads(os.environ.get(variable, "null"))


def _outputs(option: int | str | None) -> tuple[int | None, OutputNames]:
    """Their number and their names, as far as --outputs gives them."""
    if option is None:
        return None, OutputNames()
    if re.fullmatch(r"\s*[+-]?[0-9]{1,9}\s*", str(option)):
        if int(option) < 1:
            raise InputError(f"--outputs must be at least 1, not {option}.")
        return int(option), OutputNames()
    try:
        names = OutputNames.parse(str(option).split(","))
    except ValueError as error:
        raise InputError(f"--outputs: {error}.") from None
    return names.size, names


def _input_names(option: str | None) -> list[str] | None:
    """From --inputs, or else from the campaign that started this server."""
    if option is None:
        return _told(INPUTS_VARIABLE)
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

    def __init__(
        self,
        address: tuple[str, int],
        model: Model,
        inputs: int,
        outputs: int,
        jacobian: BoundFunction | None = None,
    ) -> None:
        super().__init__(address, _Handler)
        self._model, self._inputs, self._outputs = model, inputs, outputs
        self._jacobian = jacobian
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
                names = self._model.output_names.to_json()
                return 200, {"outputSizes": [self._outputs], OUTPUT_NAMES: names}
            case "/ModelInfo":
                support = {"Evaluate": True, "Gradient": bool(self._jacobian)}
                return 200, {"support": support | {"ApplyJacobian": False, "ApplyHessian": False}}
            case "/Evaluate":
                return self._call(self._evaluate, request)
            case "/Gradient" if self._jacobian:
                return self._answer_gradient(request)
        offered = "Evaluate and Gradient" if self._jacobian else "Evaluate"
        return _error(400, "UnsupportedFeature", f"This model supports only {offered}.")

    def _call(
        self, work: Callable[[Values, dict[str, Any]], Any], request: dict[str, Any]
    ) -> tuple[int, dict[str, Any]]:
        is_typed = request.get(KEEP_TYPES) is True
        match request.get("input"), request.get("config") or {}:
            case [[*values]], dict(config) if len(values) == self._inputs and all(
                type(value) in (int, float) or (is_typed and type(value) is str) for value in values
            ):
                pass
            case _:
                return _error(400, "InvalidInput", f"Send one vector of {self._inputs} numbers.")
        try:
            with self._one_at_a_time:
                reply = {"output": work(values if is_typed else [*map(float, values)], config)}
                if isinstance(self._model, Executable):
                    reply[SHAPES] = self._model.shapes
                return 200, reply
        except RunCrashed as crash:
            if crash.fault is Fault.JOB:
                return _error(400, JOB_MISTAKE, str(crash))
            status = 400 if crash.fault is Fault.FINAL else 500
            return _error(status, MODEL_CRASHED, str(crash))
        except (Exception, SystemExit) as error:
            _print_traceback(error)
            hint = _hint_at_python(error) if isinstance(self._model, BoundFunction) else ""
            return _error(500, MODEL_CRASHED, f"{type(error).__name__}: {error}{hint}")

    def _answer_gradient(self, request: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        sens = request.get("sens")
        if not isinstance(sens, list) or len(sens) != self._outputs:
            return _error(400, "InvalidInput", f"Send {self._outputs} numbers in sens.")
        if request.get("inWrt") or request.get("outWrt"):
            return _error(400, "InvalidInput", "Send inWrt = outWrt = 0.")
        weights = {row: weight for row, weight in enumerate(sens) if weight} or {0: 0.0}
        return self._call(partial(self._gradient, weights), request)

    def _gradient(self, weights: Weights, values: Values, config: dict[str, Any]) -> list[float]:
        assert self._jacobian
        return weighted_rows(self._jacobian(values, config), weights, self._inputs)

    def _evaluate(self, values: Values, config: dict[str, Any]) -> list[list[float]]:
        output = self._model(values, config)
        if len(output) != self._outputs:
            found = f"the model gave {counted(len(output), 'number')}"
            problem = f"{found}, but --outputs is {self._outputs}"
            if isinstance(self._model, Executable):
                problem += ". Say which to take, with --label or --read"
            raise RunCrashed(problem, Fault.FINAL)
        return [output]


class _Handler(BaseHTTPRequestHandler):
    server: ModelServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        status, reply = self.server.answer(self.path, self._read_request())
        if self.headers.get("User-Agent") != USER_AGENT:  # Other clients may allow no further key.
            reply = {key: reply[key] for key in reply if key not in (SHAPES, OUTPUT_NAMES)}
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


def _print_traceback(error: BaseException) -> None:
    """From the model's own frames on. Only the end of the log is shown, and ours would fill it."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").startswith("pfgp_hpc."):
        frames = frames.tb_next
    traceback.print_exception(type(error), error, frames or error.__traceback__)


def _error(status: int, kind: str, message: str) -> tuple[int, dict[str, Any]]:
    return status, {"error": {"type": kind, "message": message}}
