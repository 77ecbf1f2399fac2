"""What a campaign found, in figures and in words, from its record alone."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pfgp_hpc.assessment import Assessment, Crossing, Interval, IntervalKind, Verdict
from pfgp_hpc.core import MAX_SURROGATE_RUNS
from pfgp_hpc.job import Job
from pfgp_hpc.privacy import without_addresses
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.report import answers, designs, randomness, results
from pfgp_hpc.report.audits import AuditSummary, audit_of
from pfgp_hpc.report.cheaper import (
    LevelSummary,
    describe_levels,
    level_warnings,
    summarise_levels,
    total_cost,
)
from pfgp_hpc.report.designs import DesignSummary
from pfgp_hpc.report.results import (
    Answer,
    CheckSummary,
    ConditionSummary,
    CurvePoint,
    LifePeriod,
    reliability_index,
)
from pfgp_hpc.report.stop_reason import shortfall_warnings, why
from pfgp_hpc.report.timing import Seconds, time_spent, worker_warnings
from pfgp_hpc.report.wording import duration, ends, percent, printable, probability
from pfgp_hpc.report.worker_use import Mode, WorkerUse
from pfgp_hpc.store import Record, driver_alive
from pfgp_hpc.store.record import MODEL_CHANGES
from pfgp_hpc.text import abridged, counted, quote

_CRASH_POLICIES = {
    "unknown": "the interval allows for their being either safe or failures",
    "failure": "they count as failures",
    "safe": "they count as safe",
    "abort": "they end the campaign",
}
_DISAGREEMENT = "The audit disagrees with the campaign, so do not rely on the campaign's interval."
_OVERRULED = "Undecided: an audit has contradicted the campaign. Run the campaign again."
_EARLIER = "Made before the latest estimate. "
_PAST_LIMIT = f"The surrogate learns from the first {MAX_SURROGATE_RUNS:,} answers and no more."
_OUTDATED = (
    "This answer is from a release that took the inputs' data as exact, and may be far too low. "
    "Run the job again, which reuses the simulations."
)
_WORDS = ("headline", "judgement", "why", "details")
_WIDTH, _OBSERVATIONS_SHOWN = 100, 20


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The estimate and its ends are None while there is no answer."""

    estimate: float | None
    lower: float | None
    upper: float | None
    confidence: float
    interval_kind: IntervalKind
    stochastic: bool  # whether it is the probability that a run of such a model fails
    # A missed region beyond a flat boundary would have been found, if it were this probable.
    detectable: float | None
    detectable_anywhere: float | None  # likewise, one of any shape
    reliability_index: float | None
    verdict: Verdict | None  # None without a target, and while it is undecided
    design: DesignSummary | None  # With one, the figures are of that design.
    checks: list[CheckSummary]
    life: list[LifePeriod]
    curve: list[CurvePoint]
    crossing: Crossing | None
    evaluations: int
    failed: int  # crashed runs, in the released spelling
    pending: int
    cost: float  # in full runs. The three counts above are of the full model alone.
    cheaper: list[LevelSummary]
    iterations: int
    stop_reason: str
    warnings: list[str]
    seconds: Seconds
    busy_share: float | None
    mode: Mode | None  # that was used; None if no worker has run anything
    enough_workers: int | None  # if that is half of them or fewer
    conditions: list[ConditionSummary]
    mean_excess: Interval | None
    audit: AuditSummary | None
    headline: str = field(repr=False)
    judgement: str = field(repr=False)  # the verdict in words, if there is a target
    why: str = field(repr=False)
    details: list[tuple[str, str]] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as `--json` prints them."""
        figures = asdict(Summary(**{key: getattr(self, key) for key in Summary.__annotations__}))
        return {key: value for key, value in figures.items() if key not in _WORDS}

    def __str__(self) -> str:
        notes = [*self.details, *(("Warning", warning) for warning in self.warnings)]
        opening = filter(None, (self.judgement, self.headline, self.why))
        return "\n".join([*map(_wrap, opening), "", *labelled(notes)])


def summarise(record: Record) -> Summary:
    job, runs, history = record.job, record.evaluations, record.current_history
    assessment = results.latest(record)
    found = current_answers(record)
    head = found[assessment.governing] if assessment else None
    goal = history[-1].notes.get("goal", {}) if history else {}
    confidence = goal.get("confidence", job.stop.confidence)
    interval = assessment.interval if assessment else None
    is_sampled = job.sampling.method != "surrogate" or (assessment and assessment.is_sampled)
    kind: IntervalKind = "confidence" if is_sampled else "credible"
    session = last_session(record, audit=False)
    seconds, busy_share = time_spent(record)
    audit, levels, use = audit_of(record), summarise_levels(record), WorkerUse.of(record)
    warnings = _warnings(record, session, assessment)
    is_audited, judgement = _is_of(audit, assessment), answers.describe_verdict(found)
    if audit and audit.agrees is False and is_audited:
        warnings.append(_DISAGREEMENT)
        judgement = judgement and _OVERRULED
    if design := designs.summarise_design(job, assessment, found):
        level = f"{percent(confidence)} credible"
        own = designs.describe_choice(job, design, found, level)
        judgement = f"{judgement} {own}" if judgement == _OVERRULED else own
    met = [each.target for each in found if each.verdict == "meets" and each.target]
    anywhere = assessment.detectable_anywhere if assessment else None
    if audit and audit.detectable and audit.agrees is not False and not job.life:
        anywhere = min(anywhere or 1, audit.detectable)
    return Summary(
        estimate=interval.estimate if interval else None,
        lower=interval.lower if interval else None,
        upper=interval.upper if interval else None,
        confidence=confidence,
        interval_kind=kind,
        stochastic=record.is_stochastic,
        detectable=assessment.detectable if assessment else None,
        detectable_anywhere=anywhere,
        reliability_index=reliability_index(interval.estimate) if interval else None,
        verdict=results.verdict_of(found),
        design=design,
        checks=[each.summary for each in found if job.checks],
        life=head.life if head else [],
        curve=results.curve_of(found, head) if head else [],
        crossing=results.crossing_of(found),
        evaluations=int((~runs.pending).sum()),
        failed=int(runs.crashed.sum()),
        pending=len(record.pending_rows()),
        cost=total_cost(record),
        cheaper=levels,
        iterations=len(history),
        stop_reason=session["stop"],
        warnings=warnings,
        seconds=seconds,
        busy_share=busy_share,
        mode=use.mode if use else None,
        enough_workers=use.enough if use else None,
        conditions=head.conditions if head else [],
        mean_excess=head.mean_excess if head else None,
        audit=audit,
        headline=_headline(record, head, f"{percent(confidence)} {kind}"),
        judgement=judgement,
        why=why(record, session, assessment),
        details=[
            *randomness.describe(record, head.assessment if head else None),
            *describe_observations(job),
            *designs.describe_design(design),
            *answers.describe(found),
            *(
                ("Reliability index", words + (", over the whole life" if job.life else ""))
                for words in _index(interval, is_bound=is_only_a_bound(record))
            ),
            *answers.describe_conditions(found),
            *([("Audit", ("" if is_audited else _EARLIER) + audit.sentence)] if audit else []),
            *_search(job, assessment, anywhere, min(met, default=None)),
            *_kernel(job),
            *_simulations(record),
            *describe_levels(record, levels),
            *([("Workers", str(use))] if use else []),
            ("Time", _time(seconds, busy_share)),
        ],
    )


def describe_observations(job: Job) -> list[tuple[str, str]]:
    lines = [line for each in job.observed for line in each.words]
    if len(lines) > _OBSERVATIONS_SHOWN:
        lines[_OBSERVATIONS_SHOWN:] = [f"and {len(lines) - _OBSERVATIONS_SHOWN} more"]
    return [("Observed", line) for line in lines]


def current_answers(record: Record) -> list[Answer]:
    """They have no verdicts while an audit contradicts them."""
    audit, assessment = audit_of(record), results.latest(record)
    found = results.answers_of(record.job, assessment)
    if audit and audit.agrees is False and _is_of(audit, assessment):
        return [each.overruled() for each in found]
    return found


def _is_of(audit: AuditSummary | None, assessment: Assessment | None) -> bool:
    return bool(audit and assessment and audit.campaign == assessment.of_a_run)


def _warnings(record: Record, session: dict[str, Any], assessment: Assessment | None) -> list[str]:
    history = record.current_history
    warnings = [*(history[-1].assessment.warnings if history else ()), *session.get("warnings", [])]
    warnings += [*record.job.output_warnings(), *worker_warnings(record), *_edit_warnings(record)]
    warnings += level_warnings(record)
    if record.is_outdated:
        warnings.append(_OUTDATED)
    if reasons := [each.reason for each in record.gradients.values() if each.reason]:
        lacking = counted(len(reasons), "run")
        warnings.append(f"The model gave no gradient for {lacking}. The first reason: {reasons[0]}")
    if session["stop"] != "running":  # or the driver may be in the middle of writing
        warnings += record.damage
    if assessment and session["stop"] == "budget" and _has_failure(record):
        warnings += shortfall_warnings(record, assessment)
    if history and history[-1].has_surrogate and record.evaluations.ok.sum() > MAX_SURROGATE_RUNS:
        warnings.append(_PAST_LIMIT)
    return warnings


def summarise_audit(record: Record) -> tuple[str, dict[str, Any]]:
    """The latest audit in words, and in figures that are named as a campaign's are."""
    audit, session = audit_of(record), last_session(record, audit=True)
    seconds, busy_share = time_spent(record, audit=True)
    figures = asdict(audit) if audit else {}
    words = [_wrap(figures.pop("sentence", "The audit has not begun."))]
    warnings = [*session.get("warnings", []), *worker_warnings(record), *_edit_warnings(record)]
    if audit and audit.agrees is False:
        warnings.append(_DISAGREEMENT)
    if session["stop"] != "budget":
        words.append(_wrap(why(record, session, None)))
    notes = [("Time", _time(seconds, busy_share)), *(("Warning", each) for each in warnings)]
    figures |= {"iterations": len(record.current_history), "stop_reason": session["stop"]}
    figures |= {"interval_kind": "confidence", "warnings": warnings, "seconds": asdict(seconds)}
    return "\n".join([*words, "", *labelled(notes)]), figures


