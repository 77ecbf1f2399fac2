"""The MPI launcher that started this process, if there is one."""

import os
import signal
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.client import readable

# Slurm warns of the time limit with USR1, and LSF with USR2.
STOP_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT)
# After so long in MPI_Init a rank says what may be wrong, and after so long it gives up.
REMARK_SECONDS, GIVE_UP_SECONDS = 20.0, 600.0

# What shows each launcher, and where it gives the number of tasks if it does. The nearest comes
# first: mpiexec itself starts through srun, and Flux may run inside a Slurm job.
_LAUNCHERS = {
    "Open MPI": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_SIZE"),
    "Hydra": ("MPI_LOCALNRANKS", "PMI_SIZE"),
    "Flux": ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    "PALS": ("PALS_RANKID", ""),
    "ALPS": ("ALPS_APP_PE", ""),
    "Slurm": ("SLURM_STEP_NUM_TASKS", "SLURM_STEP_NUM_TASKS"),
    "PMI": ("PMI_SIZE", "PMI_SIZE"),
    "PMIx": ("PMIX_RANK", ""),
    "PMI by port": ("PMI_PORT", ""),
}
# With these, a model's MPI_Init would try to join our job.
_RANK_PREFIXES = ("PMI_", "PMIX_", "SLURM_STEP", "SLURM_PTY_", "SLURM_SRUN_", "SLURM_CPU_BIND")
_LAUNCHER_PREFIXES = (
    *("OMPI_", "ORTE_", "PRTE_", "OPAL_", "HYDI_", "HYDRA_", "MPI_LOCAL", "I_MPI_HYDRA_"),
    *("PALS_", "ALPS_", "JSM_"),
)
# With these, its mpiexec would spread over the allocation, or wait for CPUs that our ranks hold.
_SCHEDULER_PREFIXES = (
    *("SLURM_", "SLURMD_", "FLUX_", "PBS_ENVIRONMENT", "PBS_NODEFILE"),
    *("LSB_JOBID", "LSB_MCPU_HOSTS", "LSB_AFFINITY_HOSTFILE"),
)
_SITE_SETTINGS = (
    *("OPAL_PREFIX", "OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"),
    *("SLURM_CONF", "SLURM_TMPDIR"),
)
# The batch scripts set it for pfgp's own ranks. It takes away an MPICH model's shared memory.
_OURS_ALONE = "MPIR_CVAR_NOLOCAL"
_MATCH = (
    "Use the mpiexec that belongs to this MPI library, or srun with --mpi=pmi2 (MPICH) or "
    "--mpi=pmix (Open MPI)."
)

# The world, once it has lost a rank.
must_abort: list[Any] = []


def join_world() -> Any | None:
    """MPI's world communicator, or None if this is the only rank; MPI is then not even loaded."""
    name, tasks = launcher(os.environ)
    if tasks == 1:
        return None
    _drop_the_other_protocol(name)
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
        with _watched(name):
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"pfgp was started by an MPI launcher but cannot use MPI ({cause}). Load your site's "
            "MPI module, or run `pip install mpich`."
        ) from None
    for number, handler in handlers.items():  # Some MPI libraries put in their own.
        if handler is not None:
            signal.signal(number, handler)

    if MPI.COMM_WORLD.size > 1:
        return MPI.COMM_WORLD
    if tasks is None and int(os.environ.get(_LAUNCHERS[name][0], "0").rpartition(":")[2]) == 0:
        return None
    raise InputError(
        f"The launcher started {tasks or 'several'} tasks, but {MPI.get_vendor()[0]} sees only "
        f"one, so each would run a campaign of its own. {_MATCH}"
    )


def _drop_the_other_protocol(name: str) -> None:
    """An interactive shell passes on the variables of its own, and MPICH aborts if it sees both."""
    protocol = {"Hydra": "pmi2", "Slurm": os.environ.get("SLURM_MPI_TYPE", "")}.get(name, "")
    if stale := {"pmi2": "PMIX_", "pmix": "PMI_"}.get(protocol[:4]):
        for variable in [each for each in os.environ if each.startswith(stale)]:
            del os.environ[variable]


