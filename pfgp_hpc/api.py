"""The Python interface: `estimate`, `Campaign` for ask and tell, and `load`."""

import logging
import operator
import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from pfgp_hpc.campaign import repeats
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.loop import Watcher, run_campaign
from pfgp_hpc.campaign.planner import Planner, Work
from pfgp_hpc.campaign.session import Session, last_stop
from pfgp_hpc.core import Array, Rows
from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.job import Job
from pfgp_hpc.kernel_argument import without_kernel
from pfgp_hpc.model_argument import ModelArgument, with_named_levels
from pfgp_hpc.report.progress import Progress, Silence
from pfgp_hpc.result import Result
from pfgp_hpc.result_audit import Source
from pfgp_hpc.store import Record, Runs, Store, read_record
from pfgp_hpc.store.runs import TOLD
from pfgp_hpc.text import counted, suggest

# Each is a frozen SciPy distribution, a constant, or a job file's table for an input.
Inputs = Sequence[Any] | Mapping[str, Any]
FilePath = str | os.PathLike[str]

_TABLE_OF = {
    "output": "failure",
    "above": "failure",
    "below": "failure",
    "outside": "failure",
    "abs_tol": "stop",
    "rel_tol": "stop",
    "max_evaluations": "stop",
    "seed": "sampling",
}
_NONE_ASKED = (
    "Nothing that was told is for the %s that the campaign waits for. If it was meant to be, give "
    "the inputs with more digits."
)


class Keywords(TypedDict, total=False):
    """The commonest keys of a job file, and `settings` for any of its tables."""

    output: int | str
    above: float | str
    below: float | str
    outside: Sequence[float]
    abs_tol: float
    rel_tol: float
    max_evaluations: int
    seed: int
    settings: Mapping[str, Any]


def estimate(
    model: Callable[..., Any] | str | Sequence[str],
    inputs: Inputs,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    path: FilePath | None = None,
    progress: bool = False,
    gradient: Callable[..., Any] | None = None,
    force: bool = False,
    **keywords: Unpack[Keywords],
) -> Result:
    """The probability that the model's output is `above`, or `below`, a threshold.

    `model` is a function of the inputs by name or of one point (D,), called from `workers` threads,
    or a `umbridge.Model` or `umbridge.HTTPModel`, or the URL of a UM-Bridge server, or a list of
    URLs. With `path`, the campaign is kept in that file, and the same call resumes it. Ctrl-C
    returns what has been found so far.

    An `executor`, such as a process pool or Dask's, makes the calls in place of the threads, with
    `workers` of them under way at once.

    `gradient` is called as the function is, and returns its slopes (D,) or (m, D). With `force`,
    the file's runs are used even if the model no longer gives their answers.
    """
    interrupts = Interrupts()
    given = ModelArgument(model, gradient, executor)
    settings, cheaper = with_named_levels(keywords.get("settings"), given.in_process)
    settings, kernel = without_kernel(settings)
    job = _job(inputs, keywords | {"settings": settings}, given.table)
    given.check(job.model)
    with ExitStack() as stack:
        ready = stack.enter_context(given.pool(workers, cheaper, force=force))
        opened = Store.open(Path(path) if path else None, job, tentative=True, any_model=force)
        store = stack.enter_context(opened)
        store.user_kernel = kernel
        silence = Silence(until=lambda: interrupts.heard_ctrl_c)
        watcher: Watcher = stack.enter_context(Progress()) if progress else silence
        stack.enter_context(interrupts.listening(signal.SIGINT))
        run_campaign(store, ready, interrupts, watcher, force=force)
    source = Source(store, model, workers=None if executor else workers)
    result = Result.of(store.record, source)
    if result.stop_reason == "model_error":
        raise PfgpError(store.record.values["sessions"][-1]["error"])
    return result


def load(path: FilePath) -> Result:
    """Read a campaign file, also while it is being written."""
    return Result.of(read_record(Path(path)), Source())