def is_only_a_bound(record: Record) -> bool:
    """Whether no failure has been seen, so that an estimate would be mere extrapolation."""
    if not (history := record.current_history):
        return False
    interval = history[-1].assessment.interval
    return interval.estimate == 0 or (interval.lower == 0 and not _has_failure(record))


def _has_failure(record: Record) -> bool:
    job, runs = record.job, record.evaluations
    g = job.failure.limit_states(runs.output, runs.input)[~runs.pending]
    return bool(failures(g, results.governing_join(record), job.model.on_error == "failure").any())


def last_session(record: Record, *, audit: bool) -> dict[str, Any]:
    """The campaign's latest session, or the audit's, with a "stop" even if it has not ended."""
    sessions: list[dict[str, Any]] = record.values.get("sessions", [])
    mine = [each for each in sessions if (each["command"] == "audit") == audit]
    session = mine[-1] if mine else {}
    is_latest = not sessions or session is sessions[-1]
    alive = record.path is None or driver_alive(record.path)
    # People pass results on, and an address lets whoever has it run the model.
    warnings = [*map(without_addresses, session.get("warnings", []))]
    shown = {"warnings": warnings, "error": without_addresses(session.get("error", ""))}
    return {"stop": "running" if alive and is_latest else "killed"} | session | shown


