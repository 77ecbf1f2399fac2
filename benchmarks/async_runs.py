"""Simulations and coverage in async mode, beside batch mode at the same width.

python -m benchmarks.async_runs [--only NAME ...] [--seeds 10] [--median 2] [--processes 6]

Eight workers run a model that sleeps a lognormal time (sigma 0.7), and in the last case ten times
as long where it fails. Batch mode does not depend on the timing, so there it does not sleep.
"""

import argparse
import random
import statistics
import time
from dataclasses import replace
from itertools import islice

import numpy as np

from benchmarks.problem_files import KNOWN
from benchmarks.trials import Trial, processes, run

WORKERS = 8
# The mode, and how many times the median a safe run and a failing run take.
CASES = {
    "batch": ("batch", 0, 0),
    "async": ("async", 1, 1),
    "async, slow failures": ("async", 1, 10),
}


def trial(name: str, case: str, seed: int, median: float) -> Trial:
    problem, (mode, safe, failing) = KNOWN[name], CASES[case]
    failure = problem.settings["failure"]

    def model(point: np.ndarray) -> float:
        output = problem.model(point)
        fails = failure.get("above", -np.inf) < output < failure.get("below", np.inf)
        duration = median * random.Random(point.tobytes()).lognormvariate(0, 0.7)
        time.sleep((failing if fails else safe) * duration)
        return output

    return run(replace(problem, model=model).with_settings(sampling={"mode": mode}), seed, WORKERS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["multimodal", "four_branch", "four_branch_k6"]
    parser.add_argument("--only", nargs="+", metavar="NAME", default=names)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--median", type=float, default=2.0, help="of a safe run, in seconds")
    parser.add_argument("--processes", type=int, default=6, help="they mostly sleep")
    given = parser.parse_args()
    rows = [(name, case) for name in given.only for case in CASES]
    tasks = [(*row, seed, given.median) for row in rows for seed in range(given.seeds)]
    with processes(given.processes) as pool:
        results, medians = iter(list(pool.map(trial, *zip(*tasks, strict=True)))), {}

    print("| Problem | Mode | Median simulations | Against batch | Held the truth |")
    print("| --- " * 5 + "|")
    for name, case in rows:
        trials = list(islice(results, given.seeds))
        medians[case] = statistics.median(each.simulations for each in trials)
        print(
            f"| {name} | {case} | {medians[case]:g} | {medians[case] / medians['batch'] - 1:+.0%} "
            f"| {sum(each.held for each in trials)}/{given.seeds} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