class Campaign:
    """A campaign whose simulations you run yourself: `ask` for points, and `tell` their outputs.

    With `path`, each call works on that file and lets go of it, so one process may ask and another
    tell, days later.
    """

    def __init__(
        self, inputs: Inputs, *, path: FilePath | None = None, **keywords: Unpack[Keywords]
    ) -> None:
        settings, _ = with_named_levels(keywords.get("settings"), None)
        settings, self._kernel = without_kernel(settings)
        self._job = _job(inputs, keywords | {"settings": settings}, {})
        if self._job.model.gradient:
            raise InputError("ask and tell take no gradients. Leave model.gradient out.")
        if self._job.model.seed:
            raise InputError("with ask and tell you seed each run. Give model.stochastic instead.")
        if not all(level.cost for level in self._job.model.cheaper):
            raise InputError("ask and tell cannot time runs, so give each cheaper level its cost.")
        self._path = Path(path).absolute() if path else None
        with Store.open(self._path, self._job, brief=True) as store:
            self._memory = None if self._path else store
        self._bookmark = store.bookmark

    @overload
    def ask(self, count: int | None = None) -> Array: ...

    @overload
    def ask(self, count: int | None = None, *, levels: Literal[True]) -> tuple[Array, Rows]: ...

    def ask(self, count: int | None = None, *, levels: bool = False) -> Array | tuple[Array, Rows]:
        """The points (k, D) to simulate now; none when the campaign is finished.

        Without `count`, these are the points still untold, or else a new batch. With it, they are
        up to `count` further points that allow for the untold ones; none may then also mean that
        those must be told first.

        With `levels`, cheaper runs come too, and with the points the level (k,) of each: 0 for
        the full model, and from 1 for those of `model.cheaper`.
        """
        if count is not None and operator.index(count) < 1:
            raise InputError(f"count must be at least 1, not {count}.")
        with self._turn(with_levels=levels) as (store, planner):
            work = planner.unfinished()
            if planner.stop_reason():
                work = {}
            elif count or not work:
                planner.require_room()
                work = _propose(store, planner, count)
            work = work | {0: repeats.to_run(store.record, work.get(0, np.arange(0)))}
            inputs = [store.record.runs(level).input[rows] for level, rows in work.items()]
        points = self._job.space().with_text(np.vstack(inputs))
        return (points, np.repeat([*work], [*map(len, inputs)])) if levels else points

    def tell(self, points: ArrayLike, outputs: ArrayLike, levels: ArrayLike | None = None) -> None:
        """Give the outputs (k,) or (k, m) at `points` (k, D), with NaN for a run that crashed.

        The points may come in any order and need not have been asked for. One point may be (D,).
        `levels` is as `ask` gives it, or one number for all.
        """
        runs = _runs(self._job, points, outputs)
        has_answer, size = not runs.crashed.all(), runs.output.shape[1]
        runs = runs.by_level(_levels(self._job, levels, len(runs.input)))
        with self._turn() as (store, _):
            record = store.record
            if levels is None and any(record.runs(k).pending.any() for k in self._job.levels):
                raise InputError(
                    "Cheaper runs have been asked for, so say which level these are of: "
                    "tell(points, outputs, levels), with 0 for the full model."
                )
            if has_answer:
                store.check_model(None, size)
            waiting = _pending(record)
            store.add_runs(runs)
            repeats.copy_results(store)
            if waiting and _pending(record) == waiting:
                logging.getLogger(__name__).warning(_NONE_ASKED, counted(waiting, "point"))

    def result(self) -> Result:
        """The answer from all that has been told."""
        with self._turn() as (store, planner):
            planner.catch_up()
        return Result.of(store.record.copy(), Source(store))

    @contextmanager
    def _turn(self, *, with_levels: bool = True) -> Iterator[tuple[Store, Planner]]:
        # After an error the record may be ahead of its file, and so is read anew.
        bookmark, self._bookmark = self._bookmark, None
        opened = Store.open(self._path, self._job, brief=True, bookmark=bookmark)
        with nullcontext(self._memory) if self._memory else opened as store:
            store.user_kernel = self._kernel
            planner, started = Planner(store, workers=1, with_levels=with_levels), time.time()
            was = last_stop(store.record, "ask")
            yield store, planner
            stop = planner.stop_reason() or "waiting"
            batch = planner.options.batch
            Session(store, "ask", started=started, workers=1, batch=batch).end(
                stop, **planner.shortage
            )
            if stop != "waiting" and stop != was:
                store.refresh()
        self._bookmark = store.bookmark


