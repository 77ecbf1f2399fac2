"""Simulations from elsewhere, and which of them a record already has or is waiting for.

One rule serves `tell` and imports. A run is at a known point if its inputs are exactly that point's
or, failing that, differ from them only by rounding. docs/reference/tables.md states it.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.errors import InputError
from pfgp_hpc.store.table import Evaluations
from pfgp_hpc.text import abridged

if TYPE_CHECKING:
    from pfgp_hpc.problem.space import InputSpace

# The `source` of the runs of ask and tell.
TOLD = "tell"

_NINE_DIGITS = 1e-8
# In standard deviations. Rounding that moves a point further makes another point of it.
_LARGEST_SHIFT = 1e-3
# Beside a bound, rounding changes a normal score at will, so the search does not look beyond this.
_LARGEST_SCORE = 4.0
_NEIGHBOURS = 6
# An output that has been rounded to fewer than about six digits is no sign of the same run.
_OUTPUT_ROUNDING = 1e-5


@dataclass(frozen=True, kw_only=True)
class Runs:
    """Finished simulations, ready to be added to a record."""

    source: str  # the file's name, for messages
    input: Array  # (n, D), in the job's order
    output: Array  # (n, m), NaN in a crashed run and for an output that the source lacks
    crashed: Mask  # (n,)
    reason: NDArray[np.object_]  # (n,), why each crashed
    remarks: tuple[str, ...] = ()  # sentences on what was left out or assumed
    # If they are from a campaign: by level, the fingerprint of the model that gave them. It is
    # empty where that is not known, or where the model had other settings than the job's.
    fingerprints: dict[int, dict[str, str | None]] | None = None
    # By level; the above are the full model's.
    cheaper: dict[int, Runs] = field(default_factory=dict)

    def by_level(self, levels: Rows) -> Runs:
        """These runs, sorted by the level (n,) of each."""

        def of(level: int) -> Runs:
            names = "input", "output", "crashed", "reason"
            return replace(self, **{name: getattr(self, name)[levels == level] for name in names})

        return replace(of(0), cheaper={k: of(k) for k in np.unique(levels).tolist() if k})


def match(runs: Runs, known: Evaluations, space: InputSpace) -> Rows:
    """For each run, the row of `known` that holds it or is waiting for it; or else -1."""
    claims = _Claims(runs, known)
    if len(known) and len(runs.input):
        exact = _rows_by_point(known.input, _rows_like(known.input, runs.input))
        for run, point in enumerate(runs.input):
            claims.claim(run, [exact.get(_key(point), [])])
    left, rows = np.flatnonzero(claims.matches < 0), np.flatnonzero(claims.free)
    if len(left) and len(rows):
        points = [*_rows_by_point(known.input, rows).values()]
        inputs = known.input[[each[0] for each in points]]
        for run, near in zip(
            left.tolist(), _neighbours(runs.input[left], inputs, space), strict=True
        ):
            for is_same in (_are_rounded, _share_nine_digits) if near else ():
                same = [k for k in near if is_same(runs.input[run], inputs[k]).all()]
                if claims.claim(run, [points[k] for k in same]):
                    break
    return claims.matches


class _Claims:
    """A row is matched only once, so replicates of a noisy model stay replicates."""

    def __init__(self, runs: Runs, known: Evaluations) -> None:
        self._runs, self._known = runs, known
        self._ok, self._pending, self._is_told = known.ok, known.pending, runs.source == TOLD
        self.matches = np.full(len(runs.input), -1)
        self.free = np.ones(len(known), dtype=bool)

    def claim(self, run: int, points: list[list[int]]) -> bool:
        """Match `run` to a row at one of `points`, each of which lists its rows, if it fits any."""
        found = [row for rows in points if (row := self._fitting(run, rows)) is not None]
        if len(found) > 1 and self._pending[found].any():
            given, *others = (
                _shown(each) for each in (self._runs.input[run], *self._known.input[found[:2]])
            )
            raise InputError(
                f"The run at {given} in {self._runs.source} could be the one at {others[0]} or "
                f"the one at {others[1]}. Give the inputs with all their digits. Nothing of "
                f"{self._runs.source} was stored."
            )
        for row in found[:1]:
            self.matches[run] = row
            self.free[row] &= self._runs.crashed[run] and self._ok[row]
        return bool(found)

    def _fitting(self, run: int, rows: list[int]) -> int | None:
        """Of the `rows` at one point, the one that has this result, or else waits for one."""
        if self._runs.crashed[run]:  # a second crash at a point says nothing new
            same = (row for row in rows if not self._pending[row])
        else:
            answered = (row for row in rows if self.free[row] and self._ok[row])
            output = self._runs.output[run]
            same = (row for row in answered if _agree(self._known.output[row], output))
        waiting = (row for row in rows if self.free[row] and self._pending[row])
        # A point that was asked for again may well give the same.
        again = (row for row in rows if self.free[row] and self._pending[row] and self._is_told)
        return next(again, next(same, next(waiting, None)))


def _key(point: Array) -> bytes:
    return (point + 0.0).tobytes()  # which makes 0.0 of -0.0


def _rows_like(inputs: Array, points: Array) -> Rows:
    """Few rows of `inputs` (n, D), among which are all that equal one of `points` (k, D)."""
    rows = np.arange(len(inputs))
    for column in range(inputs.shape[1]):
        if len(rows) > len(points):
            rows = rows[np.isin(inputs[rows, column], points[:, column])]
    return rows


def _rows_by_point(inputs: Array, rows: Rows) -> dict[bytes, list[int]]:
    grouped = defaultdict(list)
    for row in rows.tolist():
        grouped[_key(inputs[row])].append(row)
    return grouped


def _neighbours(points: Array, others: Array, space: InputSpace) -> list[list[int]]:
    """For each of `points` (k, D), the nearest of `others` (n, D) that are as good as it."""
    from scipy.spatial import KDTree  # SciPy is slow to load, and `export` has no use for it

    scores, other_scores = space.scores(points), space.scores(others)
    limits = -_LARGEST_SCORE, _LARGEST_SCORE
    distances, nearest = KDTree(other_scores.clip(*limits)).query(
        scores.clip(*limits), _NEIGHBOURS, p=np.inf, distance_upper_bound=100 * _LARGEST_SHIFT
    )
    low, high = space.quantiles(np.outer([-1, 1], np.ones(space.dimension)))
    found: list[list[int]] = [[] for _ in points]
    for run, rank in np.argwhere(np.isfinite(distances)):
        other = nearest[run, rank]
        own, theirs = points[run, space.random], others[other, space.random]
        is_slight = np.abs(own - theirs) <= _LARGEST_SHIFT * (high - low) / 2
        is_near = np.abs(scores[run] - other_scores[other]) <= _LARGEST_SHIFT
        if (is_near | (is_slight & _share_nine_digits(own, theirs))).all():
            found[run].append(other)
    return found


def _share_nine_digits(first: Array, second: Array) -> Mask:
    with np.errstate(over="ignore"):
        return np.abs(first - second) <= _NINE_DIGITS * np.abs(second)


def _are_rounded(first: Array, second: Array) -> Mask:
    """(k,): whether one of each pair is the other, in fewer digits or in single precision."""
    with np.errstate(over="ignore"):
        is_same = (first.astype("f4") == second) | (second.astype("f4") == first)
        # A program may also have lost the last bits, as in converting units.
        is_same |= np.abs(first - second) <= 1e-14 * np.abs(second)
    for k in np.flatnonzero(~is_same & np.isfinite(first) & np.isfinite(second)):
        one, other = (Decimal(repr(float(each[k]))).normalize() for each in (first, second))
        place = max(int(each.as_tuple().exponent) for each in (one, other))
        is_same[k] = 2 * abs(one - other) <= Decimal(1).scaleb(place)
    return is_same


def _agree(known: Array, output: Array) -> bool:
    """Whether two runs' outputs (m,) are the same but for rounding, where both have a value."""
    width = min(len(known), len(output))
    known, output = known[:width], output[:width]
    differ = (known != output) & ~np.isnan(known) & ~np.isnan(output)
    known, output = known[differ], output[differ]
    with np.errstate(over="ignore", invalid="ignore"):
        are_near = np.abs(known - output) <= _OUTPUT_ROUNDING * np.abs(known)
    return bool(are_near.all() and _are_rounded(known, output).all())


def _shown(point: Array) -> str:
    return f"({abridged([*map(repr, point.tolist())], 3)})"
