"""How one server is started: its port, scratch folder, environment and command line."""

import json
import os
import re
import secrets
import shutil
import socket
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

from pfgp_hpc.workers import gpus, images
from pfgp_hpc.workers.mpi_launcher import without_launcher
from pfgp_hpc.workers.outcome import ServerUnavailable
from pfgp_hpc.workers.shares import Share
from pfgp_hpc.workers.spec import HOST_VARIABLE, INPUTS_VARIABLE, OUTPUTS_VARIABLE, ModelSpec

BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Below the ports that the kernel gives to outgoing connections.
PORTS = range(16384, 32768)
ONE_PORT = (
    "Two servers on a node would need one fixed port. Make the server listen on $PORT, run one "
    "worker on each node, or use an image under podman or Docker with a network of its own."
)

# Open MPI 4 and 5 would bind every model's ranks from core 0. Unbound, they keep its cores.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
# With which Apptainer brings in the devices and their libraries, by the variable that lists them.
_GPU_OPTIONS = {gpus.NVIDIA: ["--nv"], gpus.ROCR: ["--rocm"], gpus.HIP: ["--rocm"]}
_PLACEHOLDER = re.compile(r"(?<!\{)\{(python|port|worker|threads|gpus|scratch)\}")
# Set for podman or Docker itself, these would send it to other programs, folders or daemons.
_READ_BY_RUNTIME = re.compile(
    r"PATH|HOME|USER|TMPDIR|PYTHON(PATH|HOME)|(LD|XDG|DBUS|DOCKER|CONTAINERS?|PODMAN)_\w+"
)


@dataclass(frozen=True)
class Assignment:
    """All that one worker is told."""

    spec: ModelSpec
    folder: Path
    input_names: Sequence[str]
    worker: int
    share: Share
    urls: Sequence[str]
    """Its share of the job's urls, of which it uses the first that works."""
    sharers: int = 1
    """How many workers use that url."""
    cheaper: Mapping[int, "Assignment"] = field(default_factory=dict)
    """For each level that has a server of its own."""


@dataclass(frozen=True)
class Launch:
    """One start of one server, which will answer at 127.0.0.1:`port`."""

    command: list[str]
    environment: dict[str, str]
    folder: Path
    port: int
    scratch: str
    cpus: Sequence[int] = ()
    """Those to bind it to."""
    folders: Sequence[str] = ()
    """To make in the scratch folder."""
    remove: list[str] = field(default_factory=list)
    """The command that removes its container."""
    print_pid: list[str] = field(default_factory=list)
    """The command that prints its container's first process, or 0 if that is not running."""
    published: int | None = None
    """The container's port, if the runtime forwards `port` to it and so must claim that first."""

    @property
    def inner_port(self) -> int:
        """The one that the server itself is to listen on."""
        return self.published or self.port


