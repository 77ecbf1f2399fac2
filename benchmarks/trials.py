"""One whole campaign on a problem whose answer is known, and tables of many."""

import os
import statistics
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any

import numpy as np

from benchmarks.campaigns import campaign
from benchmarks.design_problems import true_probabilities
from benchmarks.problem_files import Problem
from pfgp_hpc import Result
from pfgp_hpc.assessment import Interval
from pfgp_hpc.cautions import NO_STOP


@dataclass(frozen=True)
class Trial:
    label: str
    simulations: int
    held: bool
    met: bool
    warned: bool
    sampled: bool  # whether the interval is a confidence interval
    error: float  # of the estimate, relative to the truth
    half_width: float  # relative to the truth
    iterations: int
    iterations_held: int
    driver_seconds: float
    cost: float  # in full runs
    verdict: str = ""  # "right", "wrong" or "undecided", if there is a target
    points: int = 0  # of a curve, or the intervals of a life
    points_held: int = 0
    widest: float = 0.0  # of a life's half-widths, relative to a truth that is not negligible
    crossing_held: bool | None = None
    stopped_against: bool = False  # whether it met the tolerance or target while a check failed
    beyond_promise: bool = False  # whether it missed by more than `detectable_anywhere`
    # Of a design: whether it meets every target; its cost and the bound, over the least cost.
    is_safe: bool | None = None
    costs: tuple[float, float] | None = None
    slowest_step: float = 0.0


def run(problem: Problem, seed: int, workers: int = 1) -> Trial:
    result, truth = campaign(problem, seed, workers), problem.truth
    is_safe = costs = None
    if design := result.design:
        truths = true_probabilities(problem, design.values)
        is_safe = result.verdict == "meets" and all(true <= target for target, true in truths)
        worst = [each.estimate for each in result.checks or [result]].index(result.estimate)
        truth = truths[worst][1] or 1e-300
        if least := problem.least_cost:
            costs = design.cost / least, (design.least_cost or np.inf) / least
    history, crossing = result.history, result.crossing
    points: list[tuple[Any, float]] = [*zip(result.curve, problem.curve, strict=True)]
    for period, truths in zip(result.life if problem.life else (), problem.life, strict=True):
        points += zip((period.instant, period.annual, period.cumulative), truths, strict=True)
    widths = [each.half_width / true for each, true in points if problem.life and true > 1e-5]
    is_met = result.stop_reason in ("tolerance", "target")
    failed_checks = [each for each in result.warnings if NO_STOP in each]
    return Trial(
        label=problem.name,
        simulations=result.evaluations,
        held=bool(result.lower <= truth <= result.upper),
        met=is_met,
        warned=bool(result.warnings),
        sampled=result.interval_kind == "confidence",
        error=result.estimate / truth - 1,
        half_width=Interval(result.estimate, result.lower, result.upper).half_width / truth,
        iterations=len(history),
        iterations_held=int(((history["lower"] <= truth) & (truth <= history["upper"])).sum()),
        driver_seconds=result.seconds.driver,
        cost=result.cost,
        stopped_against=is_met and bool(failed_checks),
        beyond_promise=truth - result.upper > (result.detectable_anywhere or 1),
        verdict="" if design else _verdict(problem, result),
        is_safe=is_safe,
        costs=costs,
        slowest_step=max(row.seconds for row in result._record.history),
        points=len(points),
        widest=max(widths, default=0.0),
        points_held=sum(bool(each.lower <= true <= each.upper) for each, true in points),
        crossing_held=None
        if problem.crossing is None
        else bool(crossing and crossing.lower <= problem.crossing <= crossing.upper),
    )


def _verdict(problem: Problem, result: Result) -> str:
    found = [(result.verdict, problem.truth, problem.settings.get("stop", {}).get("target"))]
    if problem.checks:
        pairs = zip(result.checks, problem.checks, strict=True)
        found = [(each.verdict, truth, each.target) for each, truth in pairs]
    words = {
        "undecided"
        if not verdict
        else "right"
        if (verdict == "meets") == (truth <= target)
        else "wrong"
        for verdict, truth, target in found
        if target
    }
    return next((word for word in ("wrong", "undecided", "right") if word in words), "")


