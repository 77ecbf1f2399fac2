"""The driver's time for each batch of 64, as a stochastic model's runs mount up.

python -m benchmarks.stochastic_cost [RUNS]
"""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import pfgp_hpc
from pfgp_hpc.store import read_record


def model(x: np.ndarray, seed: int) -> float:
    return x.sum() / 2 + 0.5 * np.random.default_rng(seed).normal()


def main(runs: int) -> None:
    settings = {"model": {"seed": "seed"}, "sampling": {"batch": 64}}
    with tempfile.TemporaryDirectory() as folder:
        path, inputs = Path(folder, "cost.h5"), [stats.norm()] * 4
        pfgp_hpc.estimate(
            model,
            inputs,
            above=3.5,
            rel_tol=1e-3,
            max_evaluations=runs,
            settings=settings,
            path=path,
        )
        history, size = read_record(path).history, path.stat().st_size
    counts, seconds = np.transpose([(row.evaluations, row.seconds) for row in history])
    print("| Runs | Mean (s) | Longest (s) |\n| --- | --- | --- |")
    for most in (runs // 10, runs // 3, runs):
        own = seconds[(counts > most / 2) & (counts <= most)]
        print(f"| {most // 2:,} to {most:,} | {own.mean():.2f} | {own.max():.1f} |")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"The file has {size / 1e6:.0f} MB, and the driver took {peak:.1f} GB.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