def labelled(notes: list[tuple[str, str]]) -> list[str]:
    """Sentences in a column beside their labels."""
    width = max((len(label) for label, _ in notes), default=0) + 4
    return [_wrap(text, f"  {label}".ljust(width)) for label, text in notes]


def _wrap(text: str, lead: str = "") -> str:
    indent = " " * len(lead)
    wrapper = textwrap.TextWrapper(
        _WIDTH - len(lead), break_long_words=False, break_on_hyphens=False
    )
    lines = [line for part in printable(text).splitlines() for line in wrapper.wrap(part)]
    return lead + f"\n{indent}".join(lines)


def _headline(record: Record, answer: Answer | None, level: str) -> str:
    job = record.job
    event = f"probability that {(answer or job).failure.describe()}"
    if job.life:
        event += f" at any time up to {job.life.name} {job.life.life.periods}"
    if job.observed:
        event += ", given the observations,"
    if answer is None:
        yet = "" if last_session(record, audit=False)["stop"] == "observations" else " yet"
        return f"There is no estimate{yet} of the {event.rstrip(',')}."
    event += randomness.qualifier(record)
    interval = answer.assessment.interval
    opening = f"The worst check is {quote(answer.name)}: the" if answer.name else "The"
    if is_only_a_bound(record):
        return f"{opening} {event} is at most {probability(interval.upper)} ({level} bound)."
    return (
        f"{opening} {event} is {probability(interval.estimate, interval.half_width)} "
        f"({level} interval {ends(interval)})."
    )


