"""`pfgp serve --python`: a file's functions, run by another interpreter in a process that lasts."""

import json
import os
import shutil
import subprocess
from collections.abc import Callable
from contextlib import suppress
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

from pfgp_hpc.coupling import function_host
from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.outcome import RunCrashed
from pfgp_hpc.workers.process import describe_exit


class Interpreter:
    """If the model ends the process, the next call starts another."""

    def __init__(self, python: str, file: Path) -> None:
        self._python, self._file = _find(python), file
        self._process: subprocess.Popen[bytes] | None = None

    def functions(self) -> dict[str, Callable[..., Any]]:
        """Stand-ins for those of the file, with the same parameters."""
        try:
            found = self._start()
        except RunCrashed as crash:
            raise InputError(f"With --python {self._python}: {crash}") from None
        return {name: self._stand_in(name, parameters) for name, parameters in found.items()}

    def _stand_in(self, name: str, parameters: list[Any] | None) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if self._process is None or self._process.poll() is not None:
                self._start()
            arrays = [key for key, value in keywords.items() if hasattr(value, "tolist")]
            request = json.dumps([name, arguments, keywords, arrays], default=lambda x: x.tolist())
            with suppress(BrokenPipeError):  # The missing reply will tell.
                print(request, file=self._requests, flush=True)
            return self._reply()

        # What is no Signature makes `inspect.signature` fail, as it did for the function.
        vars(call)["__signature__"] = (
            NotImplemented if parameters is None else _signature(parameters)
        )
        return call

    def _start(self) -> Any:
        (asked, requests), (replies, answers) = os.pipe(), os.pipe()
        self._requests, self._replies = os.fdopen(requests, "w"), os.fdopen(replies)
        # As if its environment were activated, for the programs that the model calls.
        path = os.pathsep.join([str(Path(self._python).parent), *os.get_exec_path()])
        try:
            self._process = subprocess.Popen(
                [self._python, function_host.__file__, self._file, str(asked), str(answers)],
                env=os.environ | {"PATH": path},
                stdin=subprocess.DEVNULL,
                pass_fds=[asked, answers],
            )
        except OSError as error:
            raise RunCrashed(f"the interpreter cannot be started: {error.strerror}") from None
        finally:
            os.close(asked)
            os.close(answers)
        return self._reply()

    def _reply(self) -> Any:
        assert self._process is not None
        if not (line := self._replies.readline()).endswith("\n"):
            raise RunCrashed(f"the interpreter {describe_exit(self._process.wait())}")
        reply = json.loads(line)
        if "error" in reply:
            raise RunCrashed(reply["error"])
        return reply["result"]


def _signature(parameters: list[Any]) -> Signature:
    return Signature(
        [
            Parameter(name, kind, default=None if has_default else Parameter.empty)
            for name, kind, has_default in parameters
        ]
    )


def _find(python: str) -> str:
    """Links are not followed, as a virtual environment is known by where its link lies."""
    given = os.path.expanduser(python)  # noqa: PTH111, as a Path would drop the ./ of ./python
    if found := shutil.which(given) or shutil.which(Path(given, "bin/python")):
        return _checked(str(Path(found).absolute()))
    raise InputError(
        f"--python {python} is no interpreter (looked from {Path.cwd()}). Give the path of one, "
        "such as ~/envs/solver/bin/python, or the folder of its environment."
    )


def _checked(python: str) -> str:
    asked = [python, "-c", "import sys; print(sys.version_info >= (3, 7))"]
    with suppress(OSError):
        answer = subprocess.run(asked, stdin=subprocess.DEVNULL, capture_output=True).stdout
        if answer.split()[-1:] == [b"True"]:
            return python
    raise InputError(f"--python needs a working Python 3.7 or later, which {python} is not.")
