"""Stored runs count only if they are the present model's. Notice when they may not be, and test."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.reproduction import Reproduction
from pfgp_hpc.core import Json, Rows
from pfgp_hpc.errors import ANOTHER_FILE, InputError
from pfgp_hpc.fingerprint import Fingerprint, Stored, fingerprint_of
from pfgp_hpc.job import Job
from pfgp_hpc.store import Record, Runs, Store
from pfgp_hpc.store.changes import EARLY_ENDS, changed_keys
from pfgp_hpc.store.opening import as_stored
from pfgp_hpc.store.record import FINGERPRINTS, MODEL_CHANGES
from pfgp_hpc.store.runs import match
from pfgp_hpc.text import abridged, counted
from pfgp_hpc.workers.pool import Pool

# Keys of `Record.values`. Whether the crashed runs are from before an edit, and have yet to be run
# again; and by level, the noise of each output as repeated runs have shown it.
RETRY_DUE, _NOISE = "retry_after_edit", "noise_of_repeats"
# Why the campaign cannot go on, once its runs have been found to be of two models.
_MIXED = "mixed_models"
# A batch of runs is repeated, within these bounds.
_FEWEST_REPEATS, _MOST_REPEATS = 4, 16
_UNRECORDED = "the file has no fingerprint of it"
_FORCE = "`pfgp run --force` (force=True in Python)"
_REPRODUCED = "They reproduce, so the campaign goes on with all its runs."
_NO_SHIFT = (
    "They show no shift, so the campaign goes on with all its runs. Without model.seed, a small "
    "shift or another scatter would not show: after such a change, start a new campaign file."
)


class EditCheck:
    """Compares the model of `job` with the one that the record's runs are from, level by level."""

    def __init__(
        self,
        store: Store,
        job: Job,
        levels: Iterable[int],
        pool: Pool,
        interrupts: Interrupts,
        say: Callable[[str], None],
        *,
        force: bool = False,
    ) -> None:
        """With `force`, the runs are used untested, with a lasting note of any change."""
        self._store, self._record, self._job = store, store.record, job
        self._pool, self._interrupts, self._say = pool, interrupts, say
        self._force = force
        self._before = self._record.previous_job or self._record.job
        self._has_repeated = False
        self._rewritten: dict[int, set[str]] = {}
        # A campaign in memory is never resumed.
        self._found = {level: self._look(level) for level in levels if self._record.path}
        answered = [level for level in self._found if self._record.runs(level).ok.any()]
        # By level, what has changed.
        self.changes = {level: names for level in answered if (names := self._changes(level))}
        self._has_early_ends = EARLY_ENDS in self.changes.get(0, ())
        # The levels of which nothing can be seen, and that have a server of their own.
        self.unseen = [
            level
            for level in answered
            if level not in self.changes
            and not self._found[level].is_complete
            and (not level or job.model.cheaper[level - 1].has_server)
        ]
        if force:
            for level, names in self.changes.items():
                self._note_change(level, names, repeated=0)
            self.changes, self.unseen = {}, []
        if refusal := self._record.values.get(_MIXED):
            if not force:
                raise InputError(refusal)
            store.set(_MIXED, "")

    @property
    def needs_model(self) -> bool:
        """Whether even a finished campaign must start the model before it can give its answer."""
        has_moved = bool(self.unseen) and self._before.model.url != self._job.model.url
        return bool(self.changes) or has_moved

    @property
    def is_settled(self) -> bool:
        return not self.changes and not self.unseen

    def verify(self) -> None:
        """Once the model is started, repeat stored runs as far as there is doubt, or refuse."""
        for level, names in self.changes.items():
            self._say(f"{self._news(level, names)} Repeating some stored runs, to compare.")
            repeated, difference = self._repeat_stored(level, self._batch(), names)
            if difference:
                raise InputError(
                    f"{self._news(level, names)} It no longer gives the answers in "
                    f"{self._record.path}. {difference} Nothing was stored. Undo the change, or "
                    f"start a new campaign in {ANOTHER_FILE}. {_FORCE} uses the old runs all the "
                    "same."
                )
            is_blurred = self._record.is_stochastic and not self._job.model.seed
            self._say(_NO_SHIFT if is_blurred else _REPRODUCED)
            self._note_change(level, names, repeated)
        for level in self.unseen:
            if difference := self._repeat_stored(level, 1)[1]:
                raise InputError(
                    f"{_subject(level)} no longer gives the answers in {self._record.path}. "
                    f"{difference} Nothing was stored. Check what its server runs, or choose "
                    f"{ANOTHER_FILE}. {_FORCE} uses the old runs all the same."
                )
        self.changes, self.unseen = {}, []

    def verified(self, runs: Runs) -> Runs:
        """Likewise for those of another campaign's `runs` that the record lacks."""
        repeated = 0
        for level, theirs in (runs.fingerprints or {}).items():
            own, ours = runs.cheaper.get(level) if level else runs, self._found.get(level)
            if (
                not own
                or not ours
                or (ours.is_complete and theirs and not ours.changes_from(theirs))
            ):
                continue
            known = self._record.runs(level)
            rows = match(own, known, self._job.joint_space())
            is_new = ~own.crashed & ~np.isin(rows, np.flatnonzero(~known.pending))
            if is_new.any() and self._force:
                entry = {"changed": [f"from that of {runs.source}"], "answers": int(is_new.sum())}
                self._add_change(entry | {"repeated": 0})
            elif is_new.any():
                self._say(f"Repeating some runs of {runs.source}, which may be another model's.")
                trial = self._reproduction(level)
                if found := trial.difference(own.input[is_new], own.output[is_new], self._batch()):
                    raise InputError(
                        f"The runs in {runs.source} are another model's. {found} None was "
                        "imported. Leave out that file, or give --force to use it all the same."
                    )
                repeated += trial.count
        remark = [f"{counted(repeated, 'repeated run')} reproduced them."] if repeated else []
        return replace(runs, remarks=(*runs.remarks, *remark))

    def remember(self) -> None:
        """Store that the runs are this model's, and let the file be changed."""
        found, stored = self._found.get(0), self._stored(0)
        # Whoever edits a model has probably mended it.
        is_edited = found and found.is_complete and stored and found.changes_from(stored)
        if (is_edited or self._has_early_ends) and self._record.evaluations.crashed.any():
            self._store.set(RETRY_DUE, True)
        if self._has_repeated:
            self.note_first_answer()
        else:
            written = {k: [n for n, was in self._stored(k).items() if not was] for k in self._found}
            self._set({level: each.stored(written[level]) for level, each in self._found.items()})
        self._store.confirm()

    def note_first_answer(self) -> None:
        """What has changed by now is the model's own log or cache, and no sign of an edit."""
        latest = {}
        for level, found in self._found.items():
            after = self._look(level)
            if after.is_complete and not found.is_complete:  # The image has been pulled since.
                self._found[level] = found = after
            latest[level] = found.stored(found.written_by_model(after))
            self._rewritten[level] = found.rewritten(after)
        self._set(latest)

    def note_last_answer(self) -> None:
        """A file that the model rewrites is next compared with what the model left in it."""
        for level, names in self._rewritten.items():
            now = self._look(level).stored(()) if names else {}
            self._set({level: self._stored(level) | {k: now[k] for k in names & now.keys()}})

    def verify_again(self) -> None:
        """After the last run, in case an edit took effect while the campaign was running."""
        found = self._found.get(0)
        if not found or not found.fixed or not self._record.evaluations.ok.any():
            return
        edited = [
            name for name in self._look(0).changes_from(found.stored(())) if name in found.fixed
        ]
        if edited and (difference := self._repeat_stored(0, self._batch(), edited)[1]):
            refusal = (
                f"The model was edited while the campaign ran ({abridged(edited, 5)}), so its runs "
                f"may be of two models. {difference} Start again with {ANOTHER_FILE}. {_FORCE} "
                "uses them all the same."
            )
            self._note_change(0, edited, repeated=0)
            self._store.set(_MIXED, refusal)
            raise InputError(refusal)

    def _look(self, level: int) -> Fingerprint:
        job, functions = self._job, self._pool.functions
        ignored = [job.folder / job.file, *filter(None, [self._record.path])]
        own = functions[level] if functions else ()
        return fingerprint_of(job.model.at_level(level), job.folder, own, ignored)

    def _stored(self, level: int) -> Stored:
        return self._record.values.get(FINGERPRINTS, {}).get(str(level), {})

    def _set(self, fingerprints: dict[int, Stored]) -> None:
        stored = self._record.values.get(FINGERPRINTS, {})
        if (latest := stored | {str(k): each for k, each in fingerprints.items()}) != stored:
            self._store.set(FINGERPRINTS, latest)

    def _changes(self, level: int) -> list[str]:
        job, keys = as_stored(self._record, self._job), []
        if level <= len(self._before.model.cheaper):
            keys = changed_keys(self._before.at_level(level), job.at_level(level))
        if keys:
            return keys
        if stored := self._stored(level):
            return self._found[level].changes_from(stored)
        return [] if self._predates_runs(self._found[level]) else [_UNRECORDED]

    def _predates_runs(self, found: Fingerprint) -> bool:
        """For a file from before there were fingerprints, which has only its dates to go by."""
        first = self._record.starts[0]["time"]
        last = np.nanmax(self._record.evaluations.finished, initial=first)
        return all(
            time < (first if k in found.fixed else last) for k, time in found.modified.items()
        )

    def _batch(self) -> int:
        return min(max(self._job.options(self._pool.size).batch, _FEWEST_REPEATS), _MOST_REPEATS)

    def _reproduction(self, level: int) -> Reproduction:
        self._has_repeated = True
        noise = self._record.values.get(_NOISE, {}).get(str(level), ())
        return Reproduction(self._record, level, self._pool, self._interrupts, noise)

    def _repeat_stored(
        self, level: int, count: int, edited: Sequence[str] = ()
    ) -> tuple[int, str | None]:
        """How many runs that took, and the difference if there is one."""
        runs, trial = self._record.runs(level), self._reproduction(level)
        dates = self._look(level).modified if edited else {}
        # An edit may have come while the campaign ran, and an imported table may lack digits.
        earlier = runs.finished < min((dates.get(name, np.inf) for name in edited), default=np.inf)
        simulated = runs.ok & (runs.worker >= 0)
        rows = simulated if simulated.sum() >= count else runs.ok
        rows = rows & earlier if (rows & earlier).any() else rows
        difference = trial.difference(runs.input[rows], runs.output[rows], count, runs.seed[rows])
        if not difference and not level and count > 1 and self._job.model.gradient:
            difference = trial.gradient_difference(self._record)
        if trial.noise:
            self._store.set(_NOISE, self._record.values.get(_NOISE, {}) | {str(level): trial.noise})
        return trial.count, difference

    def _news(self, level: int, names: list[str]) -> str:
        if names == [_UNRECORDED]:
            return f"{_subject(level)} may have changed: {_UNRECORDED}."
        return f"{_subject(level)} has changed since the last run: {abridged(names, 5)}."

    def _note_change(self, level: int, names: list[str], repeated: int) -> None:
        if names == [_UNRECORDED]:
            return
        changed = [f"{name} of cheaper level {level}" for name in names] if level else names
        answers = int(self._record.runs(level).ok.sum())
        self._add_change({"changed": changed, "answers": answers, "repeated": repeated})

    def _add_change(self, entry: Json) -> None:
        self._store.set(MODEL_CHANGES, [*self._record.values.get(MODEL_CHANGES, []), entry])


def crashes_before_edit(record: Record) -> Rows:
    crashed = np.flatnonzero(record.evaluations.crashed)
    return crashed if record.values.get(RETRY_DUE) else crashed[:0]


def _subject(level: int) -> str:
    return f"Cheaper level {level}" if level else "The model"
