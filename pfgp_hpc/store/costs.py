"""What a run of each cheaper level costs, in runs of the full model.

A cost that the job leaves out is measured once, and kept in `record.values["level_seconds"]`. So
later timings change nothing, and a campaign goes on in the same way whenever it is resumed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.workers.outcome import SERVER_LOST

# What the driver spends on a run. It is added to the times of levels whose cost is measured.
DRIVER_SECONDS_PER_RUN = 0.01
# A level that has crashed so often and never answered is not run again until the next start.
HOPELESS_LEVEL = 8


if TYPE_CHECKING:
    from pfgp_hpc.core import Array, Mask
    from pfgp_hpc.store.record import Record
    from pfgp_hpc.store.table import Evaluations

MEASURED = "level_seconds"
# A median needs the first figure of runs. With the second, it does not wait for the rest.
_FEWEST_TIMED, _ENOUGH_TIMED = 4, 16


def stated_cost(record: Record, level: int) -> float | None:
    """By the latest job that had the level."""
    tables = (
        start["settings"].get("model", {}).get("cheaper", ()) for start in record.starts[::-1]
    )
    return next((each[level - 1].get("cost") for each in tables if len(each) >= level), None)


def cost_of(record: Record, level: int, overhead: float = 0.0) -> float | None:
    """None until it is measured. A measured one has `overhead` seconds added to every run."""
    if cost := stated_cost(record, level) if level else 1.0:
        return float(cost)
    seconds = record.values.get(MEASURED, {}).get(str(level))
    return seconds and (seconds[0] + overhead) / (seconds[1] + overhead)


def planning_costs(record: Record) -> dict[int, float]:
    """Of the job's levels that work and are cheap enough, with the driver's time for a run.

    One that is not yet measured is taken to be as dear as may be, and so gets few runs at first.
    """
    costs = {
        level: cost_of(record, level, DRIVER_SECONDS_PER_RUN) or tuning.DEAREST_LEVEL
        for level in record.job.levels
        if not is_hopeless(record.runs(level))
    }
    return {level: cost for level, cost in costs.items() if cost <= tuning.DEAREST_LEVEL}


def is_hopeless(runs: Evaluations) -> bool:
    return not runs.ok.any() and runs.crashed.sum() >= HOPELESS_LEVEL


def unserved(runs: Evaluations) -> Mask:
    """(n,): a cheaper level's runs that count as crashed only because its server was gone."""
    found = runs.crashed
    found[found] = [reason.startswith(SERVER_LOST) for reason in runs.reason[found]]
    return found


def cheaper_cost(record: Record, *, with_pending: bool) -> float:
    """Of all the cheaper levels' runs. Those of a level that is not yet measured count as free."""
    total, planned = 0.0, planning_costs(record) if with_pending else {}
    for level, runs in record.cheaper.items():
        counted = ((level in planned) | ~runs.pending) & ~unserved(runs)
        total += (cost_of(record, level) or 0.0) * int(counted.sum())
    return total


def newly_measured(record: Record) -> dict[str, list[float]]:
    """By level: the median seconds of its runs and of the full model's, where that is due."""
    found = {}
    for level, runs in record.cheaper.items():
        if cost_of(record, level) is None:
            seconds = [_durations(each) for each in (runs, record.evaluations)]
            least = _ENOUGH_TIMED if runs.pending.any() else _FEWEST_TIMED
            if len(seconds[0]) >= least and len(seconds[1]) >= _FEWEST_TIMED:
                found[str(level)] = [max(float(np.median(each)), 1e-6) for each in seconds]
    return found


def _durations(runs: Evaluations) -> Array:
    seconds = (runs.finished - runs.started)[runs.ok]
    return seconds[np.isfinite(seconds)]
