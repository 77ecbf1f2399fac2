"""Divide a node's cores and GPUs among the workers on it."""

import os
import socket
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, TypeVar

from pfgp_hpc.workers.allocation import Allocation
from pfgp_hpc.workers.gpus import Gpus

Item = TypeVar("Item")
# The numbers of a core's hardware threads.
Core = tuple[int, ...]

_CPUS = Path("/sys/devices/system/cpu")


@dataclass(frozen=True)
class Seat:
    """Where a worker runs, and what it may use there."""

    host: str
    process: int
    cores: tuple[Core, ...]
    gpus: Gpus = field(default_factory=Gpus)

    @classmethod
    def here(cls) -> Self:
        bound = hasattr(os, "sched_getaffinity")
        cpus = os.sched_getaffinity(0) if bound else set(range(os.cpu_count() or 1))
        return cls(socket.gethostname(), os.getpid(), cores_of(cpus), Gpus.here())


@dataclass(frozen=True)
class Share:
    """What one worker's server gets."""

    threads: int = 1
    cpus: tuple[int, ...] = ()  # those to which it is bound; none if it is not
    gpus: tuple[str, ...] = ()
    variables: dict[str, str] = field(default_factory=dict)  # that hide the other GPUs
    neighbours: int = 0  # other workers on its node
    is_crowded: bool = False  # whether they have too few cores to go round


def divide(seats: Sequence[Seat]) -> list[Share]:
    """Workers that may use the same cores, or the same GPUs, each get a part of them."""
    cores = _parts([seat.host for seat in seats], [seat.cores for seat in seats])
    # With --gpus-per-task, Slurm shows each task only its own GPUs, and numbers them all from 0.
    by_task = bool(os.environ.get("SLURM_GPUS_PER_TASK"))
    owners = [f"{seat.host} {seat.process}" if by_task else seat.host for seat in seats]
    gpus = _parts(owners, [seat.gpus.ids for seat in seats])
    on_host = Counter(seat.host for seat in seats)
    on_cores = Counter((seat.host, seat.cores) for seat in seats)
    allocation, shares = Allocation.of_this_job(), []
    for seat, own_cores, own_gpus in zip(seats, cores, gpus, strict=True):
        even = len(seat.cores) // on_cores[seat.host, seat.cores]
        if granted := allocation.cores_on(seat.host):
            even = min(even, granted // on_host[seat.host])
        threads = allocation.threads or _threads(seat, even, seats.count(seat))
        # With too few cores to go round, the kernel shares them better than binding would.
        is_crowded = not even or threads > len(own_cores)
        # So it does where some are another job's, and nothing says which.
        is_bound = not is_crowded and not (granted and granted < len(seat.cores))
        share = Share(
            threads=threads,
            cpus=tuple(sorted(cpu for core in own_cores for cpu in core)) if is_bound else (),
            gpus=own_gpus,
            variables=seat.gpus.showing(own_gpus),
            neighbours=on_host[seat.host] - 1,
            is_crowded=is_crowded,
        )
        shares.append(share)
    return shares


def _threads(seat: Seat, cores: int, in_task: int) -> int:
    """In whole cores, which is what an mpiexec counts."""
    # Where Slurm does not bind tasks, they see cores that are not theirs.
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if granted.isdecimal() and int(granted) < sum(map(len, seat.cores)):
        cores = min(cores, int(granted) // in_task)
    return max(1, cores)


def _parts(hosts: list[str], wholes: list[tuple[Item, ...]]) -> list[tuple[Item, ...]]:
    """For each worker, its run of the `wholes` that it has in common with others on its host."""
    groups = defaultdict(list)
    for worker, key in enumerate(zip(hosts, wholes, strict=True)):
        groups[key].append(worker)
    parts: list[tuple[Item, ...]] = [()] * len(hosts)
    for (_, whole), workers in groups.items():
        for turn, worker in enumerate(workers):
            start, stop = (len(whole) * k // len(workers) for k in (turn, turn + 1))
            parts[worker] = whole[start : max(stop, start + 1)]
    return parts


def cores_of(cpus: set[int], root: Path = _CPUS) -> tuple[Core, ...]:
    """Socket by socket, so that neighbours in the list share their memory."""
    cores = defaultdict(list)
    for cpu in sorted(cpus):
        place, topology = (0, str(cpu)), root / f"cpu{cpu}/topology"
        with suppress(OSError, ValueError):
            package = int((topology / "physical_package_id").read_text())
            place = package, (topology / "thread_siblings_list").read_text()
        cores[place].append(cpu)
    return tuple(tuple(cores[place]) for place in sorted(cores, key=lambda p: (p[0], cores[p])))
