"""Short seeded campaigns that cover every feature, to show that a change of code moves no answer.

python -m benchmarks.recorded before.json [--only NAME ...]

The first call writes the file, and later calls compare with it, digit for digit. Processors round
differently, so record and compare on one machine.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pfgp_hpc
from benchmarks import trials
from benchmarks.problem_files import Problem
from benchmarks.suites import SUITES


def _case(suite: str, name: str, budget: int, **tables: dict[str, Any]) -> Problem:
    problem = SUITES[suite][name]().with_settings(stop={"max_evaluations": budget})
    return problem.with_settings(**tables)


def _crashing(suite: str, name: str, budget: int, **tables: dict[str, Any]) -> Problem:
    whole = _case(suite, name, budget, **tables)
    return replace(whole, model=lambda x: np.nan if x[0] > 1.5 else whole.model(x))


def _on_off(**tables: dict[str, Any]) -> Problem:
    unit = {"distribution": "discrete", "values": [0, 1], "probabilities": [0.8, 0.2]}
    problem = Problem("on_off", np.sum, [unit] * 5, 0.0, {"failure": {"above": 2.5}})
    return problem.with_settings(**tables)


_COUNTING = {"method": "monte-carlo"}
CASES: dict[str, Callable[[], Problem]] = {
    "smooth": partial(_case, "known", "rp53", 64),
    "rare": partial(_case, "known", "rp28", 64),
    "kinks": partial(_case, "known", "four_branch_k6", 64),
    "system": partial(_case, "known", "four-branch-system", 48),
    "markov": partial(_case, "papers-method", "multimodal", 48),
    "u": partial(_case, "known", "rp53", 48, sampling={"rule": "u"}),
    "fixed_nodes": partial(_case, "known", "rp28", 64, interval={"nodes": 1024}),
    "noise": partial(_case, "known", "rp53", 48, surrogate={"noise": "learn"}),
    "hidden_mode": partial(_case, "hidden", "second_mode_3", 80),
    "rounded": partial(_case, "hard", "rounded_factor", 64),
    "plateau": partial(_case, "hard", "overflow", 48),
    "pass_fail": partial(_case, "hard", "pass_fail", 48),
    "sampled": partial(_case, "known", "damped_oscillator", 192, surrogate={"refit": "never"}),
    "crashes": partial(_crashing, "known", "four_branch_k6", 48),
    "crashes_fail": partial(_crashing, "known", "rp53", 48, model={"on_error": "failure"}),
    "no_failure": partial(_case, "known", "rp53", 48, failure={"below": -1e3}),
    "bound": partial(_case, "known", "rp53", 128, failure={"below": -1e3}, stop={"target": 1e-4}),
    "meets": partial(_case, "verdicts", "truss_23bar_10", 64),
    "exceeds": partial(_case, "verdicts", "four_branch_k6_0.1", 64),
    "tested": partial(_case, "verdicts", "pass_fail_0.1", 64),
    "vector": partial(_case, "vectors", "moving_load", 48),
    "discrete": partial(_case, "inputs", "occasional_load_discrete", 48),
    "many_inputs": partial(_case, "inputs", "lognormal_sum_100", 128),
    "gradient": partial(_case, "gradients", "oscillator_gradient", 48),
    "levels": partial(_case, "levels", "multimodal_levels", 32),
    "useless_level": partial(_case, "levels", "noise_level", 48),
    "level_verdict": partial(_case, "levels", "multimodal_levels", 32, stop={"target": 0.6}),
    "hazard": partial(_case, "curves", "hazard_sum", 40),
    "fragility": partial(_case, "curves", "fragility_beam", 96),
    "conditional": partial(_case, "curves", "fragility_given_load", 40),
    "level_curve": partial(
        _case, "levels", "multimodal_levels", 24, curve={"over": "threshold", "values": [0.5, 1]}
    ),
    "monte_carlo": partial(_case, "known", "multimodal", 2000, sampling=_COUNTING),
    "qmc": partial(_case, "known", "multimodal", 2000, sampling={"method": "qmc"}),
    "counted_hazard": partial(_case, "curves", "hazard_sum", 1500, sampling=_COUNTING),
    "counted_fragility": partial(_case, "curves", "fragility_beam", 1500, sampling=_COUNTING),
    "enumerated": _on_off,
    "enumerated_curve": partial(_on_off, curve={"over": "threshold", "values": [1.5, 3.5]}),
}
# These go through ask and tell, with some runs always pending.
OVERLAPPED = "kinks", "tested", "sampled", "conditional"


def _at_once(problem: Problem) -> pfgp_hpc.Result:
    if problem.cheaper:
        levels = [{"function": model, "cost": cost} for model, cost in problem.cheaper]
        problem = problem.with_settings(model={"cheaper": levels})
    return pfgp_hpc.estimate(
        problem.model, problem.inputs, gradient=problem.gradient, settings=problem.settings
    )


def _overlapped(problem: Problem) -> pfgp_hpc.Result:
    campaign = pfgp_hpc.Campaign(problem.inputs, settings=problem.settings)
    size = max(problem.settings["sampling"]["batch"], 8)
    waiting = list(campaign.ask())
    while waiting:
        # The oldest run is overtaken, as a slow one would be.
        told = waiting[1:] or waiting
        waiting = waiting[:1] if waiting[1:] else []
        campaign.tell(told, [problem.model(each) for each in told])
        waiting = [*campaign.ask(size), *waiting]
    return campaign.result()


def course(name: str) -> dict[str, Any]:
    case, _, is_overlapped = name.partition(", ")
    result = (_overlapped if is_overlapped else _at_once)(CASES[case]())
    tables = [result.inputs, *(inputs for inputs, _ in result.cheaper_runs.values())]
    found = {
        "points": [hashlib.sha256(repr(each.tolist()).encode()).hexdigest() for each in tables],
        "history": result.history.tolist(),
        **{key: repr(getattr(result, key)) for key in ("curve", "crossing", "conditions")},
        **{key: getattr(result, key) for key in ("stop_reason", "verdict", "interval_kind")},
        "detectable": result.detectable,
        "warnings": result.warnings,
    }
    return json.loads(json.dumps(found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--processes", type=int)
    given = parser.parse_args()
    names = given.only or [*CASES, *(f"{name}, overlapped" for name in OVERLAPPED)]
    recorded = json.loads(given.file.read_bytes()) if given.file.exists() else {}
    moved = []
    with trials.processes(given.processes) as pool:
        for name, found in zip(names, pool.map(course, names), strict=True):
            before = recorded.setdefault(name, found)
            given.file.write_text(json.dumps(recorded), encoding="utf-8")
            if changed := [key for key in found if found[key] != before[key]]:
                moved.append(name)
            runs = found["history"][-1][0]
            print(f"{name}: {runs} runs, {found['stop_reason']}", *changed, sep="; ", flush=True)
    if moved:
        sys.exit(f"{len(moved)} of {len(names)} have changed: {'; '.join(moved)}")


if __name__ == "__main__":
    main()
