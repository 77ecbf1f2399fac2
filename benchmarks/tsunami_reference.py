"""The tsunami jobs' probabilities from direct runs of the model, for the files of problems.

    python -m benchmarks.tsunami_reference [LEVEL]

Level 1, the default, takes about three minutes on one core, and level 2 about 50. It uses
nothing of the package that it is a check on.
"""

import json
import sys
import tomllib
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from models.tsunami.simulation import simulate

JOBS = Path(__file__).parents[1] / "jobs"
REPLICATES, LOG2_POINTS = 8, 11
JOBS_BY_LEVEL = {
    "1": ("tsunami", "tsunami-either-buoy", "tsunami-hazard"),
    "2": ("tsunami-levels",),
}


def main(level: str = "1") -> None:
    names = JOBS_BY_LEVEL[level]
    jobs = {
        name: tomllib.loads((JOBS / f"{name}.toml").read_text(encoding="utf-8")) for name in names
    }
    lower, upper = ([row[end] for row in jobs[names[0]]["inputs"]] for end in ("lower", "upper"))
    config = jobs[names[0]]["model"]["config"]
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
        if curve := job.get("curve"):
            heights = outputs[..., conditions[0]["output"]] * conditions[0]["scale"]
            reference["curve"] = [round((heights > each).mean(), 5) for each in curve["values"]]
            reference["crossing"] = round(np.quantile(heights, 1 - curve["probability"]), 3)
        print(json.dumps(reference))


if __name__ == "__main__":
    main(*sys.argv[1:])
