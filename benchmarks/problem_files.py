"""Problems with a known answer, and their JSON files. docs/benchmarks.md has the keys."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.formulas import model_of

FOLDER = Path(__file__).with_name("problems")


@dataclass(frozen=True)
class Problem:
    name: str
    model: Callable[[np.ndarray], Any]  # one point (d,) -> its outputs
    inputs: list[Any]
    truth: float
    settings: dict[str, Any] = field(default_factory=dict)  # tables of a job file
    formula: str = ""
    gradient: Callable[[np.ndarray], Any] | None = None
    # Each cheaper level's model, and the cost of a run.
    cheaper: tuple[tuple[Callable[[np.ndarray], Any], float], ...] = ()
    # The truth at each value of the curve in `settings`, and its true crossing.
    curve: tuple[float, ...] = ()
    crossing: float | None = None
    # For each period of the life in `settings`: the instant, annual and cumulative truths.
    life: Sequence[Sequence[float]] = ()
    checks: tuple[float, ...] = ()  # the truth of each
    # The distributions of what a stochastic `model` takes after its inputs, afresh in each run.
    noise: tuple[Any, ...] = ()
    least_cost: float | None = None  # of the design in `settings`, whose `truth` is then NaN
    statement: str = ""  # its entry in a file, if it is from one

    def with_settings(self, **tables: Any) -> "Problem":
        merged = {
            name: table if isinstance(table, list) else self.settings.get(name, {}) | table
            for name, table in tables.items()
        }
        return replace(self, settings=self.settings | merged)


def read(path: Path) -> dict[str, Problem]:
    """By name. They go in batches of 16, unless their own `settings` say otherwise."""
    problems = {}
    for entry in json.loads(path.read_text(encoding="utf-8"))["problems"]:
        name, formula = entry["name"], entry["formula"]
        settings = {"failure": entry["failure"]} if "failure" in entry else {}
        settings["sampling"] = {"batch": 16}
        gradient = model_of(entry["gradient"]) if "gradient" in entry else None
        inputs, truth = entry["inputs"], entry.get("probability", np.nan)
        cheaper = tuple(
            (model_of(each["formula"]), each["cost"]) for each in entry.get("cheaper", ())
        )
        problem = Problem(
            name, model_of(formula), inputs, truth, settings, formula, gradient, cheaper
        )
        answers = {"curve": tuple(entry.get("curve", ())), "crossing": entry.get("crossing")}
        answers |= {"life": entry.get("life", ()), "least_cost": entry.get("least_cost")}
        if noise := entry.get("noise"):
            model = model_of(formula, noises=len(noise))
            problem = replace(problem, model=model, noise=tuple(map(_law_of, noise)))
        problem = replace(problem, statement=json.dumps(entry), **answers)
        problems[name] = problem.with_settings(**entry.get("settings", {}))
    return problems


def _law_of(table: dict[str, Any]) -> Any:
    if table["distribution"] == "normal":
        return stats.norm(table["mean"], table["std"])
    variance = np.log1p((table["std"] / table["mean"]) ** 2)
    return stats.lognorm(variance**0.5, scale=table["mean"] * np.exp(-variance / 2))


KNOWN, HIDDEN, HARD, POCKETS, VECTORS, INPUTS, MANY = (
    read(FOLDER / f"{name}.json")
    for name in ("known", "hidden", "hard", "pockets", "vectors", "inputs", "many")
)
