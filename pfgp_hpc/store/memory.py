"""How many runs a driver can hold, worked out before they are spent."""

from __future__ import annotations

import bisect
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from pfgp_hpc import tuning
from pfgp_hpc.core import MAX_SURROGATE_RUNS
from pfgp_hpc.errors import InputError
from pfgp_hpc.text import counted

if TYPE_CHECKING:
    from pfgp_hpc.job import Job

# All in bytes, and above the peaks that `python -m benchmarks.limits` measures.
_LIBRARIES = 500e6  # torch and QMCPy, where they are yet to be loaded
_SURROGATE = 600e6  # its integration nodes, and the threads that work on them
_MANY_INPUTS = 900e6  # what they add to that
_THREADS = 300e6  # their stacks and heaps
# A small job is never refused, as those are often much less.
_LEAST_ROOM = 200e6
_PER_PAIR_OF_RUNS = 40  # the surrogate's matrices
_PER_RUN = 700
_PER_NODE, _PER_NODE_INPUT, _PER_NODE_CONDITION = 60, 30, 100  # where interval.nodes is given
# What each further point of a curve keeps: its nodes, and its surrogate's factor.
_NODES_OF_A_POINT, _PER_PAIR_OF_A_POINT, _NEAR_A_CROSSING = 2**15, 16, 2
_WATCHED = 6  # the periods of a life that have nodes of their own at once
# For each number of a run: the record with its room to grow, a snapshot, and a learner's copies.
_PER_OUTPUT, _PER_ELEMENT, _PER_INPUT, _PER_CONDITION = 32, 96, 80, 32
_PER_OUTPUT_IN_FLIGHT = 150  # as JSON, as Python's floats, and as a line of the journal
_GROUP_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # of cgroups 2 and 1


class Demand:
    """The memory that a job's runs take in its driver, if a surrogate learns at most `learnt`."""

    def __init__(
        self, job: Job, outputs: int, workers: int, learnt: int = MAX_SURROGATE_RUNS
    ) -> None:
        self._learnt = min(learnt, MAX_SURROGATE_RUNS)
        conditions, self._outputs, self._workers = job.failure.read, outputs, workers
        self._each = _PER_RUN + _PER_OUTPUT * outputs + _PER_INPUT * len(job.inputs)
        if job.uses_gradient:
            self._each += _PER_INPUT * len(job.inputs)
        self._each += _PER_CONDITION * len(conditions)
        self._each_pair = self._nodes = 0
        self._cause, self._remedy = "interval.nodes", "Lower it, or leave it out."
        if job.curve and not job.interval.nodes:
            self._cause, self._remedy = "The curve", "Give it fewer values."
        if job.sampling.method == "surrogate":
            self._each += _PER_ELEMENT * sum(len(c.quantity.columns(outputs)) for c in conditions)
            self._each_pair = _PER_PAIR_OF_RUNS
            node = _PER_NODE_INPUT * job.space().dimension + _PER_NODE_CONDITION * len(conditions)
            others = len(job.curve.curve.values) + _NEAR_A_CROSSING if job.curve else 0
            others = (1 + others) * max(len(job.checks), 1) * (_WATCHED if job.life else 1) - 1
            count = (job.interval.nodes or 0) * (1 + others) or _NODES_OF_A_POINT * others
            self._nodes = count * (_PER_NODE + node)
            if job.curve and job.curve.curve.column is None:  # Each has its own surrogates.
                self._each_pair += _PER_PAIR_OF_A_POINT * others

    def of(self, runs: int) -> int:
        """In bytes."""
        in_flight = _PER_OUTPUT_IN_FLIGHT * self._outputs * min(self._workers, runs)
        pairs = min(runs, self._learnt) ** 2
        return self._nodes + in_flight + self._each * runs + self._each_pair * pairs

    def capacity(self, room: float) -> int:
        """The most runs that fit in `room` bytes."""
        return max(bisect.bisect(range(2**40), room, key=self.of) - 1, 0)

    def require(self, runs: int, room: float, which: str) -> None:
        """Refuse `runs` that do not fit. `which` says what they are."""
        if self._nodes > room:
            raise InputError(
                f"{self._cause} would take about {self._nodes / 1e9:,.1f} GB, and the driver has "
                f"{room / 1e9:,.1f} GB to spare. {self._remedy}"
            )
        if self.of(runs) > room:
            raise InputError(
                f"{which}, {counted(runs, 'run')} of {counted(self._outputs, 'output')}, would "
                f"take about {self.of(runs) / 1e9:,.1f} GB. The driver has {room / 1e9:,.1f} GB to "
                f"spare, enough for {counted(self.capacity(room), 'run')}. Give it more memory, or "
                "have the model return only the outputs that matter."
            )


def room_for_runs(job: Job) -> float:
    """The bytes that this process may yet take, by the machine, its cgroup and its ulimits."""
    used = psutil.Process().memory_info()
    rooms = [limit - used.rss for limit in (psutil.virtual_memory().total, *_group_limits())]
    for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - size)
    reserve = _THREADS
    if job.sampling.method == "surrogate":
        reserve += _SURROGATE
        if job.space().width > tuning.FEW_INPUTS:
            reserve += _MANY_INPUTS
    if job.sampling.method != "monte-carlo" and "torch" not in sys.modules:
        reserve += _LIBRARIES
    return max(min(rooms) - reserve, _LEAST_ROOM)


def _group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Slurm and containers limit memory in this way."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _GROUP_LIMITS:
                for folder in (Path(group), *Path(group).parents):
                    path = root / "sys/fs/cgroup" / controller / folder.relative_to("/")
                    with suppress(OSError, ValueError):  # "max" stands for no limit
                        yield int((path / _GROUP_LIMITS[controller]).read_text())
