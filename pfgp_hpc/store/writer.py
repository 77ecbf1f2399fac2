"""What the driver may do to a record. Once confirmed, each change is on disk as it is made."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pfgp_hpc.core import Rows
from pfgp_hpc.errors import ANOTHER_FILE, InputError
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.result_shape import stored_shapes
from pfgp_hpc.store import costs, opening
from pfgp_hpc.store.changes import same_question
from pfgp_hpc.store.file import CampaignFile
from pfgp_hpc.store.journal import to_json
from pfgp_hpc.store.memory import Demand, room_for_runs
from pfgp_hpc.store.reading import Bookmark
from pfgp_hpc.store.record import Gradient, Iteration, Record, gradient_columns
from pfgp_hpc.store.runs import Runs, match
from pfgp_hpc.store.signature import is_own
from pfgp_hpc.store.table import COLUMNS, NOT_JOINED, Entry, at_level
from pfgp_hpc.text import counted

if TYPE_CHECKING:
    from pfgp_hpc.job import Job
    from pfgp_hpc.workers.outcome import Outcome

_RESULT_COLUMNS = ("worker", "started", "finished", "attempts", "reason", "log")
_LEVEL = attrgetter("level")


class Store:
    """The one writer of a record. Get it from `Store.open`."""

    user_kernel: Any = None  # a GPyTorch kernel, which no file can hold

    def __init__(self, record: Record, file: CampaignFile | None, job: Job | None) -> None:
        self.record, self._file = record, file
        self._model = job and job.settings.get("model")
        self._commit = file.commit if file else record.apply
        held = (r.input.nbytes + r.output.nbytes for r in map(record.runs, record.tables))
        self._room = room_for_runs(record.job) + sum(held)  # for the runs, those it holds included

    @property
    def job(self) -> Job:
        """The record's, with the secrets that it was opened with."""
        return self.record.job.with_server(self._model) if self._model else self.record.job

    @property
    def bookmark(self) -> Bookmark | None:
        """Once it is closed: what lets the next visit read only what is new."""
        return self._file.bookmark if self._file else None

    def capacity(self, workers: int) -> int:
        """The most runs that the driver has memory for."""
        return Demand(self.record.job, self.record.output_size or 1, workers).capacity(self._room)

    def require_room(self, runs: int, which: str, *, outputs: int = 0, workers: int = 1) -> None:
        """Refuse so many `runs` in all if they do not fit in memory. `which` says what they are."""
        demand = Demand(self.record.job, outputs or self.record.output_size or 1, workers)
        demand.require(runs, self._room, which)

    def require_room_for_audit(self, count: int) -> None:
        """Its surrogate is frozen, so its runs add nothing to the matrices."""
        record, known = self.record, len(self.record.evaluations)
        demand = Demand(record.job, record.output_size or 1, 1, learnt=known)
        demand.require(known + count, self._room, "The campaign with this audit")

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        path: Path | str | None,
        job: Job | None,
        *,
        brief: bool = False,
        bookmark: Bookmark | None = None,
        tentative: bool = False,
        any_model: bool = False,
    ) -> Iterator[Store]:
        """Create the record at `path`, or resume it if `job` is the same problem.

        Without a path the record is kept in memory. Without a job, the record's own is used.
        A `brief` visit counts as a start only if it brings other settings or software, and may
        leave its changes in the journal. A `tentative` one changes a file that has answers only
        after `confirm`. With `any_model`, only the inputs must be the same.
        """
        if path is None:
            if job is None:
                raise TypeError("a record in memory needs a job")
            record = Record()
            record.apply(opening.start_entry(record, job, sign=False))
            yield cls(record, None, job)
            return
        with contextlib.ExitStack() as stack:
            with _writing(path):
                record, file = opening.open_file(
                    Path(path), job, stack, brief=brief, bookmark=bookmark, any_model=any_model
                )
            store = cls(record, file, job)
            if not (tentative and record.has_answers):
                store.confirm()
            yield store

    def confirm(self) -> None:
        """Make a tentative visit count: write its changes so far, and all later ones."""
        if self._file and not self._file.is_confirmed:
            with _writing(self.record.path):
                self._file.confirm()

    def refresh(self) -> None:
        """Let other HDF5 programs see what is only in the journal."""
        if self._file:
            self._file.refresh()

    def check_model(
        self,
        name: str | None,
        output_size: int | None,
        names: OutputNames | None = None,
        *,
        any_name: bool = False,
    ) -> None:
        """Record what the server says that it is, unless the results so far are another model's."""
        record = self.record
        if record.evaluations.ok.any():
            opening.require_same_model(record, None if any_name else name, output_size, names)
            if record.output_names:  # The same model, now behind a server that gives none.
                names = record.output_names
        model = record.model | {
            "name": name or record.model_name,
            "output_size": output_size or record.output_size,
        }
        model |= {} if names is None else {"output_names": names.to_json()}
        if model != record.model:
            if output_size and output_size != record.output_size:
                self.require_room(len(record.evaluations), "The campaign", outputs=output_size)
            job = record.job.with_model(output_size, names)
            opening.check_outputs(record, job)
            # With names, a condition can turn out to be about another output than it was.
            is_new = record.current_history and not same_question(record.job, job)
            start = (
                opening.start_entry(record, job, sign=is_own(record.starts[-1])) if is_new else {}
            )
            self._commit({"model": model} | start)

    def propose(self, inputs: ArrayLike, origins: Sequence[str] | str) -> Rows:
        """As `add_batch`, for the full model alone."""
        return self.add_batch(inputs, origins).get(0, np.arange(0))

    def add_batch(
        self,
        inputs: ArrayLike,
        origins: Sequence[str] | str,
        levels: Sequence[int] | int = 0,
        ids: Sequence[int] = (),
        *,
        iteration: Iteration | None = None,
    ) -> dict[int, Rows]:
        """Record points (k, D) as pending, before they are sent. Returns their rows, by level.

        The `iteration` that proposes them goes into the history too: both or neither.
        """
        entry: Entry = {"iteration": json.loads(to_json(iteration))} if iteration else {}
        number, rows = len(self.record.history) + (1 if iteration else 0), {}
        inputs = np.asarray(inputs, dtype=float).reshape(-1, len(self.record.names))
        origin, level_of = (np.broadcast_to(each, len(inputs)) for each in (origins, levels))
        for level in np.unique(level_of).tolist():
            own = level_of == level
            joined = np.where(origin[own] == "audit", NOT_JOINED, number)
            added = {"input": inputs[own], "origin": origin[own], "iteration": joined}
            if any(ids):
                added["id"] = np.array(ids)[own]
            _include(entry, level, {"added": added})
            rows[level] = len(self.record.runs(level)) + np.arange(own.sum())
        if entry:
            self._commit(entry)
        return rows

    def finish(self, outcomes: Iterable[Outcome], *, anew: bool = False) -> None:
        """Record results. Each call waits for the disk once, however many there are.

        If they overturn earlier ones, the learner must start `anew`.
        """
        entry: Entry = {}
        if anew:
            sign = is_own(self.record.starts[-1])
            entry = opening.start_entry(self.record, self.record.job, sign=sign, anew=True)
        for level, group in groupby(sorted(outcomes, key=_LEVEL), _LEVEL):
            own = list(group)
            sizes = (len(each.output) for each in own if each.output is not None)
            outputs = np.full((len(own), max(sizes, default=0)), np.nan)
            for row, outcome in zip(outputs, own, strict=True):
                if outcome.output is not None:
                    row[:] = outcome.output
            changed: Entry = {
                name: [getattr(each, name) for each in own] for name in _RESULT_COLUMNS
            }
            changed |= self._proposals([each.index for each in own], level)
            if any(each.seed for each in own):
                changed["seed"] = [each.seed for each in own]
            if any(each.shapes for each in own):
                changed["shapes"] = [stored_shapes(each.shapes, each.withheld) for each in own]
            changed["status"] = ["failed" if each.output is None else "ok" for each in own]
            _include(entry, level, {"changed": {**changed, "output": outputs}})
        if entry:
            self._commit(entry)

    def measure_costs(self) -> None:
        """Of the cheaper levels that have none yet, and have been timed enough."""
        if found := costs.newly_measured(self.record):
            self.set(costs.MEASURED, self.record.values.get(costs.MEASURED, {}) | found)

    def add_gradients(self, gradients: dict[int, Gradient]) -> None:
        """By their runs' rows."""
        if gradients:
            self._commit({"gradients": gradient_columns(gradients)})

    def reopen(self, rows: Sequence[int] | Rows, level: int = 0) -> None:
        """Make crashed runs pending again."""
        if len(rows):
            blank = {name: COLUMNS[name][1] for name in (*_RESULT_COLUMNS, "shapes", "status")}
            self._commit(at_level(level, {"changed": {"index": rows, **blank}}))

    def add_runs(self, runs: Runs) -> str:
        """Add those of `runs` that the record lacks. Returns what was read, in words."""
        size, entry, words = self.record.output_size, dict[str, Any](), []
        total = sum(len(self.record.runs(level)) for level in self.record.tables)
        if size and runs.output.shape[1] > size:
            raise InputError(
                f"{runs.source} has a column output_{runs.output.shape[1] - 1}, but the model has "
                f"{counted(size, 'output')}. Outputs are numbered from 0."
            )
        for level, own in ({0: runs} | runs.cheaper).items():
            part, added = self._unknown(own, level)
            if part:
                _include(entry, level, part)
            if "added" in part:
                total, outputs = total + len(part["added"]["input"]), own.output.shape[1]
                which = f"The campaign with {runs.source}"
                self.require_room(total, which, outputs=max(outputs, size or 0))
            cheap = f"It has {counted(len(own.input), 'run')} of cheaper level {level}"
            words.append(f"{cheap}, {added:,} of them new." if level else _account(own, added))
        if entry:
            self._commit(entry)
        return " ".join(words)

    def _unknown(self, runs: Runs, level: int) -> tuple[Entry, int]:
        """The change that stores those of one level's `runs` that are new, and their number."""
        known = self.record.runs(level)
        rows = match(runs, known, self.record.job.joint_space())
        new, awaited = rows < 0, np.isin(rows, np.flatnonzero(known.pending))
        results = {
            "input": runs.input,
            "output": runs.output,
            "status": np.where(runs.crashed, "failed", "ok"),
            "reason": runs.reason,
        }
        part = {}
        if awaited.any():
            part["changed"] = self._proposals(rows[awaited], level)
            part["changed"] |= {name: column[awaited] for name, column in results.items()}
        if new.any():
            part["added"] = {name: column[new] for name, column in results.items()}
            part["added"]["origin"] = np.array("import")
            part["added"]["iteration"] = np.array(len(self.record.history))
        return part, int((new | awaited).sum())

    def set(self, key: str, value: Any) -> None:
        """Keep a JSON value in `record.values`."""
        self._commit({"values": {key: json.loads(to_json(value))}})

    def _proposals(self, rows: Sequence[int] | Rows, level: int) -> Entry:
        """For an entry of results, which can then be read even where an earlier one is damaged."""
        runs, rows = self.record.runs(level), np.asarray(rows)
        joined = np.where(
            runs.iteration[rows] == NOT_JOINED, len(self.record.history), runs.iteration[rows]
        )
        return {
            "index": rows,
            "input": runs.input[rows],
            "origin": runs.origin[rows],
            "iteration": joined,
        }


@contextlib.contextmanager
def _writing(path: Path | str | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write the campaign file {path}: {error.strerror}. "
            f"Mend that, or choose {ANOTHER_FILE}."
        ) from None


def _include(entry: Entry, level: int, part: Entry) -> None:
    (entry.setdefault("cheaper", {}).setdefault(str(level), {}) if level else entry).update(part)


def _account(runs: Runs, added: int) -> str:
    total, crashed = len(runs.input), int(runs.crashed.sum())
    of_which = f" ({crashed:,} with no output, counted as crashed)" if crashed else ""
    known = f", {total - added:,} already in the campaign" if added < total else ""
    read = f"Read {counted(total, 'run')} from {runs.source}{of_which}: {added:,} new{known}."
    return " ".join([read, *runs.remarks])
