"""How busy the workers are, by the servers' own clocks, by default and in batch mode.

python -m benchmarks.utilisation [--workers 32] [--median 3] [--sigma 0.7] [--evaluations 512]
                                 [--modes auto batch] [--local]
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

from benchmarks.timed_server import Run, pfgp_run, read_runs, write_job


def busy_share(runs: list[Run], workers: int) -> float:
    """Between ramp-up, when the last server gets its first point, and the last dispatch."""
    first_starts = {run.server: run.started for run in reversed(runs)}
    begin, end = max(first_starts.values()), runs[-1].started
    busy = sum(max(min(run.finished, end) - max(run.started, begin), 0.0) for run in runs)
    return busy / (workers * (end - begin))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=32, help="worker ranks")
    parser.add_argument("--median", type=float, default=3.0, help="of the model's sleep, seconds")
    parser.add_argument("--sigma", type=float, default=0.7, help="of its logarithm")
    parser.add_argument("--evaluations", type=int, default=512)
    parser.add_argument("--modes", nargs="+", default=["auto", "batch"])
    parser.add_argument("--local", action="store_true", help="--workers in place of MPI ranks")
    given = parser.parse_args()

    print(f"{given.workers} workers, median {given.median:g} s, sigma {given.sigma:g}\n")
    print("| Mode | Used | Simulations | Busy | First to last run (s) | Driver (s) | Half-width |")
    print("| --- " * 7 + "|")
    for mode in given.modes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            job = write_job(
                folder, budget=given.evaluations, median=given.median, sigma=given.sigma
            )
            settings = () if mode == "auto" else (f"sampling.mode={mode}",)
            command = pfgp_run(job, given.workers, mpi=not given.local, settings=settings)
            result = json.loads(subprocess.check_output(command))
            runs = read_runs(folder)
        span = max(run.finished for run in runs) - runs[0].started
        print(
            f"| {mode} | {result['mode']} | {result['evaluations']} "
            f"| {busy_share(runs, given.workers):.1%} | {span:.0f} "
            f"| {result['seconds']['driver']:.1f} "
            f"| {(result['upper'] - result['lower']) / 2:.2g} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
