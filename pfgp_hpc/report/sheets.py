"""The tables of the report, as plain text."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from pfgp_hpc.privacy import HIDDEN, redacted
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.moving import stated_moments
from pfgp_hpc.problem.space import Input
from pfgp_hpc.report.answers import interval_of
from pfgp_hpc.report.cheaper import use_of
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.summary import reliability_index
from pfgp_hpc.report.wording import duration, ends, named, percent, probability
from pfgp_hpc.store import Record
from pfgp_hpc.store.redaction import without_model

_INPUTS_SHOWN, _OF_MANY = 50, 15
_ITEMS_SHOWN = 200
_REGIONS, _FAILURES = 4, 3
_REASONS, _CRASHED_RUNS, _SESSIONS = 8, 10, 20
_LOG_LINES = 8
# As in a line that is commented out.
_OF_MODEL = re.compile(r"\b(command|url|runtime_args) *=", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[list[str]]
    words: int = 1  # how many of the first columns hold words; the others hold numbers
    caption: str = ""


@dataclass(frozen=True)
class Reason:
    """Why some runs gave no answer, and the end of the log of the first of them."""

    text: str
    count: int
    log: str


def likeliest_failures(findings: Findings) -> Sheet | None:
    """The design points, and the simulations that failed nearest to the medians."""
    space, found = findings.space, findings.design_points[:_REGIONS]
    runs = findings.likeliest_failures[: 1 if found else _FAILURES]
    if not found and not len(runs):
        return None
    points = np.vstack(
        [np.zeros(space.dimension), *(p.point for p in found), *findings.evidence.points[runs]]
    )
    # To a thousandth of a deviation: the rest is the search's noise, such as 1e-17 for 0.
    values = space.quantiles(space.correlate(points).round(3)) + 0.0
    values[len(points) - len(runs) :] = findings.values[runs]
    header = ["Input", "Median"]
    header += [f"Region {n + 1}" if len(found) > 1 else "Most likely" for n in range(len(found))]
    header += [f"Simulation {row}" for row in findings.rows[runs]]
    rows = []
    shown = findings.order[: _INPUTS_SHOWN if space.dimension <= _INPUTS_SHOWN else _OF_MANY]
    for index in shown:
        item = findings.inputs[index]
        rows.append([named(item.name, item.unit), *(_number(v, item) for v in values[:, index])])
    rows.append(["Distance", *(f"{length:.2f}" for length in np.linalg.norm(points, axis=1))])
    caption = (
        "Distance is from the medians, in standard deviations after a transformation to "
        "independent normal inputs: the nearer, the more likely."
    )
    if len(found) > 1:
        shares = [f"{each.share:.0%}" for each in found]
        rows.append(["Share of the probability", "", *shares, *[""] * len(runs)])
        caption += " Each region is given by its nearest failing point, its design point."
    elif found and found[0].point.any():
        caption += " The most likely failing point is the nearest one, the design point."
    elif found:
        caption += " Here the medians themselves are predicted to fail."
    if len(runs):
        caption += " Simulations are the nearest that did fail, numbered from 0 as in the file."
    if space.dimension > _INPUTS_SHOWN:
        caption += f" Of {space.dimension:,} inputs, these {len(shown)} matter most."
    if found and len(runs):
        caption += " The other points are the surrogate's predictions."
    return Sheet(header, rows, caption=caption)


def curve(findings: Findings) -> Sheet | None:
    if not ((asked := findings.job.curve) and (points := findings.summary.curve)):
        return None
    rows = []
    for value, point in zip(asked.curve.labels, points, strict=True):
        interval, index = interval_of(point), reliability_index(point.estimate)
        estimate = probability(point.estimate, interval.half_width) if point.estimate else ""
        rows.append([value, estimate, ends(interval), "" if index is None else f"{index:z.2f}"])
    header = [named(asked.item.name, asked.item.unit), "Probability of failure"]
    header += [f"{percent(findings.summary.confidence)} interval", "Reliability index"]
    return Sheet(header, rows, caption="`pfgp export` with --curve writes this table.")


def what_to_change(findings: Findings) -> Sheet | None:
    found, rows = findings.sensitivities, []
    shown = [item for k in findings.order if (item := findings.inputs[k]).name in found][:_OF_MANY]
    for item in shown:
        own, cells = found[item.name], [""] * 4
        if isinstance(item.marginal, Marginal) and not (own.by_mean is None or own.by_std is None):
            step = stated_moments(item.marginal)[1] / 10
            cells = [f"{own.by_mean:z.3g}", f"{own.by_std:z.3g}"]
            cells += [f"{step * own.by_mean:+z.3f}", f"{step * own.by_std:+z.3f}"]
        influence = "" if own.influence is None else f"{own.influence:+z.2f}"
        rows.append([named(item.name, item.unit), influence, *cells])
    header = ["Input", "Influence factor", "Index per unit of mean", "Index per unit of std"]
    header += ["If the mean rose by 0.1 std", "If the std rose by 10%"]
    caption = (
        "How the reliability index changes with one input's mean or standard deviation (std), "
        "while the other stays as it is. The influence factor is FORM's alpha: positive for a "
        "resistance, and negative for a load. It is of the most likely failing point alone, so "
        "where the two disagree, go by the changes. These are the surrogate's slopes, have no "
        "interval, and hold for small changes."
    )
    if len(shown) < findings.space.dimension:
        caption += f" Of {findings.space.dimension:,} inputs, these {len(shown)} matter most."
    return Sheet(header, rows, caption=caption) if rows else None


def inputs(findings: Findings) -> Sheet:
    rows = []
    for item, own in findings.space.describe_groups():
        is_exact = item.marginal is None or isinstance(item.marginal, Discrete)
        figures = [f"{own.mean:.12g}" if is_exact else _number(own.mean, item), f"{own.std:.5g}"]
        rows.append(
            [named(own.name, own.unit), own.distribution, *([""] * 2 if item.texts else figures)]
        )
    return Sheet(["Input", "Distribution", "Mean", "Standard deviation"], rows, words=2)


def levels(findings: Findings) -> Sheet:
    summary = findings.summary
    counts = [f"{count:,}" for count in (summary.evaluations, summary.failed)]
    rows = [["Full model", "", *counts, "1", counts[0], ""]]
    for each in summary.cheaper:
        costs = ["", ""]
        if each.cost_per_run:
            costs = [f"{each.cost_per_run:.3g}", f"{each.cost_per_run * each.evaluations:,.1f}"]
        correlation = "" if each.correlation is None else f"{each.correlation:z.3f}"
        words = f"Cheaper level {each.level}", use_of(findings.record, each)
        rows.append([*words, f"{each.evaluations:,}", f"{each.failed:,}", *costs, correlation])
    header = ["Level", "Use", "Runs", "Crashed", "Cost of one", "Cost of all", "Correlation"]
    caption = (
        f"Costs are in runs of the full model, and come to {summary.cost:,.1f}. The correlation is "
        "with the full model, at the points where both have run."
    )
    return Sheet(header, rows, 2, caption)


def reasons(record: Record) -> list[Reason]:
    runs = record.evaluations
    texts, logs = runs.reason[runs.crashed].tolist(), runs.log[runs.crashed]
    return [
        Reason(text, count, "\n".join(logs[texts.index(text)].splitlines()[-_LOG_LINES:]))
        for text, count in Counter(texts).most_common(_REASONS)
    ]


def crashed_runs(findings: Findings) -> Sheet | None:
    runs, order = findings.record.evaluations, findings.order[:5]
    crashed = np.flatnonzero(runs.crashed)
    if not len(crashed):
        return None
    columns = [findings.space.random[index] for index in order]
    shown = [findings.inputs[index] for index in order]
    names = [named(_shortened(item.name, 24), item.unit) for item in shown]
    rows = [
        [
            str(row),
            _shortened(runs.reason[row], 32),
            str(runs.worker[row]) if runs.worker[row] >= 0 else "",
            str(runs.attempts[row] or ""),
            *map(_number, runs.input[row, columns], shown),
        ]
        for row in crashed[:_CRASHED_RUNS]
    ]
    caption = f"The first {len(rows)} of {len(crashed):,}. " if len(crashed) > len(rows) else ""
    caption += "`pfgp export` lists every simulation with all its inputs."
    return Sheet(["Simulation", "Reason", "Worker", "Attempts", *names], rows, 2, caption)


def sessions(record: Record) -> Sheet | None:
    found = record.values.get("sessions", [])
    rows = [
        [
            moment(each["started"]),
            each["command"],
            each.get("stop", "").replace("_", " "),
            str(each["workers"]),
            str(each.get("batch", "")),
            duration(each["ended"] - each["started"]) if "ended" in each else "",
        ]
        for each in found[-_SESSIONS:]
    ]
    caption = f"The last {len(rows)} of {len(found):,} starts." if len(found) > len(rows) else ""
    header = ["Started", "Command", "Ended by", "Workers", "Batch", "Duration"]
    return Sheet(header, rows, 3, caption) if rows else None


def job_file(record: Record) -> str:
    """Its text without the model's tables, unless something of the model may still be in it."""
    text = without_model(record.job.text).strip()
    with suppress(tomllib.TOMLDecodeError):
        if "model" not in map(str.lower, tomllib.loads(text)) and not _OF_MODEL.search(text):
            return text
    return ""


