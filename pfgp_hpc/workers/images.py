"""Container images: which runtime runs one, what it declares, and pulling it once for all."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

from pfgp_hpc.workers.outcome import LOG_BYTES, Interrupted, ServerUnavailable
from pfgp_hpc.workers.spec import ModelSpec

# These run an image that is a file. They are two branches of one program, with the same options.
SIF_RUNTIMES = ("apptainer", "singularity")
RUNTIMES = ("podman", "docker", *SIF_RUNTIMES)
# Where UM-Bridge's own models, and most of its benchmarks, listen whatever $PORT says.
USUAL_PORTS = (4242, 4243)

_PULLED = "pfgp-images"  # a folder beside the job
_ASK_SECONDS = 60.0


def runtime_of(spec: ModelSpec) -> str:
    """Empty for a model that is no image."""
    if not spec.image or spec.runtime:
        return spec.runtime or ""
    able = SIF_RUNTIMES if spec.image.endswith(".sif") else RUNTIMES
    for runtime in able:
        if shutil.which(runtime):
            return runtime
    raise ServerUnavailable(f"model.image needs one of {', '.join(able)}; none is on PATH.")


def image_id(spec: ModelSpec) -> bytes:
    """The digest of the image that podman or Docker has by that name; empty if neither has one."""
    with suppress(ServerUnavailable):
        if spec.image and (runtime := runtime_of(spec)) not in SIF_RUNTIMES:
            return _inspect(runtime, spec.image, "{{.Id}}").strip().removeprefix(b"sha256:")
    return b""


def hides_gpus(spec: ModelSpec) -> bool:
    """podman and Docker pass on none unasked, and fail if asked on a node that is not set up."""
    with suppress(ServerUnavailable):
        is_asked = re.search(r"gpu|nvidia|/dev/kfd", " ".join(spec.runtime_args))
        return runtime_of(spec) in ("podman", "docker") and not is_asked
    return False


def exposed_port(runtime: str, image: str) -> int:
    """The port that an image declares, if it has been pulled and declares one; or else 4242."""
    printed = _inspect(runtime, image, "{{json .Config.ExposedPorts}}")
    ports = [int(port) for port in re.findall(rb'"(\d{1,5})/tcp"', printed)]
    usual = [port for port in USUAL_PORTS if port in ports]
    if usual:
        return usual[0]
    return ports[0] if len(ports) == 1 else USUAL_PORTS[0]


def sif_of(image: str, folder: Path) -> str:
    """The file that Apptainer runs, from the job's `folder`: the image, or its pulled copy."""
    if "://" not in image and (image.endswith(".sif") or (folder / image).exists()):
        return image
    name = re.sub(r"[^\w.-]", "_", image.rpartition("/")[2])[:60]
    return f"{_PULLED}/{name}-{hashlib.sha256(_address(image).encode()).hexdigest()[:8]}.sif"


def pull(spec: ModelSpec, folder: Path, stopping: threading.Event) -> None:
    """Apptainer would ask the registry at each start of each server, and few nodes can reach it."""
    if not spec.image or (runtime := runtime_of(spec)) not in SIF_RUNTIMES:
        return
    name, address = sif_of(spec.image, folder), _address(spec.image)
    if name == spec.image or (file := folder / name).exists():
        return
    draft = file.with_name(f".{os.getpid()}-{file.name}")  # so that no half of one is ever run
    try:
        file.parent.mkdir(exist_ok=True)
        if complaint := _run([runtime, "pull", str(draft), address], stopping):
            raise ServerUnavailable(
                f"The image could not be pulled. On a node that reaches its registry, such as a "
                f"login node, run `{shlex.join([runtime, 'pull', str(file), address])}`. "
                f"Its last output:\n{complaint}"
            )
        draft.replace(file)
    except OSError as error:
        raise ServerUnavailable(
            f"The image could not be pulled into {file.parent}: {error.filename}: "
            f"{error.strerror}. Pull it to a .sif file yourself, and give that as model.image."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def hint_at_registry(spec: ModelSpec, log: str) -> str:
    """A sentence, with a leading space, if podman would not guess where the image is from."""
    if not spec.image or "short-name" not in log:
        return ""
    return (
        " podman has no such image, and needs its registry to pull it. For one on Docker Hub, "
        f'write image = "docker.io/{spec.image}".'
    )


def _address(image: str) -> str:
    return image if "://" in image else f"docker://{image}"


def _run(command: list[str], stopping: threading.Event) -> str:
    """The end of what it printed, if it failed."""
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        while not stopping.is_set():
            with suppress(subprocess.TimeoutExpired):
                printed = process.communicate(timeout=0.2)[0][-LOG_BYTES:].decode(errors="replace")
                return (printed.strip() or "nothing") if process.returncode else ""
        process.kill()
    raise Interrupted("The worker is stopping.")


def _inspect(runtime: str, image: str, template: str) -> bytes:
    command = [runtime, "image", "inspect", "--format", template, image]
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(command, capture_output=True, timeout=_ASK_SECONDS, check=True).stdout
    return b""
