"""An interactive Slurm shell, and a site's Open MPI."""

import os
import pty
import subprocess
from contextlib import suppress

import h5py
import pytest
from cluster.tools import OPEN_MPI, PATIENCE, faulty_job, sh
from workers.support import PFGP, ROOT

pytestmark = pytest.mark.cluster

SHORT = "--set stop.max_evaluations=8"


def interactively(folder, options, lines):
    """Type `lines` into the shell of `srun --pty`, and return what its terminal showed."""
    ours, theirs = pty.openpty()
    command = ["srun", *options.split(), "--time=5", "--pty", "bash", "--norc"]
    terminal = {"stdin": theirs, "stdout": theirs, "stderr": theirs, "start_new_session": True}
    with subprocess.Popen(command, cwd=folder, **terminal) as shell:
        os.close(theirs)
        shown = os.read(ours, 4096)
        while b"bash" not in shown:  # srun drops what is typed before its prompt
            shown += os.read(ours, 4096)
        os.write(ours, f"{'; '.join(lines)}; exit\n".encode())
        with suppress(OSError):  # which ends a terminal's output
            while True:
                shown += os.read(ours, 4096)
        shell.wait(PATIENCE)
    os.close(ours)
    return shown.decode(errors="replace")


@pytest.mark.parametrize(
    ("options", "library"),
    [("--mpi=pmi2 -n3", "mpich"), ("--mpi=pmix -N2 -n3", "mpich"), ("--mpi=pmix -n3", "open_mpi")],
)
def test_every_way_to_start_works_from_an_interactive_shell(
    slurm, tmp_path, request, options, library
):
    if library == "open_mpi":
        request.getfixturevalue("open_mpi")
    kind = "pmix" if library == "open_mpi" else "pmi2"
    here = "--mca ras ^slurm --mca plm isolated" if library == "open_mpi" else "-launcher fork"
    run = f"{faulty_job(tmp_path, 'none')} {SHORT} -o"
    (tmp_path / "alone.sh").write_text(f"#!/bin/bash\npfgp run {run} alone.h5 --workers 2\n")
    lines = [
        f"pfgp run {run} local.h5 --workers 2",
        # mpiexec takes these nodes' names for other hosts, and so reaches them through srun.
        f"SLURM_OVERLAP=1 mpiexec -n 3 pfgp run {run} mpiexec.h5",
        f"mpiexec {here} -n 3 pfgp run {run} forked.h5",
        f"srun --overlap --mpi={kind} pfgp run {run} srun.h5",
        f"SLURM_MPI_TYPE={kind} sbatch --wait -n3 {ROOT}/slurm/campaign.sbatch {run} sbatch.h5",
        "sbatch --wait -n2 alone.sh",
    ]
    shown = interactively(tmp_path, options, lines)
    for name in ("local", "mpiexec", "forked", "srun", "sbatch", "alone"):
        assert (tmp_path / f"{name}.h5").exists(), shown
        with h5py.File(tmp_path / f"{name}.h5") as file:
            assert file["evaluations/status"][:].tolist() == [b"ok"] * 8, shown
            assert set(file["evaluations/worker"]) == {0, 1}


@pytest.mark.parametrize("launcher", ["mpiexec", "srun"])
def test_two_open_mpi_models_on_a_node_run_on_different_cores(
    slurm, open_mpi, tmp_path, monkeypatch, launcher
):
    loopback = {name: value for name, value in OPEN_MPI.items() if name.endswith("if_include")}
    arguments = [faulty_job(tmp_path, "cores", env=loopback), *SHORT.split()]
    if launcher == "mpiexec":
        sh("mpiexec", "-n", "3", PFGP, "run", *arguments, cwd=tmp_path)
    else:
        monkeypatch.setenv("SLURM_MPI_TYPE", "pmix")
        slurm.submit(*arguments)
        assert slurm.wait_until_it_stops() == "COMPLETED"
    with h5py.File(tmp_path / "job.h5") as file:
        pairs = zip(file["evaluations/worker"], file["evaluations/output"][:, 0], strict=True)
        (_, first), (_, second) = sorted({(worker, int(mask)) for worker, mask in pairs})
    assert first & second == 0


@pytest.mark.parametrize("launcher", ["mpiexec -n 3", "srun --mpi=pmi2 -n3", "srun --mpi=none -n3"])
def test_open_mpi_under_another_launcher_ends_with_a_message(slurm, open_mpi, tmp_path, launcher):
    command = launcher.replace("mpiexec", PFGP.replace("bin/pfgp", "bin/mpiexec")).split()
    step = subprocess.run(
        [*command, PFGP, "run", faulty_job(tmp_path, "none")],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    # Under srun, Open MPI itself aborts.
    words = "--mpi=pmix (Open MPI)" if "mpiexec" in launcher else 'direct launched using "srun"'
    assert step.returncode != 0 and words in step.stderr
    assert not (tmp_path / "job.h5").exists()
