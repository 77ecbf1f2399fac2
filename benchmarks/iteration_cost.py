"""The driver's time and memory for each iteration, on outputs that are hard on it.

python -m benchmarks.iteration_cost [CASE ...]

Each case is a campaign in batches of 16, in a process of its own, whose tolerance is never met.
"""

import argparse
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy.stats import norm

import pfgp_hpc

ELEMENTS, TERMS = 10_000, 12
_PLACES = np.linspace(0, 1, ELEMENTS)
_WAVES = np.sin(np.pi * np.outer(_PLACES, np.arange(1, TERMS + 1))) / np.sqrt(TERMS)


def field(x: np.ndarray) -> np.ndarray:
    """Wavy in every input, so that no basis is small. Nearly every element can fail."""
    height = _WAVES @ x
    return height + 0.3 * np.sin(2 * height + x[0])


def modes(x: np.ndarray) -> float:
    """The worst of three, each on a third of the inputs, with ripples that are never learnt."""
    return float((x + 0.05 * np.sin(3 * x)).reshape(3, -1).sum(axis=1).max())


def many(x: np.ndarray) -> float:
    """A few large inputs and a sum of small ones, with ripples in all that are never learnt."""
    return float(x[0] * (1 + 0.2 * x[1]) + np.abs(x[2]) + (x + 0.3 * np.sin(3 * x)).mean() * 30)


def conditions(x: np.ndarray) -> np.ndarray:
    """A thousand elements of the field, each of which is a condition of its own."""
    return field(x)[5::10]


# Each model, its inputs, its threshold, and the runs at which it starts and ends.
CASES = {
    "modes": (modes, 24, 9.0, 480, 752),
    "field": (field, TERMS, 2.8, 496, 576),
    "conditions": (conditions, TERMS, 2.8, 32, 192),
    "many": (many, 1000, 6.0, 2000, 2080),
}


def measure(case: str) -> str:
    """A row of the table. The first runs are spread widely, so that they show every mode."""
    model, inputs, above, first, last = CASES[case]
    settings = {"sampling": {"batch": 16, "initial": 16}, "stop": {"max_evaluations": last + 16}}
    options = {"output": ":" if model is field else 0, "above": above, "rel_tol": 0.01}
    if model is conditions:
        settings["failure"] = {"any": [{"output": k, "above": above} for k in range(1000)]}
        options = {"rel_tol": 0.01}
    campaign = pfgp_hpc.Campaign([norm()] * inputs, settings=settings, **options)
    points = campaign.ask()  # Loads the libraries.
    past = 2 * np.random.default_rng(0).standard_normal((first - len(points), inputs))
    points, seconds = np.vstack([points, past]), []
    for _ in range(first, last + 1, 16):
        outputs, began = np.array([model(point) for point in points]), time.perf_counter()
        campaign.tell(points, outputs)
        points = campaign.ask(16)
        seconds.append(time.perf_counter() - began)
        assert len(points) == 16
    peak, later = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, seconds[1:]
    return (
        f"| {case} | {inputs} | {outputs.size // 16} | {first} to {last} | "
        f"{seconds[0]:.1f} | {statistics.median(later):.1f} | {max(later):.1f} | {peak:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of: {' '.join(CASES)}")
    cases = parser.parse_args().cases or CASES
    seconds = "First iteration (s) | Later: median (s) | Later: longest (s)"
    print(f"| Case | Inputs | Outputs | Runs | {seconds} | Peak memory (MB) |")
    print("| --- " * 8 + "|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for row in pool.map(measure, cases):
            print(row, flush=True)


if __name__ == "__main__":
    main()
