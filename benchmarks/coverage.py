"""How often the interval holds the truth, and from how many simulations.

python -m benchmarks.coverage SUITE [--seeds 10] [--processes N] [--only NAME ...]
"""

import argparse
from collections.abc import Callable
from itertools import islice

from benchmarks import unseen
from benchmarks.trials import HEADER, Problem, Trial, bundled, in_processes, row, run

ORDINARY = (
    *("sine", "multimodal", "four_branch", "ishigami", "tsunami", "hartmann", "four_branch_k6"),
    *("four-branch-system", "oscillator", "rp8", "rp53", "truss_23bar"),
)
HARD = ("modified_rastrigin", "rp54", "damped_oscillator")
RARE = ("gayton_hat", "rp28", "rp107", "four_branch_rare")
# The paper's first batch, later batches and simulations in all.
BUDGETS = {
    "sine": (4, 4, 20),
    "multimodal": (64, 16, 128),
    "four_branch": (64, 12, 112),
    "ishigami": (128, 16, 256),
    "hartmann": (512, 64, 1536),
}


def default(name: str) -> Problem:
    problem = bundled(name)
    return problem.with_settings(sampling={"batch": 32}) if name in HARD else problem


def papers_method(name: str) -> Problem:
    """The paper's rule and interval on our surrogate, given up after 400 simulations."""
    return default(name).with_settings(
        sampling={"rule": "error-density"},
        interval={"method": "markov"},
        stop={"max_evaluations": 400},
    )


def papers_budget(name: str) -> Problem:
    initial, batch, budget = BUDGETS[name]
    return papers_method(name).with_settings(
        sampling={"initial": initial, "batch": batch},
        stop={"confidence": 0.9, "abs_tol": 0, "max_evaluations": budget},
    )


SUITES: dict[str, tuple[Callable[[str], Problem], tuple[str, ...]]] = {
    "default": (default, ORDINARY + HARD),
    "rare": (default, RARE),
    "papers-method": (papers_method, ORDINARY + HARD + RARE),
    "papers-budgets": (papers_budget, tuple(BUDGETS)),
    "unseen-rare": (unseen.rare_problem, tuple(unseen.RARE)),
    "random": (unseen.random_problem, tuple(map(str, range(50)))),
}


def trial(suite: str, name: str, seed: int) -> Trial:
    return run(SUITES[suite][0](name), seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--seeds", type=int, default=10, help="run the seeds from 0 to below this")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    given = parser.parse_args()
    make, names = SUITES[given.suite]
    names = given.only or names
    tasks = [(given.suite, name, seed) for name in names for seed in range(given.seeds)]
    results, everything = in_processes(trial, tasks, given.processes), []
    print(HEADER)
    for name in names:
        everything += (trials := list(islice(results, given.seeds)))
        print(row(make(name).name, trials), flush=True)
    print(row("All", everything))


if __name__ == "__main__":
    main()
