"""The driver's time beside another version's, on the same problems and seeds.

python -m benchmarks.beside CHECKOUT some-smooth [--seeds 3] [--only PROBLEM ...]

Each version has a process and a core of its own. They run each campaign at the same time, so that
a machine whose speed drifts treats them alike.
"""

import argparse
import os
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path


def _use(checkout: Path) -> None:
    """Load that checkout's package, and no benchmark of its. Imports are not to be timed."""
    sys.path.insert(0, str(checkout))
    import qmcpy  # noqa: F401

    import pfgp_hpc.surrogates.selection

    assert Path(pfgp_hpc.__file__).is_relative_to(checkout)
    sys.path.pop(0)


def _run(suite_name: str, name: str, seed: int) -> tuple[float, int, bool]:
    from benchmarks.campaigns import campaign
    from benchmarks.suites import suite

    problem = suite(suite_name)[name]()
    result = campaign(problem, seed)
    return result.seconds.driver, result.evaluations, result.lower <= problem.truth <= result.upper


def main() -> None:
    from benchmarks.suites import suite

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("suite")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    ours, theirs = (
        ProcessPoolExecutor(1, get_context("spawn"), _use, (each.resolve(),))
        for each in (Path(__file__).parents[1], given.checkout)
    )
    header = ["Problem", "Seconds", "Theirs", "Times as fast", "Simulations", "Theirs", "Held"]
    print(f"| {' | '.join(header)} |\n" + "| --- " * len(header) + "|")
    totals = [0.0, 0.0]
    with ours, theirs:
        for name in given.only or suite(given.suite):
            pairs = []
            for seed in range(given.first_seed, given.first_seed + given.seeds):
                futures = [pool.submit(_run, given.suite, name, seed) for pool in (ours, theirs)]
                pairs.append([each.result() for each in futures])
            sides = [list(zip(*side, strict=True)) for side in zip(*pairs, strict=True)]
            own, other = (statistics.mean(seconds) for seconds, _, _ in sides)
            totals = [totals[0] + own, totals[1] + other]
            cells = [f"{own:.1f}", f"{other:.1f}", f"{other / own:.1f}"]
            cells += [f"{statistics.median(runs):g}" for _, runs, _ in sides]
            cells.append(" and ".join(f"{sum(held)}/{len(held)}" for _, _, held in sides))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"| All | {totals[0]:.1f} | {totals[1]:.1f} | {totals[1] / totals[0]:.1f} | | | |")


if __name__ == "__main__":
    main()
