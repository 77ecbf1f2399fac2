"""The named sets of problems that the runner offers."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import curve_problems, life_problems, unseen
from benchmarks.design_problems import design_problem
from benchmarks.narrow import narrow_problem
from benchmarks.problem_files import (
    FOLDER,
    HARD,
    HIDDEN,
    INPUTS,
    KNOWN,
    MANY,
    POCKETS,
    VECTORS,
    Problem,
    read,
)
from benchmarks.solver_like import solver_like_problem
from benchmarks.stochastic_problems import stochastic_problem

# By name, what makes each problem. Some take seconds to make.
Suite = dict[str, Callable[[], Problem]]

_STOCHASTIC = read(FOLDER / "stochastic.json")
_NOISY = "noisy_r_minus_s noisy_beam noisy_corner quake_collapse"
_ALL = _STOCHASTIC | KNOWN | HIDDEN | HARD | POCKETS | VECTORS | INPUTS | MANY
_KNOWN = [name for name in KNOWN if name != "tsunami-either-buoy"]
_SMOOTH = """
    multimodal four_branch ishigami hartmann four_branch_k6 oscillator rp53 truss_23bar gayton_hat
    rp28 four_branch_rare
"""
_FEW_SMOOTH = "multimodal four_branch four_branch_k6 oscillator truss_23bar four_branch_rare"
_FEW_HARD = "hidden_mode_12 snap_through pass_fail occasional_load overflow"
_FEW_POCKETS = "lock_in stall_pocket both_braces three_barriers mesh_noise"
_QUICK = """
    multimodal four_branch ishigami four-branch-system oscillator truss_23bar rp28 four_branch_rare
    second_mode_3 hidden_mode_12 rounded_factor occasional_load
"""
_SLOPED = """
    four_branch ishigami hartmann oscillator truss_23bar curved_modes hidden_mode_24
    lognormal_sum_40
"""
# Those that take about 100 simulations or more to 10%, and then some that take fewer.
_DEAR = """
    hartmann modified_rastrigin rp54 damped_oscillator ten_members hidden_mode_12 hidden_mode_24
    curved_modes snap_through occasional_load pass_fail pole first_passage
