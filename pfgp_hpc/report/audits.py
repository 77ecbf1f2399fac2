"""The latest audit of a record, in figures and in a sentence."""

from dataclasses import dataclass

from pfgp_hpc.assessment import Interval
from pfgp_hpc.store import Record
from pfgp_hpc.text import counted


@dataclass(frozen=True, kw_only=True)
class AuditSummary:
    """The latest audit. The verdict's fields are None until it is finished."""

    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    confidence: float
    agrees: bool | None = None
    misclassified: int | None = None
    detectable: float | None = None  # the probability of the smallest missed region it would see
    evaluations: int
    failed: int  # crashed runs, in the released spelling
    pending: int
    campaign: Interval  # the answer that was audited
    sentence: str


def audit_of(record: Record) -> AuditSummary | None:
    audit = record.values.get("audits", [None])[-1]
    if audit is None or audit["question"] != record.question:
        return None
    rows = slice(audit["first"], audit["first"] + audit["count"])
    pending = int(record.evaluations.pending[rows].sum())
    finished = audit["count"] - pending
    unfinished = (
        f"The audit is unfinished, at {finished:,} of {counted(audit['count'], 'simulation')}. "
        f"`pfgp audit` with --evaluations {audit['asked']} goes on with it."
    )
    verdict = audit["verdict"] or {"sentence": unfinished}
    scope = " It is of the job as it stands, and not of the curve." if record.job.curve else ""
    if record.job.designs:
        scope = " It is of the design, and not of the bound on the cost."
    if life := record.job.life:
        run = f"{life.name} {life.life.periods} alone" if life.time else "one run's whole history"
        scope += f" It is of {run}, and not of the life."
    return AuditSummary(
        confidence=audit["confidence"],
        evaluations=finished,
        failed=int(record.evaluations.crashed[rows].sum()),
        pending=pending,
        campaign=Interval(**audit["campaign"]),
        **verdict | {"sentence": verdict["sentence"] + scope},
    )
