"""`result.audit`: the latest audit's figures and, when it is called, a new audit."""

import signal
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pfgp_hpc.campaign.auditing import check_audit, run_audit
from pfgp_hpc.campaign.consent import job_with_model, job_with_stored_model
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.campaign.loop import Watcher
from pfgp_hpc.errors import InputError, PfgpError
from pfgp_hpc.model_argument import ModelArgument
from pfgp_hpc.report.audits import AuditSummary, audit_of
from pfgp_hpc.report.progress import Progress, Silence
from pfgp_hpc.store import Record, Store
from pfgp_hpc.workers.pool import local_pool

# The keys of [model] that a model which is given takes the place of.
_OF_A_SERVER = ("command", "url", "image", "runtime", "runtime_args", "env", "secrets")


@dataclass(frozen=True)
class Source:
    """Where a result came from, as far as this process knows."""

    store: Store | None = None
    model: Any = None  # as `estimate` was given it
    workers: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, ()  # A result can be pickled, though a model or an open file cannot.


class Audit:
    on_finish: Callable[[Record, Source], None]

    def __init__(self, latest: AuditSummary | None, record: Record, source: Source) -> None:
        self._latest, self._record, self._source = latest, record, source

    def __call__(
        self,
        evaluations: int = 200,
        *,
        model: Any = None,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> AuditSummary:
        """Check the answer with so many fresh simulations, as `pfgp audit` does.

        The `model` is that of `estimate`, which a result from elsewhere must be given.
        """
        record, source, interrupts = self._record, self._source, Interrupts()
        check_audit(record, evaluations)
        model, workers = source.model if model is None else model, workers or source.workers
        if model is not None:
            given = ModelArgument(model, None, executor)
            own = source.store.job if source.store else record.job
            table = {
                k: x for k, x in own.settings.get("model", {}).items() if k not in _OF_A_SERVER
            }
            table = {key: x for key, x in (given.table | table).items() if x is not None}
            job, pool = job_with_model(record, table), given.pool(workers)
        elif record.job.model.has_server:
            job, pool = job_with_stored_model(record, yes=False), local_pool(workers)
        else:
            raise InputError("This result does not know its model. Give it, as audit(model=f).")
        with ExitStack() as stack:
            ready = stack.enter_context(pool)
            if record.path:
                store = stack.enter_context(Store.open(record.path, None, tentative=True))
            else:
                store = source.store or Store(record, None, None)
            silence = Silence(until=lambda: interrupts.heard_ctrl_c)
            watcher: Watcher = stack.enter_context(Progress(audit=True)) if progress else silence
            stack.enter_context(interrupts.listening(signal.SIGINT))
            run_audit(store, job, ready, interrupts, watcher, evaluations)
        self.on_finish(store.record.copy(), source)
        session, found = store.record.values["sessions"][-1], audit_of(store.record)
        if session.get("stop") == "model_error" or not found:
            raise PfgpError(session.get("error", "The audit was stopped before it had begun."))
        return found

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in AuditSummary.__annotations__:
            raise AttributeError(name)
        if self._latest is None:
            raise AttributeError(f"There is no audit yet, and so no {name}. Call result.audit().")
        return getattr(self._latest, name)

    def __bool__(self) -> bool:
        return self._latest is not None

    def __eq__(self, other: object) -> bool:
        return self._latest == (other._latest if isinstance(other, Audit) else other)

    def __hash__(self) -> int:
        return hash(self._latest)

    def __repr__(self) -> str:
        return repr(self._latest)
