"""Which gradients a campaign asks for. Each is a task of its own, once its run is on disk."""

from itertools import takewhile

import numpy as np

from pfgp_hpc.core import Rows
from pfgp_hpc.problem.limit_state import Condition
from pfgp_hpc.store import Gradient, Record
from pfgp_hpc.workers.pool import Outcome


def owed(record: Record) -> Rows:
    """The runs that have been answered since the job asked for gradients, and have none."""
    if not record.job.uses_gradient:
        return np.arange(0)
    starts = takewhile(
        lambda s: s["settings"].get("model", {}).get("gradient"), record.starts[::-1]
    )
    runs, first = record.evaluations, min(start["iterations"] for start in starts)
    is_own = runs.ok & (runs.worker >= 0) & (runs.origin != "audit") & (runs.iteration >= first)
    return np.setdiff1d(np.flatnonzero(is_own), list(record.gradients))


def usable(record: Record) -> Rows:
    """The runs whose stored gradients are those that the job would ask for."""
    rows = record.gradients.items() if record.job.uses_gradient else ()
    return np.array([k for k, g in rows if not g.reason and g.of == _condition(record, k).formula])


def request(record: Record, row: int) -> dict[int, float]:
    """The weight of each output in the sum whose gradient is wanted."""
    runs = record.evaluations
    return _condition(record, row).linearised(runs.output[row], runs.input[row])[0]


def result(record: Record, outcome: Outcome) -> Gradient:
    runs, row = record.evaluations, outcome.index
    condition = _condition(record, row)
    direct = condition.linearised(runs.output[row], runs.input[row])[1]
    slopes = direct + (np.nan if outcome.output is None else np.array(outcome.output))
    space = record.job.space()
    used = np.setdiff1d(record.job.varied, [space.random[k] for k in space.discrete])
    is_finite = np.isfinite(slopes[used]).all()
    reason = outcome.reason or ("" if is_finite else "a slope is not finite")
    return Gradient(condition.formula, slopes, outcome.finished - outcome.started, reason)


def _condition(record: Record, row: int) -> Condition:
    """A run has one gradient, so a system's conditions take turns."""
    conditions = record.job.failure.on_outputs
    return conditions[row % len(conditions)]
