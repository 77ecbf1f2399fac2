"""How many more simulations a finished campaign takes once observations are added to its job.

python -m benchmarks.added_observations --seeds 3
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.campaigns import campaign
from benchmarks.suites import suite


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="how many; 10 by default")
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    print("| Problem | Seed | Before | Added | Afresh | Held the truth |\n" + "| --- " * 6 + "|")
    for name, make in suite("evidence").items():
        problem = make()
        if "observations" not in problem.settings:
            continue
        prior = replace(problem, settings=problem.settings | {"observations": []})
        for seed in range(given.first_seed, given.first_seed + given.seeds):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "campaign.h5"
                before = campaign(prior, seed, path=path).evaluations
                after = campaign(problem, seed, path=path)
            afresh = campaign(problem, seed).evaluations
            held = after.lower <= problem.truth <= after.upper
            cells = name, seed, before, after.evaluations - before, afresh, "yes" if held else "no"
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
