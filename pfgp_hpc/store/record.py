"""A campaign's record in memory."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfgp_hpc.assessment import Assessment
from pfgp_hpc.core import Array, Evidence, Json, Mask, Rows, parsed
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.store.costs import planning_costs
from pfgp_hpc.store.table import Columns, Entry, Evaluations, RunTable, parts_of

if TYPE_CHECKING:
    from pfgp_hpc.job import Job

# Keys of `Record.values`. By level, the digest of each part of the model that its runs are from.
FINGERPRINTS = "fingerprints"
# For each change of the model: what "changed", how many "answers" there were by then, and how many
# runs were "repeated" and reproduced. That is 0 if they were not shown to be the new model's.
MODEL_CHANGES = "model_changes"
# Set for a campaign of format 1 or 2, which goes on being about the first of its unnamed outputs.
READS_OUTPUT_0 = "reads_output_0"
# Set in a start of format 1 or 2 whose inputs had data, and so other distributions than today.
TAKES_DATA_AS_EXACT = "takes_data_as_exact"

# In a start that has changed the inputs' distribution: how many runs each level had by then.
DRAWN_BEFORE = "drawn_before"
_PLACED = ("initial", "adaptive", "probe", "sample")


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
        # In format 2 a point of a curve had an interval and no more.
        curve = [
            {"value": each["value"], "assessment": each.get("assessment", {"interval": each})}
            for each in given.get("curve", ())
        ]
        return replace(cls(**row), assessment=parsed(Assessment, given | {"curve": curve}))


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
        self.tables = {0: RunTable()}  # by level
        self.gradients: dict[int, Gradient] = {}  # by row
        self.version: int | None = None  # of the format that it was read from
        self.damage: list[str] = []  # sentences on what was amiss in the file
        self._job: Job | None = None
        self._slopes: dict[int, Array] = {}  # the gradients, by the inputs' normal scores
        self._is_in_reach: dict[int, Mask] = {}  # by level, of the runs for other distributions

    @property
    def evaluations(self) -> Evaluations:
        """The full model's."""
        return self.tables[0].evaluations

    @property
    def cheaper(self) -> dict[int, Evaluations]:
        """By level, of those that have any runs. The job may no longer have them all."""
        return {level: self.runs(level) for level in sorted(self.tables) if level}

    @property
    def has_answers(self) -> bool:
        """Of any level."""
        return any(self.runs(level).ok.any() for level in self.tables)

    def copy(self) -> Record:
        """One that later changes to this one leave as it is."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | dict):
                setattr(other, name, value.copy())
        other.tables = {level: table.copy() for level, table in self.tables.items()}
        return other

    def runs(self, level: int) -> Evaluations:
        return self._table(level).evaluations

    def _table(self, level: int) -> RunTable:
        """It is the record's own only once it is put among the `tables`."""
        if level in self.tables:
            return self.tables[level]
        table = RunTable()
        table.widen("input", len(self.names))
        return table

    @property
    def names(self) -> list[str]:
        """Of the model's inputs."""
        return self.starts[-1]["names"]

    @property
    def versions(self) -> dict[str, str]:
        """Of the software that last wrote the record."""
        return self.starts[-1]["versions"]

    @property
    def salt(self) -> str:
        """Of the digests that the stored jobs have in place of secrets."""
        return self.starts[-1]["salt"]

    @property
    def question(self) -> int:
        """Goes up by one whenever the campaign is resumed with another meaning of failure."""
        return self.starts[-1]["question"]

    @property
    def is_outdated(self) -> bool:
        """Whether its answer is for other distributions than its job states today."""
        return bool(self.starts[-1].get(TAKES_DATA_AS_EXACT))

    @property
    def current_history(self) -> list[Iteration]:
        """The rows of the history that answer the present question."""
        first = next(start for start in self.starts if start["question"] == self.question)
        return self.history[first["iterations"] :]

    @property
    def job(self) -> Job:
        """The job as it was last run, overrides included, with digests in place of secrets."""
        if self._job is None:
            self._job = self._job_of(self.starts[-1])
        return self._job

    @property
    def answered_job(self) -> Job:
        """With the inputs of the design that the latest answer is about, if it is about one."""
        history = self.current_history
        if history and (choice := history[-1].assessment.design):
            return self.job.at_design(choice.values)
        return self.job

    @property
    def is_stochastic(self) -> bool:
        """Whether the job says that its model is, or leaves that to the runs, which show it."""
        if self.job.stochastic is None:
            return bool(self.history) and self.history[-1].assessment.is_stochastic
        return self.job.stochastic

    @property
    def budget(self) -> int:
        return self.job.budget(is_stochastic=self.is_stochastic)

    @property
    def is_repeatable(self) -> bool:
        """Whether a point can come up twice, and then needs no second run."""
        job = self.job
        return job.options(workers=1).is_repeatable(job.space()) and not self.is_stochastic

    @property
    def previous_job(self) -> Job | None:
        """The job of the start before the last."""
        return self._job_of(self.starts[-2]) if len(self.starts) > 1 else None

    def last_job_at(self, level: int) -> Job | None:
        """The latest that had this cheaper level, with that for its model."""
        counts = (len(each["settings"].get("model", {}).get("cheaper", ())) for each in self.starts)
        starts = [each for each, n in zip(self.starts, counts, strict=True) if n >= level]
        return self._job_of(starts[-1]).at_level(level) if starts else None

    def _job_of(self, start: dict[str, Any]) -> Job:
        from pfgp_hpc.job import Job  # SciPy is slow to load, and `export` has no use for it

        folder = Path(start["folder"])
        if self.path and not folder.is_dir():  # perhaps moved along with the record
            moved = (self.path.parent / start["relative_folder"]).resolve()
            folder = moved if moved.is_dir() else folder
        job = Job(start["settings"], folder.absolute(), start["text"], start.get("job_file", ""))
        return self.fitted(job)

    def fitted(self, job: Job) -> Job:
        """With what the record knows of the model's outputs."""
        job = job.with_model(self.output_size, self.output_names)
        job.needs_output_key = not self.values.get(READS_OUTPUT_0)
        return job

    @property
    def model(self) -> dict[str, Any]:
        """What is known of the model, as an entry has it."""
        names = self.output_names
        return {
            "name": self.model_name,
            "output_size": self.output_size,
            "output_names": None if names is None else names.to_json(),
        }

    def evidence_rows(self, level: int = 0) -> Rows:
        """The `campaign_rows`, but for those that only an earlier question had."""
        runs, space = self.runs(level), self.job.joint_space()
        rows = runs.campaign_rows
        if len(earlier := rows[rows < self._drawn_before(level)]):
            if level not in self._is_in_reach:
                self._is_in_reach[level] = space.reaches(runs.input[: self._drawn_before(level)])
            rows = np.append(earlier[self._is_in_reach[level][earlier]], rows[len(earlier) :])
        if any(start.get(TAKES_DATA_AS_EXACT) for start in self.starts) and not self.is_outdated:
            return rows[~space.impossible(runs.input[rows]).any(axis=1)]
        if not any(start["settings"].keys() & {"curve", "life"} for start in self.starts):
            return rows
        varied = [k for k, item in enumerate(space.inputs) if item.options or not item.marginal]
        return rows[~space.impossible(runs.input[rows], varied).any(axis=1)]

    def pending_rows(self, level: int = 0) -> Rows:
        """Those that the present question is waiting for."""
        rows = self.evidence_rows(level)
        return rows[self.runs(level).pending[rows]]

    def _drawn_before(self, level: int) -> int:
        """How many of the level's runs were made for other distributions."""
        counts = (each[DRAWN_BEFORE] for each in reversed(self.starts) if DRAWN_BEFORE in each)
        return int(next(counts, Json()).get(str(level), 0))

    @property
    def earlier_runs(self) -> tuple[int, int]:
        """How many finished runs were made for other distributions, and how many are in use."""
        is_done = ~self.evaluations.pending[: self._drawn_before(0)]
        rows = self.evidence_rows() if len(is_done) else np.arange(0)
        return int(is_done.sum()), int(is_done[rows[rows < len(is_done)]].sum())

    def evidence(self) -> Evidence:
        """The `evidence_rows`, as a learner sees them, with those of the levels that it may use."""
        rows, costs = self.evidence_rows(), planning_costs(self)
        return replace(
            self.evidence_of(0),
            gradients={k: each[rows] for k, each in self._gradients().items()},
            cheaper={k: replace(self.evidence_of(k), cost=cost) for k, cost in costs.items()},
        )

    def evidence_of(self, level: int) -> Evidence:
        table, job = self._table(level), self.job
        runs = table.evaluations
        pending, rows = runs.pending, self.evidence_rows(level)
        g = job.failure.limit_states(runs.output, runs.input)
        g[pending] = np.nan
        # Runs for other distributions may all lie in one safe spot, as imported ones may.
        is_foreign = (rows < self._drawn_before(level)) & np.isin(runs.origin[rows], _PLACED)
        return Evidence(
            points=table.points(job.joint_space())[rows],
            limit_states=g[rows],
            pending=pending[rows],
            origins=np.where(is_foreign, "import", runs.origin[rows]),
            ids=runs.id[rows],
            elements={
                index: condition.elements(runs.output[rows], runs.input[rows])
                for index, condition in enumerate(job.failure.conditions)
                if condition.has_elements and job.sampling.method == "surrogate"
            },
            residuals=job.residuals(runs.output[rows], runs.input[rows]),
        )

    def _gradients(self) -> dict[int, Array]:
        """(n, d), by the number of each condition that has any."""
        job, runs = self.job, self.evaluations
        if not (job.uses_gradient and self.gradients):
            return {}
        if fresh := [row for row in self.gradients if row not in self._slopes]:
            slopes = np.array([self.gradients[row].slopes for row in fresh])
            self._slopes |= zip(
                fresh, job.joint_space().by_scores(runs.input[fresh], slopes), strict=True
            )
        found = {}
        for index, formula in enumerate(each.formula for each in job.failure.conditions):
            if rows := [
                row
                for row, each in self.gradients.items()
                if each.of == formula and not each.reason
            ]:
                found[index] = np.full((len(runs), job.joint_space().dimension), np.nan)
                found[index][rows] = [self._slopes[row] for row in rows]
        return found

    def apply(self, entry: Entry) -> None:
        """Make a change, whether it is new or is being read back from the journal."""
        if start := entry.get("start"):
            self.starts.append(start)
            self.tables[0].widen("input", len(start["names"]))
            self._job, self._slopes, self._is_in_reach = None, {}, {}
        if model := entry.get("model"):
            self.model_name, self.output_size = model["name"], model["output_size"]
            names = model.get("output_names")
            self.output_names = None if names is None else OutputNames.from_json(names)
            self._job = self._job and self._job.with_model(self.output_size, self.output_names)
            self.tables[0].expect_outputs(self.output_size or 0)
        if iteration := entry.get("iteration"):
            self.history.append(Iteration.from_json(iteration))
        for level, part in parts_of(entry).items():
            table = self._table(level)
            table.apply(part, len(self.history))
            # A new dict, as another thread may be going through the old one.
            self.tables = self.tables if level in self.tables else self.tables | {level: table}
        if found := entry.get("gradients"):
            columns = (found[name] for name in Gradient._fields)
            self.gradients |= zip(map(int, found["row"]), map(Gradient, *columns), strict=True)
        self.values.update(entry.get("values", {}))
