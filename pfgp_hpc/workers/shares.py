"""Divide a node's cores and GPUs among the workers on it."""

import os
import socket
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, TypeVar

Item = TypeVar("Item")
# The numbers of a core's hardware threads.
Core = tuple[int, ...]

# Each lists the devices that a process may use. AMD's second selects among those of its first.
_GPU_VARIABLES = ("ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ZE_AFFINITY_MASK")
_NVIDIA_VARIABLE = "CUDA_VISIBLE_DEVICES"
_CPUS = Path("/sys/devices/system/cpu")


@dataclass(frozen=True)
class Seat:
    """Where a worker runs, and what it may use there."""

    host: str
    process: int
    cores: tuple[Core, ...]
    gpus: tuple[str, ...] = ()
    gpu_variable: str = _NVIDIA_VARIABLE

    @classmethod
    def here(cls) -> Self:
        bound = hasattr(os, "sched_getaffinity")
        cpus = os.sched_getaffinity(0) if bound else set(range(os.cpu_count() or 1))
        variable = next((name for name in _GPU_VARIABLES if os.environ.get(name)), _NVIDIA_VARIABLE)
        return cls(socket.gethostname(), os.getpid(), cores_of(cpus), _gpus(variable), variable)


@dataclass(frozen=True)
class Share:
    """What one worker's server gets."""

    threads: int = 1
    cpus: tuple[int, ...] = ()  # those to which it is bound; none if it is not
    gpus: tuple[str, ...] = ()
    variables: dict[str, str] = field(default_factory=dict)  # that hide the other GPUs
    neighbours: int = 0  # other workers on its node


def divide(seats: Sequence[Seat]) -> list[Share]:
    """Workers that may use the same cores, or the same GPUs, each get a part of them."""
    cores = _parts([seat.host for seat in seats], [seat.cores for seat in seats])
    # With --gpus-per-task, Slurm shows each task only its own GPUs, and numbers them all from 0.
    by_task = bool(os.environ.get("SLURM_GPUS_PER_TASK"))
    owners = [f"{seat.host} {seat.process}" if by_task else seat.host for seat in seats]
    gpus = _parts(owners, [seat.gpus for seat in seats])
    on_host = Counter(seat.host for seat in seats)
    on_cores = Counter((seat.host, seat.cores) for seat in seats)
    shares = []
    for seat, own_cores, own_gpus in zip(seats, cores, gpus, strict=True):
        sharers = on_cores[seat.host, seat.cores]
        threads = _threads(seat, len(seat.cores) // sharers, seats.count(seat))
        # With too few cores to go round, the kernel shares them better than binding would.
        is_bound = sharers <= len(seat.cores) and threads <= len(own_cores)
        variables = {seat.gpu_variable: ",".join(own_gpus)}
        if seat.gpu_variable.startswith("ROCR") and _NVIDIA_VARIABLE in os.environ:
            variables[_NVIDIA_VARIABLE] = ",".join(map(str, range(len(own_gpus))))  # HIP obeys both
        share = Share(
            threads=threads,
            cpus=tuple(sorted(cpu for core in own_cores for cpu in core)) if is_bound else (),
            gpus=own_gpus,
            variables=variables if own_gpus != seat.gpus else {},
            neighbours=on_host[seat.host] - 1,
        )
        shares.append(share)
    return shares


def _threads(seat: Seat, cores: int, in_task: int) -> int:
    """In whole cores, which is what an mpiexec counts, unless the user has chosen."""
    if (chosen := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        return max(1, int(chosen))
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


def _gpus(variable: str) -> tuple[str, ...]:
    if variable in os.environ:
        return tuple(filter(None, os.environ[variable].split(",")))
    # A control group may deny some of the devices, and CUDA numbers those that are left.
    count = 0
    for device in Path("/dev").glob("nvidia[0-9]*"):
        with suppress(OSError):
            os.close(os.open(device, os.O_RDONLY))
            count += 1
    return tuple(map(str, range(count)))