def describe() -> str:
    """The launcher and the MPI library, in words."""
    name, mpi = launcher(os.environ)[0], sys.modules.get("mpi4py.MPI")
    if not name or not mpi:
        return "none: the workers are on this machine"
    vendor, version = mpi.get_vendor()
    return (
        f"{mpi.COMM_WORLD.size} ranks of {vendor} {'.'.join(map(str, version))}, started by {name}"
    )


def leave(code: int) -> None:
    """Call before exiting. MPI_Finalize would wait for ever for a rank that was lost."""
    for world in must_abort:
        sys.stdout.flush()
        world.Abort(code)


def launcher(environment: Mapping[str, str]) -> tuple[str, int | None]:
    """Its name, if there is one, and how many copies of us it started; None if it does not say."""
    for name, (sign, size) in _LAUNCHERS.items():
        if sign in environment:
            if name == "Slurm" and _slurm_task(environment) != "step":
                break
            tasks = environment.get(size, "")
            return name, max(1, int(tasks)) if tasks.isdecimal() else None
    return "", 1


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """An environment in which a model can start an MPI job of its own."""
    withheld: tuple[str, ...] = (_OURS_ALONE,)
    in_step = "SLURM_STEP_NUM_TASKS" in environment
    if launcher(environment)[0] or (in_step and _slurm_task(environment) == "shell"):
        withheld += _RANK_PREFIXES + _LAUNCHER_PREFIXES + _SCHEDULER_PREFIXES
    elif in_step:  # In a batch script with no launcher, the model may use the whole allocation.
        withheld += _RANK_PREFIXES
    return {
        name: value
        for name, value in environment.items()
        if name in _SITE_SETTINGS or not name.startswith(withheld)
    }


def _slurm_task(environment: Mapping[str, str]) -> str:
    """What Slurm itself started, of which we are a part: a "step", a "shell" or a "batch" script.

    The shell of `srun --pty` has a rank's variables, though no other task runs what is typed
    there. A batch job that is submitted from it inherits them.
    """
    with suppress(psutil.Error, OSError, KeyError, ValueError):
        task = psutil.Process(int(environment["SLURM_TASK_PID"]))
        if any(word.endswith("/slurm_script") for word in task.cmdline()):
            return "batch"
        # Only an interactive shell gives each command a process group of its own.
        if task.terminal() and os.getpgid(task.pid) != os.getpgrp():
            return "shell"
        if (parent := task.parent()) and ".batch]" in " ".join(parent.cmdline()):
            return "batch"  # whose script has ended with `exec`
        return "step"
    return "shell" if "SLURM_PTY_PORT" in environment else "step"  # as from inside a container


@contextmanager
def _watched(name: str) -> Iterator[None]:
    """MPI_Init can wait for ever, and lets no thread run meanwhile, so a process watches it."""
    done, finished = os.pipe()
    rank = os.getpid()
    if not (watcher := os.fork()):
        try:
            os.close(finished)
            _watch(done, rank, name)
        finally:
            os._exit(0)
    os.close(done)
    try:
        yield
    finally:
        with suppress(OSError):  # A daemon that MPI has started may hold the pipe open.
            os.write(finished, b"!")
        os.close(finished)
        with suppress(ChildProcessError):
            os.waitpid(watcher, 0)


def _watch(done: int, rank: int, name: str) -> None:
    where = f"MPI has not started on {socket.gethostname()}, under {name},"
    if not readable(done, REMARK_SECONDS):
        _say(
            f"{where} after {REMARK_SECONDS:g} s. Either a task is slow to start or does not run "
            f"pfgp, or the launcher does not match the MPI library. {_MATCH} On one machine, "
            "`pfgp run --workers N` needs no launcher."
        )
        if not readable(done, GIVE_UP_SECONDS - REMARK_SECONDS):
            _say(f"Error: {where} after {GIVE_UP_SECONDS:g} s, so pfgp gives up.")
            os.kill(rank, signal.SIGKILL)


def _say(text: str) -> None:
    os.write(sys.stderr.fileno(), f"{text}\n".encode())
