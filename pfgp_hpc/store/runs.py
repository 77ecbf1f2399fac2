"""Simulations from elsewhere, and which of them a record already has."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.store.record import Evaluations

# A run is still the same run after a spreadsheet has dropped its last digits.
_ROUNDING = 1e-8


@dataclass(frozen=True, kw_only=True)
class Runs:
    """Finished simulations, ready to be added to a record."""

    source: str  # the file's name, for messages
    input: Array  # (n, D), in the job's order
    output: Array  # (n, m), NaN in a crashed run and for an output that the source lacks
    crashed: Mask  # (n,)
    reason: NDArray[np.object_]  # (n,), why each crashed
    remarks: tuple[str, ...] = ()  # sentences on what was left out or assumed


def match(runs: Runs, known: Evaluations) -> NDArray[np.intp]:
    """For each run, the row of `known` that holds it or is waiting for it; or else -1.

    A row is matched only once, so replicates of a noisy model stay replicates.
    """
    matches = np.full(len(runs.input), -1)
    if not len(known) or not len(matches):
        return matches
    # Sorting along one oblique direction leaves few candidates for each run.
    size = np.abs(known.input).max(axis=0).clip(1e-300)
    direction = np.sqrt(np.arange(2, 2 + len(size))) / size
    order = np.argsort(known.input @ direction, kind="stable")
    keys, reach = (known.input @ direction)[order], _ROUNDING * size @ direction
    with np.errstate(over="ignore", invalid="ignore"):
        firsts = np.searchsorted(keys, runs.input @ direction - reach)
        lasts = np.searchsorted(keys, runs.input @ direction + reach, side="right")

    free = np.ones(len(known), dtype=bool)
    ok, pending = known.ok, known.pending
    for run in np.flatnonzero(lasts > firsts):
        rows = order[firsts[run] : lasts[run]]
        rows = rows[(np.abs(known.input[rows] - runs.input[run]) <= _ROUNDING * size).all(axis=1)]
        if runs.crashed[run]:
            same = rows[~pending[rows]]  # a second crash at a point says nothing new
        else:
            same = rows[free[rows] & ok[rows] & _agree(known.output[rows], runs.output[run])]
        for row in (*same[:1], *rows[free[rows] & pending[rows]][:1]):
            matches[run] = row
            free[row] &= runs.crashed[run] and ok[row]
            break
    return matches


def _agree(known: Array, output: Array) -> Mask:
    """Whether each row of `known` (k, m) equals `output` (m,) where both have a value."""
    width = min(known.shape[1], len(output))
    known, output = known[:, :width], output[:width]
    with np.errstate(over="ignore", invalid="ignore"):
        return (np.abs(known - output) > 1e-5 * np.abs(output)).sum(axis=1) == 0
