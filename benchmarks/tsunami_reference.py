"""The tsunami jobs' probabilities from 2^14 direct runs of the model, for problems/known.json.

    python -m benchmarks.tsunami_reference

It takes about three minutes on one core, and uses nothing of the package that it is a check on.
"""

import json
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
        reference = {
            "name": name,
            "probability": round(shares.mean(), 5),
            "std_error": round(shares.std(ddof=1) / np.sqrt(REPLICATES), 5),
            "method": f"{REPLICATES} scrambled Sobol sets of 2^{LOG2_POINTS} direct runs",
        }
        print(json.dumps(reference))


if __name__ == "__main__":
    main()