"""
_CHEAP = "four_branch_k6 truss_23bar second_mode_3 rounded_factor"
_ROUGH = "occasional_load pass_fail snap_through hidden_mode_12"
_SHORT = {"stop": {"max_evaluations": 208}}
_PAPERS_METHOD = {"sampling": {"rule": "error-density"}, "interval": {"method": "markov"}}
# The paper's first batch, later batches and simulations in all.
_PAPERS_BUDGETS = {
    "sine": (4, 4, 20),
    "multimodal": (64, 16, 128),
    "four_branch": (64, 12, 112),
    "ishigami": (128, 16, 256),
    "hartmann": (512, 64, 1536),
}


def _suite(names: Iterable[str], **tables: dict[str, object]) -> Suite:
    return {name: partial(_ALL[name].with_settings, **tables) for name in names}


def _unchanged(path: Path) -> Suite:
    return {name: problem.with_settings for name, problem in read(path).items()}


def _with_and_without_levels(path: Path) -> Suite:
    problems = read(path)
    alone = {
        f"{name}_alone": replace(problem, name=f"{name}, alone", cheaper=()).with_settings
        for name, problem in problems.items()
    }
    return dict(sorted((_unchanged(path) | alone).items()))


def _papers_budget(name: str) -> Problem:
    initial, batch, budget = _PAPERS_BUDGETS[name]
    problem = KNOWN[name].with_settings(**_PAPERS_METHOD)
    return problem.with_settings(
        sampling={"initial": initial, "batch": batch},
        stop={"confidence": 0.9, "abs_tol": 0, "max_evaluations": budget},
    )


def _with_gradient(name: str) -> Problem:
    """Central differences stand in for an adjoint."""
    problem = _ALL[name]

    def gradient(x: np.ndarray) -> np.ndarray:
        steps = 1e-6 * np.where(x == 0, 1, np.abs(x))
        rises = [problem.model(x + step) - problem.model(x - step) for step in np.diag(steps)]
        return np.array(rises) / (2 * steps)

    return replace(problem, name=f"{name}, with its gradient", gradient=gradient)


def _with_target(name: str, factor: float | None) -> Problem:
    """At `factor` times the truth, if any, and otherwise to 10% in batches of 16."""
    problem = _ALL[name].with_settings(sampling={"batch": 16})
    settings = {table: keys for table, keys in problem.settings.items() if table != "stop"}
    if factor is None:
        return replace(problem, settings=settings)
    stop = {"target": min(factor * problem.truth, 0.9)}
    label = f"{name}, target at {factor:.3g} times the truth"
    return replace(problem, name=label, settings=settings | {"stop": stop})


def _verdicts(names: str, *factors: float | None) -> Suite:
    return {
        f"{name}_{factor:.3g}" if factor else name: partial(_with_target, name, factor)
        for name in names.split()
        for factor in factors
    }


def _curves() -> Suite:
    """Each with its crossing, without it, and with each point alone."""
    found: Suite = {}
    for name, family in curve_problems.FAMILIES.items():
        found[name] = partial(family.curve, name)
        found[f"{name}_points"] = partial(family.points, name)
        for each in curve_problems.PROBABILITIES:
            found[f"{name}_{each:g}"] = partial(family.point, name, each)
    return found


def _with_histories(lives: Suite) -> Suite:
    def history(name: str) -> Problem:
        return life_problems.as_a_history(lives[name]())

    return lives | {f"{name}_history": partial(history, name) for name in lives}


SUITES: dict[str, Suite] = {
    "quick": _suite(_QUICK.split(), **_SHORT),
    "known": _suite(_KNOWN),
    "hard": _suite([*HARD, "damped_oscillator"], sampling={"batch": 16}),
    "hidden": _suite(HIDDEN),
    "pockets": _suite(POCKETS),
    "vectors": _suite(VECTORS),
    "inputs": _suite(INPUTS),
    "many": _suite(MANY),
    "more-evidence": _unchanged(FOLDER / "more-evidence.json"),
    "evidence": _unchanged(FOLDER / "evidence.json"),
    "levels": _with_and_without_levels(FOLDER / "levels.json"),
    "more-levels": _with_and_without_levels(FOLDER / "more-levels.json"),
    "gradients": _suite(_SLOPED.split())
    | {f"{name}_gradient": partial(_with_gradient, name) for name in _SLOPED.split()},
    "some-smooth": _suite(_SMOOTH.split()),
    # The quicker and more telling of each kind, for measuring what a mechanism buys.
    "few-smooth": _suite(_FEW_SMOOTH.split()),
    "few-hard": _suite([*HIDDEN, *_FEW_HARD.split()], **_SHORT),
    "few-pockets": _suite(_FEW_POCKETS.split(), **_SHORT),
    "verdicts": _verdicts(_DEAR, None, 10, 0.1) | _verdicts(_CHEAP, 10, 0.1),
    "near-verdicts": _verdicts(f"{_CHEAP} {_ROUGH}", 1 / 0.8, 1 / 1.2),
    "curves": _curves(),
    "lives": _with_histories(_unchanged(FOLDER / "life.json")),
    "more-lives": _with_histories(
        {name: partial(each.problem, name) for name, each in life_problems.AGEING.items()}
    ),
    "checks": {
        "_".join(names): partial(life_problems.girder_checks, *names)
        for names in (["bending"], ["shear"], ["bending", "shear"])
    },
    "designs": _unchanged(FOLDER / "designs.json"),
    "more-designs": {str(k): partial(design_problem, 0, str(k)) for k in range(20)},
    "unseen-designs": {str(k): partial(design_problem, 1, str(k)) for k in range(24)},
    "stochastic": _suite(_NOISY.split()),
    "stochastic-verdicts": _verdicts(_NOISY, 5, 0.2),
    "stochastic-curve": _suite(["quake_fragility"]),
    "noisy": {str(k): partial(stochastic_problem, str(k)) for k in range(90)},
    "unseen-noisy": {str(k): partial(stochastic_problem, str(k)) for k in range(90, 150)},
    "unseen-many": _unchanged(FOLDER / "unseen-many.json"),
    "unseen-levels": _with_and_without_levels(FOLDER / "unseen-levels.json"),
    "unseen-rare": {name: partial(unseen.rare_problem, name) for name in unseen.RARE},
    "random": {str(number): partial(unseen.random_problem, str(number)) for number in range(50)},
    "solver-like": {str(number): partial(solver_like_problem, str(number)) for number in range(40)},
    "narrow": {str(number): partial(narrow_problem, 0, str(number)) for number in range(30)},
    "unseen-narrow": {str(number): partial(narrow_problem, 1, str(number)) for number in range(60)},
    "papers-method": _suite(_KNOWN, **_PAPERS_METHOD, stop={"max_evaluations": 400}),
    "papers-budgets": {name: partial(_papers_budget, name) for name in _PAPERS_BUDGETS},
}


def suite(name: str) -> Suite:
    """One of `SUITES`, or else the problems of the JSON file with that path."""
    return SUITES[name] if name in SUITES else _unchanged(Path(name))
