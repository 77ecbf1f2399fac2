"""A campaign's record in memory."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.core import Array, Assessment, Evidence, Interval, Json, Mask
from pfgp_hpc.outputs import OutputNames

if TYPE_CHECKING:
    from pfgp_hpc.job import Job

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


class Gradient(NamedTuple):
    """Of one limit state, at one run."""

    of: str  # the condition's `formula`
    slopes: Array  # (D,), by the inputs in physical units; NaN if the model gave none
    seconds: float
    reason: str  # why it gave none


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """A row of the history: what the learner made of the first `evaluations` runs."""

    evaluations: int
    assessment: Assessment
    seconds: float = 0.0  # spent in the driver
    state: Json = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)  # the loop's own

    @property
    def has_surrogate(self) -> bool:
        return bool(self.state.get("surrogates"))

    @classmethod
    def from_json(cls, row: dict[str, Any]) -> Iteration:
        given = row["assessment"]
        rebuilt = {
            "interval": Interval(**given["interval"]),
            "conditions": tuple(Interval(**each) for each in given["conditions"]),
            "traits": tuple(given.get("traits", ())),
            "warnings": tuple(given["warnings"]),
        }
        return replace(cls(**row), assessment=Assessment(**given | rebuilt))


def gradient_columns(gradients: dict[int, Gradient]) -> Columns:
    """As an entry has them, and a file."""
    columns = zip(Gradient._fields, zip(*gradients.values(), strict=True), strict=True)
    return {"row": np.array(list(gradients))} | {name: np.array(each) for name, each in columns}


class Record:
    """All that a campaign file holds. It changes only through `apply`."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        # One for each time that a driver opened the file, with the job as it was then.
        self.starts: list[dict[str, Any]] = []
        self.model_name: str | None = None
        self.output_size: int | None = None
        self.output_names: OutputNames | None = None  # the server's; None until one is asked
        self.history: list[Iteration] = []
        self.values: dict[str, Any] = {}
        # By row, the inputs (D,) that were proposed, where the run came back with them rounded.
        self.asked: dict[int, Array] = {}
        self.gradients: dict[int, Gradient] = {}  # by row
        self.version: int | None = None  # of the format that it was read from
        self.damage: list[str] = []  # sentences on what was amiss in the file
        self._size = 0
        # With spare rows at the end, so that adding a row costs constant time on average.
        self._columns: Columns = {
            name: np.empty((0, 0) if name in ("input", "output") else 0, kind)
            for name, (kind, _) in COLUMNS.items()
        }
        self._job: Job | None = None
        self._points = np.empty((0, 0))
        self._slopes: dict[int, Array] = {}  # the gradients, by the inputs' normal scores

    @property
    def evaluations(self) -> Evaluations:
        size = self._size
        return Evaluations(**{name: column[:size] for name, column in self._columns.items()})

    @property
    def names(self) -> list[str]:
        """Of the model's inputs."""
        return self.starts[-1]["names"]

    @property
    def versions(self) -> dict[str, str]:
        """Of the software that last wrote the record."""
        return self.starts[-1]["versions"]

    @property
    def question(self) -> int:
        """Goes up by one whenever the campaign is resumed with another meaning of failure."""
        return self.starts[-1]["question"]

    @property
    def current_history(self) -> list[Iteration]:
        """The rows of the history that answer the present question."""
        first = next(start for start in self.starts if start["question"] == self.question)
        return self.history[first["iterations"] :]

    @property
    def job(self) -> Job:
        """The job as it was last run, overrides included."""
        if self._job is None:
            self._job = self._job_of(self.starts[-1])
        return self._job

    @property
    def previous_job(self) -> Job | None:
        """The job of the start before the last."""
        return self._job_of(self.starts[-2]) if len(self.starts) > 1 else None

    def _job_of(self, start: dict[str, Any]) -> Job:
        from pfgp_hpc.job import Job  # SciPy is slow to load, and `export` has no use for it

        folder = Path(start["folder"])
        if self.path and not folder.is_dir():  # perhaps moved along with the record
            moved = (self.path.parent / start["relative_folder"]).resolve()
            folder = moved if moved.is_dir() else folder
        job = Job(start["settings"], folder.absolute(), start["text"])
        return job.with_model(self.output_size, self.output_names)

    @property
    def model(self) -> dict[str, Any]:
        """What is known of the model, as an entry has it."""
        names = self.output_names
        return {
            "name": self.model_name,
            "output_size": self.output_size,
            "output_names": None if names is None else names.to_json(),
        }

    def evidence(self) -> Evidence:
        """The `campaign_rows`, as a learner sees them."""
        runs, space = self.evaluations, self.job.space()
        pending, rows = runs.pending, runs.campaign_rows
        g = self.job.failure.limit_states(runs.output, runs.input)
        g[pending] = np.nan
        known = self._points.reshape(-1, space.dimension)
        if len(known) < len(runs):
            # A learner knows its own points by their coordinates, so it sees them as proposed.
            fresh = runs.input[len(known) :].copy()
            for row in (row for row in self.asked if row >= len(known)):
                fresh[row - len(known)] = self.asked[row]
            self._points = known = np.vstack([known, space.to_normal(fresh)])
        return Evidence(
            points=known[rows],
            limit_states=g[rows],
            pending=pending[rows],
            origins=runs.origin[rows],
            elements={
                index: condition.elements(runs.output[rows], runs.input[rows])
                for index, condition in enumerate(self.job.failure.conditions)
                if condition.has_elements and self.job.sampling.method == "surrogate"
            },
            gradients={k: each[rows] for k, each in self._gradients().items()},
        )

    def _gradients(self) -> dict[int, Array]:
        """(n, d), by the number of each condition that has any."""
        job, runs = self.job, self.evaluations
        if not (job.uses_gradient and self.gradients):
            return {}
        if fresh := [row for row in self.gradients if row not in self._slopes]:
            slopes = np.array([self.gradients[row].slopes for row in fresh])
            self._slopes |= zip(
                fresh, job.space().by_scores(runs.input[fresh], slopes), strict=True
            )
        found = {}
        for index, formula in enumerate(each.formula for each in job.failure.conditions):
            if rows := [
                row
                for row, each in self.gradients.items()
                if each.of == formula and not each.reason
            ]:
                found[index] = np.full((len(runs), job.space().dimension), np.nan)
                found[index][rows] = [self._slopes[row] for row in rows]
        return found

    def apply(self, entry: Entry) -> None:
        """Make a change, whether it is new or is being read back from the journal."""
        if start := entry.get("start"):
            self.starts.append(start)
            self._widen("input", len(start["names"]))
            self._job = None
        if model := entry.get("model"):
            self.model_name, self.output_size = model["name"], model["output_size"]
            names = model.get("output_names")
            self.output_names = None if names is None else OutputNames.from_json(names)
            self._job = self._job and self._job.with_model(self.output_size, self.output_names)
            if not self.evaluations.ok.any():
                self._columns["output"] = self._columns["output"][:, :0]
            self._widen("output", self.output_size or 0)
        if iteration := entry.get("iteration"):
            self.history.append(Iteration.from_json(iteration))
        if changed := entry.get("changed"):
            rows, joined = np.asarray(changed["index"], dtype=int), self._columns["iteration"]
            # Format 1 does not say when an audit's run joined the campaign.
            joined[rows[joined[rows] == NOT_JOINED]] = len(self.history)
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
        if found := entry.get("gradients"):
            columns = (found[name] for name in Gradient._fields)
            self.gradients |= zip(map(int, found["row"]), map(Gradient, *columns), strict=True)
        self.values.update(entry.get("values", {}))

    def _fill(self, rows: slice | NDArray[np.intp], given: Columns) -> None:
        if "output" in given:
            width = given["output"].shape[1]
            self._widen("output", width)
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

    def _widen(self, name: str, width: int) -> None:
        column = self._columns[name]
        if width > column.shape[1]:
            wider = np.full((len(column), width), np.nan)
            wider[:, : column.shape[1]] = column
            self._columns[name] = wider
