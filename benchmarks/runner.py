"""How often the interval holds the truth, from how many simulations, and in how much time.

python -m benchmarks.runner quick --seeds 3

Each finished campaign is kept in the results file, under a digest of the package's code, the
problem and the seed. The same command therefore goes on where it was stopped.
"""

import argparse
import ast
import hashlib
import json
import sys
from concurrent.futures import as_completed
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pfgp_hpc
from benchmarks import safeguards, trials
from benchmarks.problem_files import Problem
from benchmarks.suites import SUITES, suite
from benchmarks.trials import Trial

HERE = Path(__file__).parent


class Task(NamedTuple):
    suite: str
    name: str
    seed: int
    without: str  # safeguards, with commas between them


@cache
def code_digest() -> str:
    """Of all that decides a campaign's course. Comments and layout make no difference."""
    package = Path(pfgp_hpc.__file__).parent
    folders = ("numerics", "surrogates", "reliability", "learning", "problem", "job")
    folders += ("core", "optimisation")
    files = [package / "tuning.py", package / "campaign/planner.py"]
    files.append(package / "store/costs.py")
    files += sorted(file for folder in folders for file in (package / folder).rglob("*.py"))
    own = "safeguards", "trials", "unseen", "solver_like", "solvers", "formulas", "curve_problems"
    own += "narrow", "campaigns", "life_problems", "stochastic_problems", "design_problems"
    files += [HERE / f"{name}.py" for name in own]
    trees = (ast.dump(ast.parse(file.read_bytes())) for file in files)
    return hashlib.sha256("".join(trees).encode()).hexdigest()


@cache
def problem_of(suite_name: str, name: str) -> Problem:
    return suite(suite_name)[name]()


def key(task: Task) -> str:
    """Suites that share a problem and its settings share its results."""
    problem = problem_of(task.suite, task.name)
    facts = [problem.name, problem.statement, problem.truth, problem.settings]
    text = json.dumps([code_digest(), *facts, task.seed, task.without], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def perform(task: Task) -> Trial:
    with safeguards.without(filter(None, task.without.split(","))):
        return trials.run(problem_of(task.suite, task.name), task.seed)


def results_of(tasks: list[Task], path: Path, processes: int | None) -> dict[Task, Trial]:
    """Run those that `path` does not hold yet. One that raises an error is told and left out."""
    path.touch()
    stored = {}
    for line in path.read_text(encoding="utf-8").splitlines():
        with suppress(ValueError, TypeError):  # A kill may have cut a line short.
            name, trial = json.loads(line)
            stored[name] = Trial(**trial)
    missing = {key(task): task for task in tasks if key(task) not in stored}
    print(f"{len(missing)} of {len(tasks)} campaigns to run.", file=sys.stderr)
    pool = trials.processes(processes)
    try:
        futures = {pool.submit(perform, task): name for name, task in missing.items()}
        for future in as_completed(futures):
            name = futures[future]
            if error := future.exception():
                task = missing[name]
                print(f"{task.name}, seed {task.seed}: {error!r}", file=sys.stderr)
                continue
            stored[name] = future.result()
            with path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps([name, asdict(stored[name])]))
    finally:
        pool.shutdown(cancel_futures=True)
    return {task: stored[key(task)] for task in tasks if key(task) in stored}


def rows_of(results: dict[Task, Trial], by_safeguard: bool) -> dict[str, list[Trial]]:
    rows: dict[str, list[Trial]] = {}
    for task, trial in results.items():
        rows.setdefault((task.without or "none") if by_safeguard else trial.label, []).append(trial)
    return rows if by_safeguard else rows | {"All": list(results.values())}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "suites", nargs="+", help=f"JSON files of problems, or of: {' '.join(SUITES)}"
    )
    parser.add_argument("--seeds", type=int, default=10, help="how many; 10 by default")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    parser.add_argument(
        "--without",
        nargs="*",
        metavar="SAFEGUARD",
        help=f"switch off each of these, by default: {' '.join(safeguards.SAFEGUARDS)}",
    )
    parser.add_argument("--processes", type=int, help="one for each core by default")
    parser.add_argument("--results", type=Path, default=HERE / "results.jsonl")
    given = parser.parse_args()
    variants = [""] if given.without is None else ["", *(given.without or safeguards.SAFEGUARDS)]
    if unknown := set(",".join(variants).split(",")) - {"", *safeguards.SAFEGUARDS}:
        parser.error(f"there is no safeguard {unknown.pop()}")
    try:
        problems = [(each, name) for each in given.suites for name in suite(each)]
    except (OSError, ValueError, KeyError, SyntaxError) as error:
        parser.error(f"that is neither a suite nor a file of problems: {error!r}")
    if unknown := set(given.only or ()) - {name for _, name in problems}:
        parser.error(f"there is no problem {unknown.pop()} in {' or '.join(given.suites)}")
    # Seed by seed, so that a run that is cut short has all of the first few.
    tasks = [
        Task(each, name, seed, without)
        for seed in range(given.first_seed, given.first_seed + given.seeds)
        for without in variants
        for each, name in problems
        if name in (given.only or [name])
    ]
    results = results_of(tasks, given.results, given.processes)
    for each in given.suites:
        if own := {task: trial for task, trial in results.items() if task.suite == each}:
            first = "Switched off" if len(variants) > 1 else "Problem"
            print(f"\n{each}\n\n{trials.table(first, rows_of(own, len(variants) > 1))}")
    if lost := len(tasks) - len(results):
        sys.exit(f"{lost} campaigns ended in an error, and are in no table.")


if __name__ == "__main__":
    main()
