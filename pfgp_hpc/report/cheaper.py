"""What each cheaper level has cost, and how well it follows the full model."""

from collections.abc import Iterator
from dataclasses import dataclass

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.learning.pairs import correlation, partners
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.store import Record
from pfgp_hpc.store.costs import cheaper_cost, cost_of, planning_costs, stated_cost
from pfgp_hpc.text import counted


@dataclass(frozen=True, kw_only=True)
class LevelSummary:
    """One cheaper level. Costs are in runs of the full model."""

    level: int
    evaluations: int
    failed: int  # crashed runs, as in the summary
    cost_per_run: float | None  # None until it is measured
    # Pearson's, with the full model at the same points; of a system, the weakest condition's.
    correlation: float | None
    used: bool  # whether the latest answer rests on it


def total_cost(record: Record) -> float:
    return round(
        int((~record.evaluations.pending).sum()) + cheaper_cost(record, with_pending=False), 6
    )


def paired_limit_states(record: Record, level: int) -> tuple[Array, Array]:
    """(k, c) of a level and (k, c) of the full model, at the k points where both have answered."""
    own, full = record.evidence_of(level), record.evidence_of(0)
    rows = partners(
        Coordinates(record.job.joint_space()), full.points[full.answered], own.points[own.answered]
    )
    is_paired = rows >= 0
    return own.limit_states[own.answered][rows[is_paired]], full.limit_states[full.answered][
        is_paired
    ]


def summarise_levels(record: Record) -> list[LevelSummary]:
    history = record.current_history
    return [
        LevelSummary(
            level=level,
            evaluations=int((~record.runs(level).pending).sum()),
            failed=int(record.runs(level).crashed.sum()),
            cost_per_run=cost_of(record, level),
            correlation=_weakest_correlation(*paired_limit_states(record, level)),
            used=bool(history) and level in history[-1].assessment.levels,
        )
        for level in sorted({*record.job.levels, *record.cheaper})
    ]


def describe_levels(record: Record, levels: list[LevelSummary]) -> Iterator[tuple[str, str]]:
    for each in levels:
        crashed = f" ({each.failed:,} crashed)" if each.failed else ""
        words = [f"{counted(each.evaluations, 'run')}{crashed}"]
        if each.cost_per_run:
            measured = "" if stated_cost(record, each.level) else ", as measured"
            words[0] += f" at {each.cost_per_run:.3g} of a full run each{measured}"
        if each.correlation is not None:
            words.append(f"Its correlation with the full model is {each.correlation:z.3f}")
        yield f"Cheaper level {each.level}", ". ".join([*words, use_of(record, each)]) + "."
    if levels:
        yield "Cost", f"{total_cost(record):,.1f} full runs, cheaper levels included"


def use_of(record: Record, summary: LevelSummary) -> str:
    if summary.level not in record.job.levels:
        but = ", but the latest answer did" if summary.used else ""
        return f"The job does not use it{but}"
    if summary.used:
        return "It guides the surrogate"
    if summary.failed == summary.evaluations > 0:
        return "It has given no answer"
    if summary.level not in planning_costs(record):
        return (
            f"It is left alone, as with the driver's time it costs over {tuning.DEAREST_LEVEL} runs"
        )
    is_tried = record.current_history and summary.evaluations
    return "The surrogate does as well without it" if is_tried else "It is yet to be tried"


def level_warnings(record: Record) -> Iterator[str]:
    for level in record.job.levels:
        runs = record.runs(level)
        if runs.crashed.sum() > runs.ok.sum():
            yield (
                f"Cheaper level {level} crashed in {runs.crashed.sum():,} of its runs. That makes "
                "the answer dearer, but no less true. The first reason: "
                f"{runs.reason[runs.crashed][0]}"
            )


def _weakest_correlation(own: Array, full: Array) -> float | None:
    found = (each for each in map(correlation, own.T, full.T) if each is not None)
    return min(found, key=abs, default=None)