def _search(
    job: Job, assessment: Assessment | None, anywhere: float | None, met: float | None
) -> Iterator[tuple[str, str]]:
    """`met` is the target, if the design meets one."""
    if not assessment:
        return
    promises = []
    if flat := assessment.detectable:
        promises.append(
            "A further failure region beyond a flat boundary would have been found, in 19 of 20 "
            f"directions, if its probability were {flat:.2g} or more."
        )
    if anywhere and assessment.is_stochastic:
        promises.append(
            "Failures that leave no trace in the other runs, such as a rare collapse or a pocket, "
            f"add less than {anywhere:.2g} to the probability."
        )
    elif anywhere:
        promises.append(
            "A missed region of any shape, even a pocket that leaves no trace in the output around "
            f"it, is less probable than {anywhere:.2g}."
        )
    elif flat:
        promises.append("That does not hold for a narrow band or a pocket.")
    if met and anywhere and anywhere > met:
        test = "" if randomness.removes_noise(job) else "; `pfgp audit` can test that"
        promises.append(f"The verdict takes it that there is none{test}.")
    if promises:
        scope = ["These figures are for the first period, or the last."] if job.life else []
        yield "Missed regions", " ".join(promises + scope)


def _kernel(job: Job) -> Iterator[tuple[str, str]]:
    if job.surrogate.kernel == "gpytorch":
        yield (
            "Kernel",
            "The answer is from a GPyTorch kernel, which the campaign does not store. A report's "
            "figures, the sensitivities and an audit rest on our own, fitted to the same runs.",
        )


def _index(interval: Interval | None, *, is_bound: bool) -> Iterator[str]:
    if not interval:
        return
    index, least, most = map(reliability_index, (interval.estimate, interval.upper, interval.lower))
    if is_bound:
        index = None
    if index is not None and least is not None and most is not None:
        yield f"{index:z.2f} ({least:z.2f} to {most:z.2f})"
    elif least is not None:
        about = "" if index is None else f"{index:z.2f}, and "
        yield f"{about}at least {least:z.2f}"
    elif index is not None:
        yield f"{index:z.2f}"


def _simulations(record: Record) -> Iterator[tuple[str, str]]:
    runs, job = record.evaluations, record.job
    done = ~runs.pending
    parts = {
        "imported": done & (runs.origin == "import"),
        "for audits": done & (runs.origin == "audit"),
    }
    among = " and ".join(f"{rows.sum():,} {word}" for word, rows in parts.items() if rows.any())
    pending = len(record.pending_rows())
    text = f"{done.sum():,}" + (f" ({among})" if among else "")
    iterations = len(record.current_history)
    text += f" in {counted(iterations, 'iteration')}" if iterations else ""
    yield "Simulations", text + (f", and {pending:,} proposed but unfinished" if pending else "")
    drawn = runs.input[done & (runs.origin != "repeat")]
    if record.is_repeatable and (copies := len(drawn) - len(np.unique(drawn, axis=0))):
        yield "Repeats", f"{copies:,} of those drew an earlier point, and took its result unrun."
    if record.gradients:
        yield "Gradients", f"{len(record.gradients):,}"
    if crashed := int(runs.crashed.sum()):
        reason, times = Counter(runs.reason[runs.crashed]).most_common(1)[0]
        policy = _CRASH_POLICIES[job.model.on_error]
        if job.designs and job.model.on_error == "unknown":
            policy = "a design must meet its target even if they are failures"
        which = "Reason" if times == crashed else f"Commonest reason ({times:,})"
        yield "Crashed runs", f"{crashed:,} gave no answer; {policy}. {which}: {reason}"
    if (earlier := record.earlier_runs)[0]:
        made, unused = f"{counted(earlier[0], 'simulation')} made", earlier[0] - earlier[1]
        but = f", but for {unused:,} that these all but rule out" if unused else ""
        yield "Changed inputs", f"It reuses the {made} for earlier distributions{but}."
    for account in record.values.get("imports", []):
        yield "Imported", account
    if edits := [each for each in record.values.get(MODEL_CHANGES, []) if each["repeated"]]:
        names = [*dict.fromkeys(name for each in edits for name in each["changed"])]
        repeated = counted(sum(each["repeated"] for each in edits), "repeated run")
        yield "Model changes", f"{abridged(names, 5)}. {repeated} agreed with the stored ones."


def _edit_warnings(record: Record) -> Iterator[str]:
    for change in record.values.get(MODEL_CHANGES, []):
        if not change["repeated"]:
            yield (
                f"The model was changed ({abridged(change['changed'], 5)}) after it had given "
                f"{counted(change['answers'], 'answer')}, which are still used. If the change "
                "alters them, this result is not the new model's: start a new campaign file."
            )


def _time(seconds: Seconds, busy_share: float | None) -> str:
    text = f"{duration(seconds.wall)} in all; {duration(seconds.driver)} in the driver"
    if busy_share is None:
        return text
    return f"{text} and {duration(seconds.model)} in the model; workers {busy_share:.0%} busy"
