"""Pools of workers: what the campaign loop sees of this package."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers import mpi_launcher
from pfgp_hpc.workers.dispatch import Dispatcher
from pfgp_hpc.workers.executor import ExecutorWorker, size_of
from pfgp_hpc.workers.executor_task import Comparison
from pfgp_hpc.workers.function import FunctionWorker
from pfgp_hpc.workers.images import hides_gpus
from pfgp_hpc.workers.mpi_launcher import describe as describe_launcher
from pfgp_hpc.workers.node import WorkerReport, software
from pfgp_hpc.workers.outcome import Interrupted, ModelInfo, Outcome, Values, Weights
from pfgp_hpc.workers.spec import ModelSpec
from pfgp_hpc.workers.threads import ThreadCrew
from pfgp_hpc.workers.worker import ServerWorker, Worker

__all__ = [
    "Interrupted",
    "ModelInfo",
    "Outcome",
    "Pool",
    "Values",
    "Weights",
    "WorkerReport",
    "describe_launcher",
    "function_pool",
    "hides_gpus",
    "local_pool",
    "open_pool",
    "software",
]

MAX_LOCAL_WORKERS = 1024


class Pool(Protocol):
    """Workers that evaluate the model, one point each at a time."""

    size: int
    warnings: list[str]
    """Sentences for the user, such as that a worker was lost. It grows during the run."""
    functions: Sequence[Sequence[Callable[..., Any]]]
    """If the model is in this process: each level's function, with any for its gradient."""

    def start(self, spec: ModelSpec, folder: Path, input_names: Sequence[str]) -> ModelInfo:
        """Bring the servers up in `folder` and check their name and sizes, or raise InputError."""

    def check_site(
        self, spec: ModelSpec, folder: Path, input_names: Sequence[str], locked: Path
    ) -> list[WorkerReport]:
        """In place of `start`: what each worker finds, and whether it can start the model.

        The driver holds a lock on the file `locked`.
        """

    def submit(
        self,
        index: int,
        values: Values,
        weights: Weights | None = None,
        worker: int | None = None,
        level: int = 0,
        seed: int = 0,
    ) -> Future[Outcome]:
        """Evaluate one point, with all checks, restarts and retries.

        With `weights`, the outcome's output is their gradient. It goes to `worker` if that is free,
        whose server may still hold the solution. The model gets the `seed` only if it asks for one.

        A model that crashes gives an Outcome. The future raises PfgpError only if no server can be
        had or the job has a mistake, and Interrupted if the job is ending; the point then stays
        pending.
        """

    def drain(self) -> None:
        """Let running work finish, but start and retry nothing. Safe in a signal handler."""


@contextmanager
def open_pool(workers: int | None = None) -> Iterator[Pool | None]:
    """Yield the pool on the driver, and None on other MPI ranks once the driver has left.

    Under a launcher the other ranks are the workers. Otherwise `workers` of them (one by default)
    run on this machine. Leaving abandons the work in flight and stops every server.
    """
    world = mpi_launcher.join_world()
    if world is None:
        with local_pool(workers) as pool:
            yield pool
        return

    from pfgp_hpc.workers import ranks

    if world.rank > 0:
        ranks.work_for_driver(world)
        yield None
        return
    with closing(Dispatcher(ranks.RankCrew(world))) as pool:
        if workers not in (None, pool.size):
            pool.warnings.append(
                f"--workers {workers} was ignored: the launcher started {pool.size} worker ranks."
            )
        yield pool


@contextmanager
def local_pool(workers: int | None = None) -> Iterator[Pool]:
    """Workers on this machine, whether or not a launcher started this process."""
    crew = ThreadCrew([ServerWorker() for _ in range(_checked_count(workers))])
    with closing(Dispatcher(crew)) as pool:
        yield pool


@contextmanager
def function_pool(
    function: Callable[..., Any],
    workers: int | None = None,
    gradient: Callable[..., Any] | None = None,
    cheaper: Sequence[Callable[..., Any]] = (),
    executor: Executor | None = None,
    compare: Comparison | None = None,
) -> Iterator[Pool]:
    """Threads that call `function` on a point, for a number or an array of them.

    `cheaper` has the function of each cheaper level, which may be the same one. With an
    `executor`, the threads have that make the calls, and `compare` its copies with the functions.
    """
    kind: Callable[..., Worker] = FunctionWorker
    if executor is not None:
        kind = partial(ExecutorWorker, executor, compare)
        workers = min(size_of(executor), MAX_LOCAL_WORKERS) if workers is None else workers
    functions, count = [function, *cheaper], _checked_count(workers)
    crew = ThreadCrew([kind(functions, gradient) for _ in range(count)])
    by_level = [[function, gradient] if gradient else [function], *([each] for each in cheaper)]
    with closing(Dispatcher(crew, by_level)) as pool:
        yield pool


def _checked_count(workers: int | None) -> int:
    if workers is None:
        return 1
    if not 1 <= workers <= MAX_LOCAL_WORKERS:
        raise InputError(f"workers must be from 1 to {MAX_LOCAL_WORKERS}, not {workers}.")
    return workers