def _propose(store: Store, planner: Planner, count: int | None) -> Work:
    """New rows, unless the campaign is finished or must wait."""
    while True:
        question = planner.question(count or planner.batch_size(planner.options.batch))
        work, _ = planner.accept(question.answer())
        has_copied = repeats.copy_results(store)
        if not has_copied or any(store.record.runs(k).pending[work[k]].any() for k in work):
            return work


def _pending(record: Record) -> int:
    return sum(int(record.runs(level).pending.sum()) for level in record.tables)


def _levels(job: Job, levels: ArrayLike | None, count: int) -> Rows:
    given, most = np.asarray(0 if levels is None else levels), len(job.model.cheaper)
    if given.shape not in ((), (count,)) or not np.isin(given, np.arange(most + 1)).all():
        raise InputError(
            f"levels must be a number from 0 to {most}, or one for each point. 0 is the full "
            "model, and the tables of model.cheaper are numbered from 1."
        )
    return np.broadcast_to(given, count).astype(np.intp)


def _job(inputs: Inputs, keywords: Keywords, model: dict[str, Any]) -> Job:
    given: dict[str, Any] = dict(keywords)
    settings = given.pop("settings", None) or {}
    if not isinstance(settings, Mapping) or "inputs" in settings:
        raise InputError("settings must be a dict of a job file's tables, other than inputs.")
    tables: dict[str, Any] = {"model": model, "inputs": _input_tables(inputs)}
    for key, value in given.items():
        if key not in _TABLE_OF:
            hint = suggest(key, _TABLE_OF) or " Other keys of a job file go in settings."
            raise TypeError(f"There is no argument {key!r}.{hint}")
        if value is not None:
            tables.setdefault(_TABLE_OF[key], {})[key] = value
    for name, table in settings.items():
        tables[name] = {**tables.get(name, {}), **table} if isinstance(table, Mapping) else table
    if not tables.keys() & {"failure", "checks"}:
        raise InputError("Say what failure is, with above=THRESHOLD or below=THRESHOLD.")
    return Job.from_dict(tables)


def _input_tables(inputs: Inputs) -> list[dict[str, Any]]:
    def table(item: Any) -> dict[str, Any]:
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, list | tuple | np.ndarray):
            raise InputError(
                'An input cannot be a bare list. Write {"distribution": "discrete", "values": ...} '
                'for classes, or {"distribution": "measured", "data": ...} for measurements.'
            )
        return {"value" if isinstance(item, int | float | np.number) else "distribution": item}

    if isinstance(inputs, Mapping):
        return [table(item) | {"name": name} for name, item in inputs.items()]
    if isinstance(inputs, list | tuple):
        return [table(item) for item in inputs]
    raise InputError("inputs must be a list of distributions, or a dict of them by name.")


def _runs(job: Job, points: ArrayLike, outputs: ArrayLike) -> Runs:
    size = len(job.inputs)
    try:
        if job.space().has_text and np.shape(points := np.array(points, object))[-1:] == (size,):
            convert = np.frompyfunc(lambda item, value: item.number_of(value), 2, 1)
            points = convert(np.array(job.inputs, object), points)
        inputs: Array = np.ma.array(points, float, copy=True).filled(np.nan)
        values: Array = np.ma.array(outputs, float, copy=True).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"points and outputs must be arrays of numbers: {error}") from None
    if inputs.shape == (size,):
        inputs, values = inputs[None], values.reshape(1, -1)
    if inputs.shape[1:] != (size,) or values.shape[:1] != inputs.shape[:1] or not values.size:
        raise InputError(
            f"For {counted(size, 'input')}, points must be (k, {size}) and outputs (k,) or (k, m), "
            f"with k above 0. They are {inputs.shape} and {values.shape}."
        )
    impossible = ~np.isfinite(inputs) | job.joint_space().impossible(inputs)
    for row, column in np.argwhere(impossible):
        name = job.inputs[column].name
        raise InputError(f"Point {row} has {name} = {inputs[row, column]}, which it cannot be.")

    values = job.without_invalid_infinities(values.reshape(len(inputs), -1))
    crashed = np.asarray(np.isnan(values).any(axis=1))
    if not crashed.all():
        job.check_outputs(values.shape[1])
    values[crashed] = np.nan
    reason = np.where(crashed, "the output that was told is not finite", "").astype(object)
    return Runs(
        source=TOLD,
        input=job.joint_space().exact(inputs),
        output=values,
        crashed=crashed,
        reason=reason,
    )
