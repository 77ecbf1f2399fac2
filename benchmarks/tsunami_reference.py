"""The tsunami jobs' probabilities from 2^14 direct runs of the model, for references.toml.

    python -m benchmarks.tsunami_reference

It takes about three minutes on one core, and uses nothing of the package that it is a check on.
"""

import tomllib
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from models.tsunami.simulation import simulate

JOBS = Path(__file__).parents[1] / "jobs"
REPLICATES = 8
LOG2_POINTS = 11


def main() -> None:
    jobs = {
        name: tomllib.loads((JOBS / f"{name}.toml").read_text(encoding="utf-8"))
        for name in ("tsunami", "tsunami-either-buoy")
    }
    lower, upper = ([row[end] for row in jobs["tsunami"]["inputs"]] for end in ("lower", "upper"))
    config = jobs["tsunami"]["model"]["config"]
    designs = [
        qmc.scale(qmc.Sobol(2, seed=seed).random_base2(LOG2_POINTS), lower, upper)
        for seed in range(REPLICATES)
    ]
    outputs = np.array([[simulate(x, y, **config) for x, y in design] for design in designs])

    for name, job in jobs.items():
        conditions = job["failure"].get("any", [job["failure"]])
        exceeded = [outputs[..., c["output"]] * c["scale"] > c["above"] for c in conditions]
        shares = np.any(exceeded, axis=0).mean(axis=1)
        print(f"\n[{name}]")
        print(f"probability = {shares.mean():.5f}")
        print(f"std_error = {shares.std(ddof=1) / np.sqrt(REPLICATES):.1e}")
        print(f'method = "{REPLICATES} scrambled Sobol sets of 2^{LOG2_POINTS} direct runs"')
        print('source = "the bundled model at level 1, by benchmarks/tsunami_reference.py"')


if __name__ == "__main__":
    main()
