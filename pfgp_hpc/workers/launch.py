"""How one server is started: its port, scratch folder, environment and command line."""

import json
import os
import re
import secrets
import shutil
import socket
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

from pfgp_hpc.workers.mpi_launcher import without_launcher
from pfgp_hpc.workers.outcome import ServerUnavailable
from pfgp_hpc.workers.spec import INPUTS_VARIABLE, OUTPUTS_VARIABLE, ModelSpec

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
RUNTIMES = ("podman", "docker", "apptainer")
CONTAINER_PORT = 4242
# Below the ports that the kernel gives to outgoing connections.
PORTS = range(16384, 32768)

_PLACEHOLDER = re.compile(r"(?<!\{)\{(python|port|worker|threads|scratch)\}")


@dataclass(frozen=True)
class Assignment:
    """All that one worker is told."""

    spec: ModelSpec
    folder: Path
    input_names: Sequence[str]
    worker: int
    threads: int
    urls: Sequence[str]
    """Its share of the job's urls, of which it uses the first that works."""


@dataclass(frozen=True)
class Launch:
    """One start of one server, which will answer at 127.0.0.1:`port`."""

    command: list[str]
    environment: dict[str, str]
    folder: Path
    port: int
    scratch: str
    remove: list[str] = field(default_factory=list)
    """The command that removes its container."""
    print_pid: list[str] = field(default_factory=list)
    """The command that prints its container's first process, or 0 if that is not running."""
    published: bool = False
    """Whether the runtime forwards the port, and so must claim it before the container runs."""


def plan_launch(assignment: Assignment, port: int) -> Launch:
    """A launch on `port`, with a new name for its scratch folder and container."""
    spec = assignment.spec
    name = f"pfgp-{assignment.worker}-{secrets.token_hex(6)}"
    for variable in spec.secrets:
        if not os.environ.get(variable):
            raise ServerUnavailable(
                f"model.secrets names {variable}, which is not set on {socket.gethostname()}. "
                "Export it before starting pfgp, and have any launcher pass it on."
            )
    environment = without_launcher(os.environ)
    # Finds `pfgp` and `mpiexec` in a virtual environment that was never activated.
    environment["PATH"] = os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)])
    launch = Launch(
        command=[],
        environment=environment,
        folder=assignment.folder,
        port=port,
        scratch=str(Path(tempfile.gettempdir(), name)),
    )
    if spec.image is not None:
        runtime = spec.runtime or _find_runtime(spec.image)
        if runtime == "apptainer":
            return _in_apptainer(launch, assignment, spec.image)
        return _in_container(launch, assignment, spec.image, runtime, name)
    return replace(
        launch,
        command=_fill(spec.command or [], assignment, launch.port, launch.scratch),
        environment=environment
        | {"TMPDIR": launch.scratch}
        | _settings(assignment, launch.port, launch.scratch),
    )


def hint_at_dot_slash(program: str, folder: Path) -> str:
    """A sentence, with a leading space, if `program` is in `folder` but is looked for on PATH."""
    if "/" in program or shutil.which(program) or not os.path.lexists(folder / program):
        return ""
    return f' For the file beside the job, write "./{program}".'


def reserve_port() -> socket.socket:
    """A socket whose port number is free for TCP, and is given to nobody else while it is open.

    A server takes a while to claim its port, and meanwhile other workers and campaigns choose
    theirs. Holding the UDP port of that number keeps them off, and is not in the server's way.
    """
    reservation = socket.socket(type=socket.SOCK_DGRAM)
    first = secrets.randbelow(len(PORTS))
    for port in chain(PORTS[first:], PORTS[:first]):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("", port))
            reservation.bind(("127.0.0.1", port))
            return reservation
    reservation.close()
    raise ServerUnavailable(f"No port is free from {PORTS[0]} to {PORTS[-1]}.")


def _in_container(
    launch: Launch, assignment: Assignment, image: str, runtime: str, name: str
) -> Launch:
    """Under podman or Docker, whose containers have their own files and network."""
    extra = _fill(assignment.spec.runtime_args, assignment, launch.port, launch.scratch)
    on_host = re.search(r"--net(work)?[= ]host\b", " ".join(extra)) is not None
    settings = _settings(assignment, launch.port if on_host else CONTAINER_PORT, "/tmp")
    command = [runtime, "run", "--rm", "--name", name, "--label", "pfgp", "--sig-proxy=false"]
    if not on_host:
        command += ["--publish", f"127.0.0.1:{launch.port}:{CONTAINER_PORT}"]
    for variable, value in settings.items():
        command += ["--env", f"{variable}={value}"]
    for variable in assignment.spec.secrets:  # by name alone, as anyone can read a command line
        command += ["--env", variable]
    at_once = ["--time", "0"] if runtime == "podman" else []
    return replace(
        launch,
        command=[*command, *extra, image],
        remove=[runtime, "rm", "--force", "--volumes", *at_once, name],
        print_pid=[runtime, "inspect", "--format", "{{.State.Pid}}", name],
        published=not on_host,
    )


def _in_apptainer(launch: Launch, assignment: Assignment, image: str) -> Launch:
    """Apptainer shares the host's network, and its files and variables unless told not to."""
    extra = _fill(assignment.spec.runtime_args, assignment, launch.port, launch.scratch)
    if "://" not in image and not image.endswith(".sif") and not (launch.folder / image).exists():
        image = f"docker://{image}"
    isolation = ["--cleanenv", "--contain", "--writable-tmpfs", "--workdir", launch.scratch]
    settings = _settings(assignment, launch.port, "/tmp")
    settings |= {variable: os.environ[variable] for variable in assignment.spec.secrets}
    return replace(
        launch,
        command=["apptainer", "run", *isolation, *extra, image],
        environment=launch.environment
        | {f"APPTAINERENV_{variable}": value for variable, value in settings.items()},
    )


def _find_runtime(image: str) -> str:
    if image.endswith(".sif"):
        return "apptainer"
    for runtime in RUNTIMES:
        if shutil.which(runtime):
            return runtime
    raise ServerUnavailable(f"model.image needs one of {', '.join(RUNTIMES)}; none is on PATH.")


def _settings(assignment: Assignment, port: int, scratch: str) -> dict[str, str]:
    """The variables that a server is given, with `port` and `scratch` as it sees them."""
    own = assignment.spec.env
    return {
        "PORT": str(port),
        "PYTHONUNBUFFERED": "1",  # or the log of a crash would be lost with the buffer
        INPUTS_VARIABLE: json.dumps(list(assignment.input_names)),
        OUTPUTS_VARIABLE: json.dumps(assignment.spec.outputs),
        **{name: os.environ.get(name, str(assignment.threads)) for name in THREAD_VARIABLES},
        **dict(zip(own, _fill(list(own.values()), assignment, port, scratch), strict=True)),
    }


def _fill(texts: Sequence[str], assignment: Assignment, port: int, scratch: str) -> list[str]:
    values = {
        "python": sys.executable,
        "port": port,
        "worker": assignment.worker,
        "threads": assignment.threads,
        "scratch": scratch,
    }
    return [_PLACEHOLDER.sub(lambda match: str(values[match[1]]), text) for text in texts]
