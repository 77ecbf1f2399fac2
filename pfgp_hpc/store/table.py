"""The runs of one level, in memory."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.core import Array, Mask

if TYPE_CHECKING:
    from pfgp_hpc.problem.space import InputSpace

Columns = dict[str, NDArray[Any]]
# One atomic change to a record; `Record.apply` lists its parts.
Entry = dict[str, Any]

NOT_JOINED = -1
# Each column's type, and its value in a row that has not been evaluated.
COLUMNS: dict[str, tuple[str, Any]] = {
    "input": ("f8", np.nan),
    "output": ("f8", np.nan),
    "origin": ("U12", ""),
    "iteration": ("i4", 0),
    "worker": ("i4", -1),
    "started": ("f8", np.nan),
    "finished": ("f8", np.nan),
    "attempts": ("i4", 0),
    "reason": ("O", ""),
    "log": ("O", ""),
    "shapes": ("O", ""),
    "id": ("i8", 0),
    "seed": ("i8", 0),
    # Written last, so that another thread never sees a finished row without its result.
    "status": ("U7", "pending"),
}


@dataclass(frozen=True, kw_only=True)
class Evaluations:
    """Every point proposed or imported, a row each. The arrays are views: do not write to them."""

    input: Array  # (n, D), in physical units
    output: Array  # (n, m), NaN unless the status is "ok"
    status: NDArray[np.str_]  # "pending", "ok" or, for a crash, "failed"
    origin: NDArray[np.str_]  # a `Purpose`, "import" or "audit"
    # Rows of history when the run joined the campaign, which an audit's does only by finishing.
    iteration: NDArray[np.int32]  # NOT_JOINED until then
    worker: NDArray[np.int32]  # -1 for none
    started: Array  # seconds since 1970
    finished: Array
    attempts: NDArray[np.int32]
    reason: NDArray[np.object_]  # why the run crashed
    log: NDArray[np.object_]  # the end of the server's log, for a crashed run
    # JSON, if `pfgp serve` read the outputs from a program: the "shapes" by output. For a run that
    # counts as crashed because of them, also its "output".
    shapes: NDArray[np.object_]
    id: NDArray[np.intp]  # by which the rule that proposed the run knows it again, or 0
    seed: NDArray[np.intp]  # that the model was given, or 0

    def __len__(self) -> int:
        return len(self.status)

    @property
    def pending(self) -> Mask:
        return self.status == "pending"

    @property
    def ok(self) -> Mask:
        return self.status == "ok"

    @property
    def crashed(self) -> Mask:
        return self.status == "failed"

    @property
    def in_campaign(self) -> Mask:
        """All rows but those that an audit has yet to run."""
        return self.iteration != NOT_JOINED

    @property
    def campaign_rows(self) -> NDArray[np.intp]:
        """Those rows in the order of joining, so that no run of a learner's ever changes place."""
        rows = np.flatnonzero(self.in_campaign)
        return rows[np.argsort(self.iteration[rows], kind="stable")]


class RunTable:
    def __init__(self) -> None:
        # By row, the inputs (D,) that were proposed, where the run came back with them rounded.
        self.asked: dict[int, Array] = {}
        self._size = 0
        # With spare rows at the end, so that adding a row costs constant time on average.
        self._columns: Columns = {
            name: np.empty((0, 0) if name in ("input", "output") else 0, kind)
            for name, (kind, _) in COLUMNS.items()
        }
        self._points = np.empty((0, 0))
        self._space: InputSpace | None = None  # that they are in

    @property
    def evaluations(self) -> Evaluations:
        size = self._size
        return Evaluations(**{name: column[:size] for name, column in self._columns.items()})

    def copy(self) -> RunTable:
        other = copy.copy(self)
        other.asked = self.asked.copy()
        other._columns = {name: each[: self._size].copy() for name, each in self._columns.items()}
        return other

    def points(self, space: InputSpace) -> Array:
        """(n, d), in standard normal space. A learner knows its own only as they were proposed."""
        if space is not self._space:
            self._space, self._points = space, np.empty((0, space.dimension))
        known = self._points
        if len(known) < self._size:
            fresh = self._columns["input"][len(known) : self._size].copy()
            for row in (row for row in self.asked if row >= len(known)):
                fresh[row - len(known)] = self.asked[row]
            self._points = known = np.vstack([known, space.to_normal(fresh)])
        return known

    def expect_outputs(self, size: int) -> None:
        if not self.evaluations.ok.any():
            self._columns["output"] = self._columns["output"][:, :0]
        self.widen("output", size)

    def apply(self, entry: Entry, iterations: int) -> None:
        """Its "changed" and "added" rows, when the history has so many `iterations`."""
        if changed := entry.get("changed"):
            rows, joined = np.asarray(changed["index"], dtype=int), self._columns["iteration"]
            # Format 1 does not say when an audit's run joined the campaign.
            joined[rows[joined[rows] == NOT_JOINED]] = iterations
            if "input" in changed:
                before = self._columns["input"][rows]
                for moved in np.flatnonzero((before != changed["input"]).any(axis=1)):
                    self.asked.setdefault(int(rows[moved]), before[moved])
            self._fill(rows, changed)
        if added := entry.get("added"):
            size = self._size + len(added["input"])
            self._reserve(size)
            self._fill(slice(self._size, size), added)
            self._size = size

    def _fill(self, rows: slice | NDArray[np.intp], given: Columns) -> None:
        if "output" in given:
            width = given["output"].shape[1]
            self.widen("output", width)
            self._columns["output"][rows, :width] = given["output"]
        for name in COLUMNS:
            if name in given and name != "output":
                self._columns[name][rows] = given[name]

    def _reserve(self, size: int) -> None:
        """Make blank rows up to `size`."""
        for name, column in self._columns.items():
            if size > len(column):
                longer = np.empty((max(size, 2 * len(column)), *column.shape[1:]), column.dtype)
                longer[: self._size] = column[: self._size]
                self._columns[name] = column = longer
            column[self._size : size] = COLUMNS[name][1]

    def widen(self, name: str, width: int) -> None:
        column = self._columns[name]
        if width > column.shape[1]:
            wider = np.full((len(column), width), np.nan)
            wider[:, : column.shape[1]] = column
            self._columns[name] = wider


def at_level(level: int, part: Entry) -> Entry:
    """An entry that makes a change to the runs of one level."""
    return {"cheaper": {str(level): part}} if level else part


def parts_of(entry: Entry) -> dict[int, Entry]:
    """By level, the parts of an entry that may change its runs."""
    return {0: entry} | {int(level): part for level, part in entry.get("cheaper", {}).items()}
