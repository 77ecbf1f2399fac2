"""The simulations: each level's, those that crashed, and each start."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.report.cheaper import use_of
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.sheets.basis import value_of
from pfgp_hpc.report.sheets.sheet import Cell, Number, Sheet, number
from pfgp_hpc.report.wording import duration, moment, named
from pfgp_hpc.store import Record

_REASONS, _CRASHED_RUNS, _SESSIONS = 8, 10, 20
_LOG_LINES = 8


@dataclass(frozen=True)
class Reason:
    """Why some runs gave no answer, and the end of the log of the first of them."""

    text: str
    count: int
    log: str


def levels(findings: Findings) -> Iterator[Sheet]:
    summary = findings.summary
    counts = [number(count, ",") for count in (summary.evaluations, summary.failed)]
    rows: list[list[Cell]] = [["Full model", "", *counts, number(1, "d"), counts[0], ""]]
    for each in summary.cheaper:
        cost = each.cost_per_run or None
        rows.append([f"Cheaper level {each.level}", use_of(findings.record, each)])
        rows[-1] += [number(each.evaluations, ","), number(each.failed, ","), number(cost)]
        rows[-1] += [
            number(cost and cost * each.evaluations, ",.1f"),
            number(each.correlation, "z.3f"),
        ]
    header = ["Level", "Use", "Runs", "Crashed", "Cost of one", "Cost of all", "Correlation"]
    caption = (
        f"Costs are in runs of the full model, and come to {summary.cost:,.1f}. The correlation is "
        "with the full model, at the points where both have run."
    )
    if summary.cheaper:
        yield Sheet("levels", header, rows, 2, caption)


def reasons(record: Record) -> list[Reason]:
    runs = record.evaluations
    texts, logs = runs.reason[runs.crashed].tolist(), runs.log[runs.crashed]
    return [
        Reason(text, count, "\n".join(logs[texts.index(text)].splitlines()[-_LOG_LINES:]))
        for text, count in Counter(texts).most_common(_REASONS)
    ]


def crashed_runs(findings: Findings) -> Iterator[Sheet]:
    runs, order = findings.record.evaluations, findings.order[:5]
    crashed = np.flatnonzero(runs.crashed)
    if not len(crashed):
        return
    columns = [findings.space.random[index] for index in order]
    shown = [findings.inputs[index] for index in order]
    names = [named(_shortened(item.name, 24), item.unit) for item in shown]
    rows: list[list[Cell]] = [
        [
            number(int(row), "d"),
            _shortened(runs.reason[row], 32),
            number(int(runs.worker[row]), "d") if runs.worker[row] >= 0 else "",
            number(int(runs.attempts[row]) or None, "d"),
            *map(value_of, runs.input[row, columns], shown),
        ]
        for row in crashed[:_CRASHED_RUNS]
    ]
    caption = f"The first {len(rows)} of {len(crashed):,}. " if len(crashed) > len(rows) else ""
    caption += "`pfgp export` lists every simulation with all its inputs."
    yield Sheet(
        "crashed-runs", ["Simulation", "Reason", "Worker", "Attempts", *names], rows, 2, caption
    )


def sessions(findings: Findings) -> Iterator[Sheet]:
    found = findings.record.values.get("sessions", [])
    rows: list[list[Cell]] = [
        [
            moment(each["started"]),
            each["command"],
            each.get("stop", "").replace("_", " "),
            number(each["workers"], "d"),
            number(each.get("batch"), "d"),
            Number(seconds := each["ended"] - each["started"], duration(seconds))
            if "ended" in each
            else "",
        ]
        for each in found[-_SESSIONS:]
    ]
    caption = f"The last {len(rows)} of {len(found):,} starts." if len(found) > len(rows) else ""
    header = ["Started", "Command", "Ended by", "Workers", "Batch", "Duration"]
    if rows:
        yield Sheet("starts", header, rows, 3, caption)


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
