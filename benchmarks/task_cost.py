"""What one task costs the driver, and so how many workers one driver can feed.

python -m benchmarks.task_cost [--tasks 4000] [--proposals 512]

A task costs its passage (recording it, sending it, and putting its result on disk) and, with the
surrogate, its share of the learner's steps. The passage is timed on a model that takes no time.
Everything on this machine counts against it, the servers and worker ranks too, so it is an upper
bound on what the driver itself spends.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

from benchmarks.timed_server import pfgp_run, read_runs, write_job

MODEL_SECONDS = {"1 s": 1, "1 min": 60, "1 h": 3600}
WORKERS = 4
BATCH = 64


def measure(budget: int, *, mpi: bool, settings: tuple[str, ...]) -> float:
    """Seconds per task, from the first run's start to the last one's end on the servers' clocks."""
    with tempfile.TemporaryDirectory() as name:
        job = write_job(Path(name), budget=budget)
        command = pfgp_run(job, WORKERS, mpi=mpi, settings=settings)
        result = json.loads(subprocess.check_output(command))
        runs = read_runs(Path(name))
    return (max(run.finished for run in runs) - runs[0].started) / result["evaluations"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=4000, help="to time the passage alone")
    parser.add_argument("--proposals", type=int, default=512, help="to time it with the surrogate")
    given = parser.parse_args()
    direct, surrogate = ("sampling.method=monte-carlo",), (f"sampling.batch={BATCH}",)
    cases = [
        ("Passage alone, local workers", given.tasks, False, direct),
        ("Passage alone, MPI", given.tasks, True, direct),
        (f"With the surrogate, batches of {BATCH}, MPI", given.proposals, True, surrogate),
    ]
    fed = " | ".join(f"Workers fed at {label}" for label in MODEL_SECONDS)
    print(f"| Case | Tasks | Per task (ms) | {fed} |\n" + "| --- " * 6 + "|")
    for label, budget, mpi, settings in cases:
        cost = measure(budget, mpi=mpi, settings=settings)
        workers = " | ".join(f"{float(f'{s / cost:.2g}'):,.0f}" for s in MODEL_SECONDS.values())
        print(f"| {label} | {budget} | {1000 * cost:.1f} | {workers} |", flush=True)
    print("\nWorkers fed is the model's time divided by the cost: the driver is then never idle.")


if __name__ == "__main__":
    main()