def processes(count: int | None) -> ProcessPoolExecutor:
    """One for each core unless `count` says otherwise, with one thread each."""
    os.environ["OMP_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(count, mp_context=get_context("spawn"))


def columns(trials: list[Trial]) -> dict[str, str]:
    if trials[0].is_safe is not None:
        return _of_designs(trials)
    counts, errors = [t.simulations for t in trials], [abs(t.error) for t in trials]
    on_the_way = sum(t.iterations_held for t in trials) / sum(t.iterations for t in trials)
    return {
        "Held the truth": f"{sum(t.held for t in trials)}/{len(trials)}",
        "Met the tolerance": f"{sum(t.met for t in trials)}/{len(trials)}",
        "Met it and missed": f"{sum(t.met and not t.held for t in trials)}",
        "Met it against a check": f"{sum(t.stopped_against for t in trials)}",
        "Missed beyond the promise": f"{sum(t.beyond_promise for t in trials)}",
        "Unmet, no warning": f"{sum(not (t.met or t.warned) for t in trials)}",
        "By sampling": f"{sum(t.sampled for t in trials)}",
        "Held on the way": f"{on_the_way:.1%}",
        "Simulations: median (range)": _simulations(trials),
        "Mean": f"{statistics.mean(counts):.0f}",
        "Median cost": f"{statistics.median(t.cost for t in trials):.1f}",
        "Median error": f"{statistics.median(errors):.1%}",
        "Largest error": f"{max(errors):.1%}",
        "Median half-width": f"{statistics.median(t.half_width for t in trials):.1%}",
        "Driver (s)": f"{statistics.median(t.driver_seconds for t in trials):.1f}",
    } | _answers(trials)


def _simulations(trials: list[Trial]) -> str:
    counts = [t.simulations for t in trials]
    return f"{statistics.median(counts):g} ({min(counts)}-{max(counts)})"


def _of_designs(trials: list[Trial]) -> dict[str, str]:
    found = {"Truly meets": f"{sum(bool(t.is_safe) for t in trials)}/{len(trials)}"}
    if costs := [t.costs for t in trials if t.costs]:
        found["Within 2% of the least cost"] = (
            f"{sum(cost <= 1.02 for cost, _ in costs)}/{len(costs)}"
        )
        found["Bound held"] = f"{sum(bound <= 1 for _, bound in costs)}/{len(costs)}"
        found["Dearest"] = f"{max(cost for cost, _ in costs) - 1:+.2%}"
    return found | {
        "Finished": f"{sum(t.met for t in trials)}/{len(trials)}",
        "Simulations: median (range)": _simulations(trials),
        "Driver (s)": f"{statistics.median(t.driver_seconds for t in trials):.1f}",
        "Slowest step (s)": f"{max(t.slowest_step for t in trials):.1f}",
    }


def _answers(trials: list[Trial]) -> dict[str, str]:
    """Columns on verdicts and curves, if there are any."""
    verdicts, found = [t.verdict for t in trials if t.verdict], {}
    if verdicts:
        found = {
            word.title(): str(verdicts.count(word)) for word in ("right", "undecided", "wrong")
        }
    if points := sum(t.points for t in trials):
        found["Points held"] = f"{sum(t.points_held for t in trials)}/{points}"
    if widest := max(t.widest for t in trials):
        found["Widest"] = f"{widest:.1%}"
    if crossings := [t.crossing_held for t in trials if t.crossing_held is not None]:
        found["Crossing held"] = f"{sum(crossings)}/{len(crossings)}"
    return found


def table(first: str, rows: dict[str, list[Trial]]) -> str:
    """In Markdown, with a row for each label in `rows` and `first` above those."""
    cells = {label: columns(trials) for label, trials in rows.items()}
    header = [first, *dict.fromkeys(name for row in cells.values() for name in row)]
    lines = [
        header,
        ["---"] * len(header),
        *([label, *(row.get(name, "") for name in header[1:])] for label, row in cells.items()),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
