"""Simulations and coverage in async mode, beside batch mode at the same width.

python -m benchmarks.async_runs [--problems multimodal four_branch] [--seeds 10] [--median 1]

The model sleeps a lognormal time (sigma 0.7), and in the last case ten times as long where it
fails. Batch mode does not depend on the timing, so there it does not sleep.
"""

import argparse
import random
import statistics
import time
import tomllib
from pathlib import Path

import pfgp_hpc
from models.benchmarks.functions import FUNCTIONS
from pfgp_hpc.job import load_job
from pfgp_hpc.method.protocol import Array

HERE = Path(__file__).parent
# The mode, and how many times the median a safe run and a failing run take.
CASES = {
    "batch": ("batch", 0, 0),
    "async": ("async", 1, 1),
    "async, slow failures": ("async", 1, 10),
}


def campaign(problem: str, case: str, seed: int, workers: int, median: float) -> pfgp_hpc.Result:
    job, (mode, safe, failing) = load_job(HERE.parent / "jobs" / f"{problem}.toml"), CASES[case]

    def model(point: Array) -> Array:
        output = FUNCTIONS[problem](point[None]).reshape(1, 1)
        factor = failing if job.failure.margins(output)[0, 0] >= 0 else safe
        time.sleep(factor * median * random.Random(point.tobytes()).lognormvariate(0, 0.7))
        return output

    settings = {
        table: job.settings[table] for table in ("failure", "stop") if table in job.settings
    }
    settings["sampling"] = {"mode": mode, "batch": workers, "seed": seed}
    return pfgp_hpc.estimate(model, job.settings["inputs"], workers=workers, settings=settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=["multimodal", "four_branch"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--median", type=float, default=1.0, help="of a safe run, in seconds")
    given = parser.parse_args()
    references = tomllib.loads((HERE / "references.toml").read_text())

    print("| Problem | Mode | Median simulations | Against batch | Held the truth |")
    print("| --- " * 5 + "|")
    for problem in given.problems:
        truth, medians = references[problem]["probability"], {}
        for case in CASES:
            results = [
                campaign(problem, case, seed, given.workers, given.median)
                for seed in range(given.seeds)
            ]
            medians[case] = statistics.median(result.evaluations for result in results)
            held = sum((each.lower or 0) <= truth <= (each.upper or 0) for each in results)
            print(
                f"| {problem} | {case} | {medians[case]:g} "
                f"| {medians[case] / medians['batch'] - 1:+.0%} | {held} of {given.seeds} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
