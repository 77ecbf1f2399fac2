"""A model without noise is not run twice at one point, as inputs with atoms would have it be.

Sampling must count each of its draws, so a repeat has a row too, with a copy of the result.
"""

import numpy as np

from pfgp_hpc.core import Rows
from pfgp_hpc.store import Record, Store
from pfgp_hpc.workers.pool import Outcome


def to_run(record: Record, rows: Rows) -> Rows:
    """Those of the pending `rows` whose results cannot be copied, now or later."""
    return rows[_originals(record)[rows] == rows] if record.is_repeatable else rows


def copy_results(store: Store) -> int:
    """Finish each pending row whose point has a result, and return how many there were."""
    if not store.record.is_repeatable:
        return 0
    runs, originals = store.record.evaluations, _originals(store.record)
    rows = np.flatnonzero(runs.pending & ~runs.pending[originals])
    store.finish(
        Outcome(
            index=row,
            output=runs.output[original].tolist() if runs.status[original] == "ok" else None,
            reason=runs.reason[original],
            log="",
            worker=-1,
            started=np.nan,
            finished=np.nan,
            attempts=0,
        )
        for row, original in zip(rows.tolist(), originals[rows], strict=True)
    )
    return len(rows)


def _originals(record: Record) -> Rows:
    """(n,): for each row, the one whose result serves for all at its point."""
    runs = record.evaluations
    # An answer is better than a crash, and an unfinished audit may never be taken up again.
    order = np.lexsort([~runs.in_campaign, runs.pending, ~runs.ok])
    _, first, points = np.unique(runs.input[order], axis=0, return_index=True, return_inverse=True)
    originals = order[first][points.ravel()][np.argsort(order)]
    return np.where(runs.origin == "repeat", np.arange(len(runs)), originals)
