"""The driver's time and memory for one iteration as the runs grow, and over many iterations.

python -m benchmarks.scaling [--iterations 500]

Each case has a process of its own. The model is wavy in 20 inputs, so that no surrogate is sure of
it and the variance is needed at most nodes.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
from scipy.stats import norm

import pfgp_hpc

INPUTS, BATCH = 20, 256


def wavy(x: np.ndarray) -> np.ndarray:
    return (x + np.sin(2 * x) * np.roll(x, 1, axis=1) / 3).sum(axis=1) / np.sqrt(x.shape[1])


def campaign(inputs: int, batch: int, above: float) -> pfgp_hpc.Campaign:
    settings = {"sampling": {"batch": batch, "initial": 16}}
    return pfgp_hpc.Campaign(
        [norm()] * inputs, above=above, rel_tol=1e-3, max_evaluations=6000, settings=settings
    )


def iteration(runs: int) -> tuple[float, float, float]:
    """Seconds for an iteration that fits from nothing, and for the next; and the peak in MB."""
    driver = campaign(INPUTS, BATCH, above=2.5)
    points = np.random.default_rng(0).standard_normal((runs, INPUTS))
    first = driver.ask()  # Loads the libraries.
    driver.tell(first, wavy(first))
    points, seconds = points[len(first) :], []
    for _ in range(2):
        began = time.perf_counter()
        driver.tell(points, wavy(points))
        points = driver.ask()
        seconds.append(time.perf_counter() - began)
        assert len(points) == BATCH
    return *seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def memory(iterations: int) -> list[tuple[int, float]]:
    """Resident MB at five moments of a campaign that takes one run an iteration."""
    driver, noise, marks = campaign(3, 1, above=1.0), np.random.default_rng(0), []
    for done in range(1, iterations + 1):
        points = driver.ask()
        driver.tell(points, wavy(3 * points) / 3 + noise.normal(0, 0.02, len(points)))
        if done % (iterations // 5) == 0:
            marks.append((done, psutil.Process().memory_info().rss / 2**20))
    return marks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=500, help="0 leaves that part out")
    given = parser.parse_args()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print("| Runs | First iteration (s) | Next iteration (s) | Peak memory (MB) |")
        print("| --- " * 4 + "|")
        for runs in (50, 500, 5000):
            first, later, peak = pool.submit(iteration, runs).result()
            print(f"| {runs} | {first:.1f} | {later:.1f} | {peak:.0f} |", flush=True)
        if given.iterations:
            print("\n| Iteration | Resident memory (MB) |\n| --- | --- |")
            for done, megabytes in pool.submit(memory, given.iterations).result():
                print(f"| {done} | {megabytes:.0f} |")


if __name__ == "__main__":
    main()
