"""The cores that a job was granted, which PBS and LSF leave it to keep to."""

import os
import re
import subprocess
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

_ASK_SECONDS = 20.0


@dataclass(frozen=True)
class Allocation:
    threads: int | None = None  # of each server, if the user has chosen
    cores: dict[str, int] = field(default_factory=dict)  # by a host's short name

    @classmethod
    def of_this_job(cls) -> Self:
        """As the driver sees it, on the job's first host."""
        threads = _number("OMP_NUM_THREADS")
        if "PBS_JOBID" in os.environ:
            # PBS sets both to `ompthreads`, and without that to all the CPUs of a chunk.
            chunk = _first_chunk()
            if threads == _number("NCPUS") and "ompthreads" not in chunk:
                threads = None
            return cls(threads, _pbs_cores(chunk))
        words = os.environ.get("LSB_MCPU_HOSTS", "").split()  # each host, and then its slots
        if "LSB_BIND_CPU_LIST" in os.environ:  # It has asked for affinity, and is confined.
            words = []
        cores = Counter[str]()
        for host, slots in zip(words[::2], words[1::2], strict=False):
            cores[_short(host)] += int(slots) if slots.isdecimal() else 1
        return cls(threads, cores)

    def cores_on(self, host: str) -> int | None:
        """The least of all, if the scheduler knows the host by another name."""
        return self.cores.get(_short(host)) or min(self.cores.values(), default=None)


def _pbs_cores(chunk: dict[str, str]) -> dict[str, int]:
    """The node file has a line for each rank."""
    hosts = [""]
    with suppress(OSError):
        hosts = Path(os.environ.get("PBS_NODEFILE", "")).read_text().split() or hosts
    ranks = Counter(map(_short, hosts))
    # If the server does not say, take each host for one chunk, which never claims too much.
    in_chunk = int(chunk.get("mpiprocs", 1)) if chunk else ranks[_short(hosts[0])]
    cpus = int(chunk.get("ncpus", _number("NCPUS") or in_chunk))
    return {host: max(count * cpus // max(in_chunk, 1), 1) for host, count in ranks.items()}


def _first_chunk() -> dict[str, str]:
    """Its resources that are whole numbers, or none if PBS's server cannot be asked."""
    with suppress(OSError, subprocess.SubprocessError):
        command = ["qstat", "-f", os.environ["PBS_JOBID"]]
        printed = subprocess.run(command, capture_output=True, timeout=_ASK_SECONDS).stdout
        unfolded = printed.decode(errors="replace").replace("\n\t", "")
        if select := re.search(r"Resource_List\.select = ([^+\s]*)", unfolded):
            return dict(re.findall(r"(\w+)=(\d+)(?=:|$)", select[1]))
    return {}


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return max(int(text), 1) if text.isdecimal() else None


def _short(host: str) -> str:
    return host.partition(".")[0]