def plan_launch(
    assignment: Assignment, port: int, fixed_port: int | None = None, *, overlay: bool = True
) -> Launch:
    """A launch on the free `port`, with a new name for its scratch folder and container.

    `fixed_port` is where the server is known to listen, whatever it is told. Without `overlay`,
    Apptainer keeps what is written into its image in memory.
    """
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
        cpus=assignment.share.cpus,
    )
    runtime = images.runtime_of(spec)
    on_host = re.search(r"--net(work)?[= ]host\b", " ".join(spec.runtime_args)) is not None
    if spec.image and runtime in ("podman", "docker") and not on_host:
        launch = replace(launch, published=fixed_port or images.exposed_port(runtime, spec.image))
    elif fixed_port:
        if assignment.share.neighbours:
            raise ServerUnavailable(f"The model listens only on port {fixed_port}. {ONE_PORT}")
        launch = replace(launch, port=fixed_port)
    if spec.image and runtime in images.SIF_RUNTIMES:
        return _in_apptainer(launch, assignment, spec.image, runtime, overlay)
    if spec.image and runtime:
        return _in_container(launch, assignment, spec.image, runtime, name)
    return replace(
        launch,
        command=_fill(spec.command or [], assignment, launch.port, launch.scratch),
        environment=environment
        | {"TMPDIR": launch.scratch}
        | assignment.share.variables
        | _settings(assignment, launch, launch.scratch),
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
    command = [runtime, "run", "--rm", "--name", name, "--label", "pfgp", "--sig-proxy=false"]
    if launch.published:
        command += ["--publish", f"127.0.0.1:{launch.port}:{launch.published}"]
    # Anyone can read a command line, so private values go by name, in the runtime's environment.
    settings = _settings(assignment, launch, "/tmp")
    # A container that is given only its own GPUs numbers them from 0, and needs none hidden.
    if not any("{gpus}" in word for word in assignment.spec.runtime_args):
        settings = _gpu_settings(assignment.share) | settings
    private = {
        variable: settings[variable]
        for variable in assignment.spec.env
        if not _READ_BY_RUNTIME.fullmatch(variable)
    }
    for variable, value in settings.items():
        command += ["--env", variable if variable in private else f"{variable}={value}"]
    for variable in assignment.spec.secrets:
        command += ["--env", variable]
    # A container does not inherit its cores, and rootless podman is seldom allowed to set them.
    if launch.cpus and assignment.share.neighbours and (runtime == "docker" or os.geteuid() == 0):
        command += ["--cpuset-cpus", ",".join(map(str, launch.cpus))]
    at_once = ["--time", "0"] if runtime == "podman" else []
    return replace(
        launch,
        command=[*command, *extra, image],
        environment=launch.environment | private,
        remove=[runtime, "rm", "--force", "--volumes", *at_once, name],
        print_pid=[runtime, "inspect", "--format", "{{.State.Pid}}", name],
    )


def _in_apptainer(
    launch: Launch, assignment: Assignment, image: str, runtime: str, overlay: bool
) -> Launch:
    """Apptainer shares the host's network, and its files and variables unless told not to."""
    extra = _fill(assignment.spec.runtime_args, assignment, launch.port, launch.scratch)
    options = ["--cleanenv", "--no-eval", "--contain", "--workdir", f"{launch.scratch}/work"]
    # What the server writes into the image. In memory that may take only 64 MB, but a folder
    # needs a user namespace, which --userns asks for where Apptainer is setuid.
    if not re.search(r"--(writable|overlay|compat)|(^| )-[wo]\b", " ".join(extra)):
        in_scratch = ["--userns", "--overlay", f"{launch.scratch}/overlay"]
        options += in_scratch if overlay else ["--writable-tmpfs"]
    share = assignment.share
    if share.gpus and not re.search(r"--(no-)?(nv|rocm)", " ".join(extra)):
        options += _GPU_OPTIONS.get(next(iter(share.variables)), [])
    settings = _gpu_settings(share) | _settings(assignment, launch, "/tmp")
    settings |= {variable: os.environ[variable] for variable in assignment.spec.secrets}
    return replace(
        launch,
        command=[runtime, "run", *options, *extra, images.sif_of(image, launch.folder)],
        folders=["work", "overlay"],
        environment=launch.environment
        | {f"{runtime.upper()}ENV_{variable}": value for variable, value in settings.items()},
    )


def _gpu_settings(share: Share) -> dict[str, str]:
    """For a container, which inherits no variable."""
    order = os.environ.get("CUDA_DEVICE_ORDER")
    return share.variables | ({"CUDA_DEVICE_ORDER": order} if order else {})


def _settings(assignment: Assignment, launch: Launch, scratch: str) -> dict[str, str]:
    """The variables that a server is given, with `scratch` as it sees that folder."""
    own, threads, port = assignment.spec.env, str(assignment.share.threads), launch.inner_port
    return {
        "PORT": str(port),
        # A published port leads to the container's own interface, and is on the host's loopback.
        HOST_VARIABLE: "0.0.0.0" if launch.published else "127.0.0.1",
        "PYTHONUNBUFFERED": "1",  # or the log of a crash would be lost with the buffer
        INPUTS_VARIABLE: json.dumps(list(assignment.input_names)),
        OUTPUTS_VARIABLE: json.dumps(assignment.spec.outputs),
        "OMP_NUM_THREADS": threads,
        **{name: os.environ.get(name, threads) for name in BLAS_THREADS},
        **{name: launch.environment.get(name, value) for name, value in _UNBOUND.items()},
        **dict(zip(own, _fill(list(own.values()), assignment, port, scratch), strict=True)),
    }


def _fill(texts: Sequence[str], assignment: Assignment, port: int, scratch: str) -> list[str]:
    values = {
        "python": sys.executable,
        "port": port,
        "worker": assignment.worker,
        "threads": assignment.share.threads,
        "gpus": ",".join(assignment.share.gpus),
        "scratch": scratch,
    }
    return [_PLACEHOLDER.sub(lambda match: str(values[match[1]]), text) for text in texts]
