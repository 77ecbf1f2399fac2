"""Run whole campaigns on problems whose answer is known, several at a time."""

import os
import statistics
import tomllib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import pfgp_hpc
from models.benchmarks.functions import FUNCTIONS, branches
from models.tsunami.simulation import simulate

ROOT = Path(__file__).parent.parent
REFERENCES = tomllib.loads((ROOT / "benchmarks/references.toml").read_text())


@dataclass(frozen=True)
class Problem:
    name: str
    model: Callable[[np.ndarray], Any]  # one point (d,) -> its outputs
    inputs: list[Any]
    truth: float
    settings: dict[str, Any] = field(default_factory=dict)  # tables of a job file

    def with_settings(self, **tables: dict[str, Any]) -> "Problem":
        merged = {name: self.settings.get(name, {}) | table for name, table in tables.items()}
        return replace(self, settings=self.settings | merged)


@dataclass(frozen=True)
class Trial:
    simulations: int
    held: bool
    met: bool
    error: float  # of the estimate, relative to the truth
    reach: float  # from the estimate to the further end, relative to the truth


def bundled(name: str) -> Problem:
    """The problem of jobs/NAME.toml, in batches of 8 unless the job says otherwise."""
    settings = tomllib.loads((ROOT / "jobs" / f"{name}.toml").read_text())
    del settings["model"]

    def model(x: np.ndarray) -> Any:
        if name.startswith("tsunami"):
            return simulate(*x, level=1)
        return (branches if name == "four-branch-system" else FUNCTIONS[name])(x[None])[0]

    settings["sampling"] = {"batch": 8} | settings.get("sampling", {})
    return Problem(name, model, settings.pop("inputs"), REFERENCES[name]["probability"], settings)


def run(problem: Problem, seed: int, workers: int = 1) -> Trial:
    settings = problem.with_settings(sampling={"seed": seed}).settings
    result = pfgp_hpc.estimate(problem.model, problem.inputs, workers=workers, settings=settings)
    return Trial(
        simulations=result.evaluations,
        held=result.lower <= problem.truth <= result.upper,
        met=result.stop_reason == "tolerance",
        error=result.estimate / problem.truth - 1,
        reach=max(result.upper - result.estimate, result.estimate - result.lower) / problem.truth,
    )


def in_processes(
    function: Callable[..., Trial], tasks: Iterable[tuple[Any, ...]], processes: int | None
) -> Iterator[Trial]:
    """`function(*task)` for each task, in order, with one thread each."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(processes, mp_context=get_context("spawn")) as pool:
        yield from pool.map(function, *zip(*tasks, strict=True))


HEADER = (
    "| Problem | Held the truth | Met the tolerance | Simulations: median (range) "
    "| Median error | Largest error | Median reach |\n" + "| --- " * 7 + "|"
)


def row(label: str, trials: list[Trial]) -> str:
    counts, errors = [t.simulations for t in trials], [abs(t.error) for t in trials]
    return (
        f"| {label} | {sum(t.held for t in trials)}/{len(trials)} "
        f"| {sum(t.met for t in trials)}/{len(trials)} "
        f"| {statistics.median(counts):g} ({min(counts)}-{max(counts)}) "
        f"| {statistics.median(errors):.1%} | {max(errors):.1%} "
        f"| {statistics.median(t.half_width for t in trials):.1%} |"
    )
