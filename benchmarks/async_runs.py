"""Simulations and coverage in the default mode, beside batch mode on as many workers.

python -m benchmarks.async_runs [--only NAME ...] [--seeds 10] [--workers 32] [--median 3]
                                [--slow-failures 10] [--processes 4]

The model sleeps a lognormal time (sigma 0.7), so the campaign turns async. Batch mode does not
depend on the timing, so there it does not sleep.
"""

import argparse
import random
import statistics
import time
from dataclasses import replace
from itertools import islice, product

import numpy as np

from benchmarks.problem_files import HARD, KNOWN, POCKETS
from benchmarks.trials import Trial, processes, run

PROBLEMS = KNOWN | HARD | POCKETS
CHOSEN = ["multimodal", "four_branch", "four_branch_rare", "oscillator", "truss_23bar", "lock_in"]


def trial(name: str, mode: str, seed: int, given: argparse.Namespace) -> Trial:
    problem = PROBLEMS[name]
    failure = problem.settings["failure"]

    def model(point: np.ndarray) -> float:
        output = problem.model(point)
        fails = failure.get("above", -np.inf) < output < failure.get("below", np.inf)
        duration = given.median * random.Random(point.tobytes()).lognormvariate(0, 0.7)
        time.sleep(duration * (given.slow_failures if fails else 1))
        return output

    settings = problem.settings | {"sampling": {"mode": mode}}
    timed = replace(problem, model=model if mode == "auto" else problem.model, settings=settings)
    return run(timed, seed, given.workers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME", default=CHOSEN)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=32)
    parser.add_argument("--median", type=float, default=3.0, help="of a run, in seconds")
    parser.add_argument("--slow-failures", type=float, default=1.0, help="times as long")
    parser.add_argument("--processes", type=int, default=4, help="they partly sleep")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    tasks = [(*each, given) for each in product(given.only, ("batch", "auto"), seeds)]

    print("| Problem | Batches: held | mean runs | Default: held | mean runs | Ratio |")
    print("| --- " * 6 + "|")
    with processes(given.processes) as pool:
        results = pool.map(trial, *zip(*tasks, strict=True))
        for name in given.only:
            cells, means = [name], []
            for _ in ("batch", "auto"):
                trials = list(islice(results, given.seeds))
                means.append(statistics.mean(each.simulations for each in trials))
                cells += [f"{sum(each.held for each in trials)}/{given.seeds}", f"{means[-1]:.0f}"]
            print(f"| {' | '.join(cells)} | {means[1] / means[0]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