def settings(record: Record) -> str:
    """The tables of the job as it was last run, in TOML, but for those that `job_file` has."""
    written = tomllib.loads(job_file(record))
    shown = {key: table for key, table in record.job.settings.items() if written.get(key) != table}
    if "model" in shown:
        shown["model"] = _without_access(redacted(shown["model"], lambda _: HIDDEN))
    return "\n".join(_tables(shown)).strip()


def _without_access(model: dict[str, Any]) -> dict[str, Any]:
    """Any word of a command may be a password, and an address lets its reader run the model."""
    table = model | dict.fromkeys(model.keys() & {"command", "runtime_args", "url"}, HIDDEN)
    if "cheaper" in table:
        table["cheaper"] = [*map(_without_access, model["cheaper"])]
    return table


def moment(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"


def _tables(job: dict[str, Any]) -> Iterator[str]:
    yield from (_pair(*item) for item in job.items() if not isinstance(item[1], dict | list))
    for name, value in job.items():
        if isinstance(value, dict | list):
            for table in value if isinstance(value, list) else [value]:
                yield f"\n[[{name}]]" if isinstance(value, list) else f"\n[{name}]"
                yield from (_pair(*item) for item in table.items())


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*item) for item in value.items()) + " }"
    if isinstance(value, list) and len(value) > _ITEMS_SHOWN:
        return f"[{_value(value[0])}, ...]  # {len(value):,} in all"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _number(value: float, item: Input) -> str:
    """Five digits, or more if it takes more to tell the input's values apart."""
    if item.marginal is None or not np.isfinite(value):
        return f"{value:.12g}"
    if isinstance(item.marginal, Discrete):
        return item.shown(float(value), 12)
    spread = np.ptp(item.marginal.to_value(np.array([-1.0, 1.0])))
    return f"{value:.{4 + int(np.log10(np.clip(abs(value) / spread, 10, 1e12)))}g}"


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
