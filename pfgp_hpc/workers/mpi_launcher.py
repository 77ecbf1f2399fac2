"""The MPI launcher that started this process, if there is one."""

import os
import signal
from collections.abc import Mapping
from typing import Any

from pfgp_hpc.errors import InputError

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

# The nearest launcher comes first: inside Slurm, mpiexec itself starts through srun.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_SIZELESS_VARIABLES = ("PMIX_RANK", "PMI_PORT", "PALS_RANKID")
_RANK_PREFIXES = (
    *("PMI_", "PMIX_", "OMPI_", "ORTE_", "PRTE_", "OPAL_"),
    *("HYDI_", "HYDRA_", "MPI_LOCAL", "PALS_", "SLURM_", "SLURMD_"),
)
_SITE_SETTINGS = (
    *("OPAL_PREFIX", "OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"),
    *("SLURM_CONF", "SLURM_TMPDIR"),
)


def join_world() -> Any | None:
    """MPI's world communicator, or None if this is the only rank; MPI is then not even loaded."""
    tasks = _launched_tasks(os.environ)
    if tasks == 1:
        return None
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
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
    if tasks is None:
        return None
    raise InputError(
        f"The launcher started {tasks} tasks, but {MPI.get_vendor()[0]} sees only one, so each "
        "would run a campaign of its own. Use the mpiexec that belongs to this MPI library, or "
        "srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)."
    )


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """An environment in which a model can start an MPI job of its own.

    With a rank's variables its MPI_Init would try to join our job, and with Slurm's its mpirun
    would wait for CPUs that our ranks hold.
    """
    if not any(name in environment for name in (*_SIZE_VARIABLES, *_SIZELESS_VARIABLES)):
        return dict(environment)
    return {
        name: value
        for name, value in environment.items()
        if name in _SITE_SETTINGS or not name.startswith(_RANK_PREFIXES)
    }


def _launched_tasks(environment: Mapping[str, str]) -> int | None:
    """How many copies of us the launcher says it started; None if it does not say."""
    # In the shell that `srun --pty` opens, the step's size says nothing of what is typed there.
    interactive = "SLURM_PTY_PORT" in environment
    for name in _SIZE_VARIABLES:
        if environment.get(name, "").isdecimal() and not (interactive and "SLURM" in name):
            return max(1, int(environment[name]))
    return None if any(name in environment for name in _SIZELESS_VARIABLES) else 1
