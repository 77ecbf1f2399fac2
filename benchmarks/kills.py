"""Kill campaigns at random moments, resume them, and compare them with an unbroken one.

python -m benchmarks.kills [--kills 200] [--evaluations 96] [--seed 0] [--set KEY=VALUE]

Each session has 1 to 4 workers, with or without mpiexec, and all of its processes get SIGKILL at
once. Most kills come a random time after the session's first simulation, and the rest during its
start-up. When a campaign ends, a new one begins, until there have been enough kills.
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, PIPE

import h5py
import psutil

from benchmarks.timed_server import ishigami, pfgp_run, read_runs, write_job
from pfgp_hpc.store import read_record

MEDIAN_SECONDS = 0.03
SETTINGS = ("sampling.batch=8",)
_ANSWER = ("estimate", "lower", "upper", "evaluations", "iterations", "stop_reason")


@dataclass
class Tally:
    kills: int = 0
    unreadable: int = 0  # kills after which plain h5py could not read the file
    campaigns: int = 0
    identical: int = 0  # campaigns with the unbroken one's points, outputs, history and answer
    lost: int = 0  # results that a server gave, not in flight at a kill, which the file lacks
    repeated: int = 0  # simulations that a server finished more than once
    wasted: int = 0  # of those, the ones that cannot have been in flight at a kill


def outcome(job: Path, printed: bytes) -> tuple[object, ...]:
    """All that must not depend on the kills."""
    names = ("evaluations/input", "evaluations/output", "history/estimate", "history/upper")
    with h5py.File(job.with_suffix(".h5"), "r") as file:
        arrays = [file[name][...].tolist() for name in names]
    return (*arrays, *(json.loads(printed)[key] for key in _ANSWER))


def is_readable(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return len(file["evaluations/input"][...]) == len(file["evaluations/status"][...])
    except (OSError, KeyError):
        return not path.exists()


def kill_all(process: subprocess.Popen[bytes]) -> None:
    family = []
    with suppress(psutil.NoSuchProcess):
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def run_until_killed(command: list[str], folder: Path, rng: random.Random) -> bytes | None:
    """What the command printed, if it finished before its kill was due."""
    before = len(read_runs(folder))
    # Or each MPICH job that is killed leaves its shared memory behind in /dev/shm.
    environment = os.environ | {"MPIR_CVAR_NOLOCAL": "1"}
    with subprocess.Popen(command, stdout=PIPE, stderr=DEVNULL, env=environment) as process:
        while_starting = rng.random() < 0.2
        while not while_starting and process.poll() is None and len(read_runs(folder)) == before:
            time.sleep(0.01)
        try:
            printed, _ = process.communicate(timeout=rng.uniform(0, 3 if while_starting else 0.6))
        except subprocess.TimeoutExpired:
            kill_all(process)
            return None
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return printed


def torment(
    folder: Path, *, kills: int, budget: int, seed: int, settings: tuple[str, ...] = SETTINGS
) -> Tally:
    rng, tally = random.Random(seed), Tally()
    job = write_job(folder / "unbroken", budget=budget, median=MEDIAN_SECONDS, sigma=0.5)
    command = pfgp_run(job, 2, mpi=False, settings=settings)
    unbroken = outcome(job, subprocess.check_output(command, stderr=DEVNULL))

    while tally.kills < kills:
        here = folder / str(tally.campaigns)
        job = write_job(here, budget=budget, median=MEDIAN_SECONDS, sigma=0.5)
        file, printed = job.with_suffix(".h5"), None
        excused: Counter[tuple[float, ...]] = Counter()
        while printed is None:
            workers, began = rng.randint(1, 4), time.time()
            command = pfgp_run(job, workers, mpi=rng.random() < 0.5, settings=settings)
            if tally.kills == kills:
                printed = subprocess.check_output(command, stderr=DEVNULL)
            elif (printed := run_until_killed(command, here, rng)) is None:
                tally.kills += 1
                tally.unreadable += not is_readable(file)
                excused.update(_in_flight(here, file, began)[:workers])
        repeats = Counter(tuple(run.point) for run in read_runs(here))
        tally.lost += (Counter(set(repeats)) - _stored(file) - excused).total()
        repeats -= Counter(set(repeats))
        tally.campaigns += 1
        tally.identical += outcome(job, printed) == unbroken
        tally.repeated += repeats.total()
        tally.wasted += (repeats - excused).total()
    return tally


def _stored(file: Path) -> Counter[tuple[float, ...]]:
    """The points whose results the file has, and has right."""
    runs = read_record(file).evaluations
    pairs = zip(runs.input[runs.ok].tolist(), runs.output[runs.ok, 0], strict=True)
    return Counter(tuple(point) for point, output in pairs if output == ishigami(*point))


def _in_flight(folder: Path, file: Path, since: float) -> list[tuple[float, ...]]:
    """The points that a server has finished since the start, but that the record still awaits."""
    if not file.exists():
        return []
    stored = read_record(file).evaluations
    awaited = set(map(tuple, stored.input[stored.pending].tolist()))
    finished = (tuple(run.point) for run in read_runs(folder) if run.started > since)
    return [point for point in finished if point in awaited]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--evaluations", type=int, default=96, help="in each campaign")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], help="such as sampling.mode=async")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        tally = torment(
            Path(name),
            kills=given.kills,
            budget=given.evaluations,
            seed=given.seed,
            settings=(*SETTINGS, *given.set),
        )
    print("| Kills | Files unreadable after one | Campaigns | Same as the unbroken one ", end="")
    print(
        "| Results lost | Simulations repeated | Of those, not in flight at a kill |\n"
        + "| --- " * 7
        + "|"
    )
    print("| " + " | ".join(map(str, vars(tally).values())) + " |")


if __name__ == "__main__":
    main()
