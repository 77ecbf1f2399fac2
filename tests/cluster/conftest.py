"""A private Slurm and a private podman. Both need root and the packages that .ci/run lists."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from cluster.tools import BASE_IMAGE, OPEN_MPI, Slurm, build, sh

from pfgp_hpc.workers.launch import reserve_port

HERE = Path(__file__).parent


@contextmanager
def settings_from(folder):
    """The variables that a script left in env.sh, for the time of the block."""
    exported = [
        line.removeprefix("export ").split("=", 1)
        for line in (folder / "env.sh").read_text().splitlines()
        if line.startswith("export ")
    ]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in exported:
            patch.setenv(name, value)
        yield


@pytest.fixture(scope="session")
def cluster():
    folder = Path(tempfile.mkdtemp(prefix="slurm-", dir="/tmp"))  # short, as it holds sockets
    try:
        with reserve_port() as reservation:
            port = {"PORT": str(reservation.getsockname()[1])}
        subprocess.run([HERE / "slurm-up.sh", folder, "2"], env=os.environ | port, check=True)
        with settings_from(folder):
            yield
    finally:
        subprocess.run([HERE / "slurm-down.sh", folder], check=True)
        shutil.rmtree(folder)


@pytest.fixture
def slurm(cluster, tmp_path):
    queue = Slurm(tmp_path)
    yield queue
    print(queue.log())
    sh("scancel", "--user", str(os.getuid()))


@pytest.fixture(scope="session")
def podman():
    """Set PFGP_TEST_PODMAN to a short path to keep the images from one test run to the next."""
    kept = os.environ.get("PFGP_TEST_PODMAN")
    folder = Path(kept or tempfile.mkdtemp(prefix="podman-", dir="/tmp"))
    subprocess.run([HERE / "podman-up.sh", folder, BASE_IMAGE], check=True)
    with settings_from(folder):
        yield
        sh("podman", "rm", "--all", "--force", "--time", "0")
    if not kept:
        subprocess.run(["umount", "--quiet", folder / "storage/overlay"], check=False)
        shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture(scope="session")
def tsunami_image(podman):
    return build("tsunami")


@pytest.fixture
def open_mpi(monkeypatch, tmp_path_factory):
    """Debian's Open MPI in place of the wheel, as a site's module would put it."""
    folder = tmp_path_factory.mktemp("module")
    (folder / "mpiexec").symlink_to(shutil.which("mpiexec.openmpi"))
    (library,) = Path("/usr/lib").glob("*/libmpi.so.40")
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    for name, value in (OPEN_MPI | {"MPI4PY_LIBMPI": str(library)}).items():
        monkeypatch.setenv(name, value)
