"""A job echoed in words, so that a wrong parameter is seen before anything is spent."""

import io
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np
from rich.console import Console
from rich.table import Table

from pfgp_hpc import tuning
from pfgp_hpc.campaign.job_check import JobCheck
from pfgp_hpc.core import Array
from pfgp_hpc.job import Job
from pfgp_hpc.problem.limit_state import Condition
from pfgp_hpc.problem.space import LEVELS
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.report import answers, designs, effects
from pfgp_hpc.report.sketches import sketches
from pfgp_hpc.report.stop_reason import tolerance
from pfgp_hpc.report.summary import describe_observations, labelled
from pfgp_hpc.report.wording import duration, named, percent
from pfgp_hpc.text import abridged, counted, quote

_OUTPUTS_SHOWN, _CONDITIONS_SHOWN, _PAIRS_SHOWN = 12, 16, 40
_MOVED = "With each input moved up by about a standard deviation, and the others at their medians:"
_MEDIANS_FAIL = (
    "The medians already fail, so failure is probably common. If you expect it to be rare, check "
    "the units, the threshold, and whether failure is above or below it."
)


def describe_job(job: Job) -> str:
    space, stop = job.space(), job.stop
    limits = [f"at a tolerance of {tolerance(job)} with {percent(stop.confidence)} confidence"]
    is_early = not (job.curve or job.life)
    if job.designs:
        aim = "each check's target" if job.checks else f"the {answers.target(stop)}"
        limits = [
            f"once the cheapest design meets {aim} with {percent(stop.confidence)} confidence"
        ]
    elif job.target and is_early:
        limits.append(f"once it is on one side of the {answers.target(stop)}")
    elif is_early and any(each.target for each in job.checks):
        limits.append("once each check has its verdict")
    limits.append(f"after {counted(job.budget(), 'simulation')}")
    limits += [f"after {duration(stop.max_time)}"] if stop.max_time else []
    notes = [("Dependence", line) for line in space.describe_dependence(_PAIRS_SHOWN)]
    notes += [
        *describe_failure(job),
        ("Method", f"{job.sampling.method}, in {job.sampling.mode} mode, seed {job.sampling.seed}"),
        ("Stops", ", or ".join(limits)),
    ]
    if job.designs:
        middle = job.designs.variables.in_words(job.designs.variables.middle)
        notes.insert(0, ("Shown for", f"{middle}, in the middle of the bounds"))
    if job.stochastic:
        seed = f"gets a seed as {quote(job.model.seed)}" if job.model.seed else "has no seed"
        notes.append(("Randomness", f"The model is stochastic, and each run {seed}."))
    if job.curve:
        asked, item = job.curve.curve, job.curve.item
        words = f"over {named(item.name, item.unit)} = {', '.join(asked.labels)}"
        crossing = f", and where it crosses {asked.probability:g}" if asked.probability else ""
        notes.append(("Curve", words + crossing))
    if job.target and not is_early:
        notes.append(("Verdict", f"on the {answers.target(stop)}, once the curve is done"))
    title, pictures = [job.title, ""] if job.title else [], (f"{each}\n" for each in sketches(job))
    return "\n".join([*title, _inputs(job), *labelled(notes), "", *pictures])


def describe_failure(job: Job) -> Iterator[tuple[str, str]]:
    """What counts as one, and over what life."""
    if not job.checks:
        yield "Failure", f"when {job.failure.describe()}"
    for check, stated in zip(job.checks, job.targets, strict=True):
        aim = f"the {answers.target(stated)}" if check.target else "no target"
        yield (
            "Check",
            f"{check.name} fails when {job.failure.part(check).describe()}, and has {aim}",
        )
    yield from describe_observations(job)
    yield from designs.describe_question(job)
    if asked := job.life:
        periods = asked.life.periods
        time = (
            f"{asked.name} from 1 to {periods}"
            if asked.time
            else f"{periods} periods, one for each element"
        )
        renewed = abridged([*asked.renewed], _OUTPUTS_SHOWN) or "no input"
        words = f"{time}, with {renewed} drawn afresh in each period"
        if job.target or any(each.target for each in job.checks):
            words += f". A target applies to the {answers.measure(job)}."
        yield "Life", words


def describe_job_check(job_check: JobCheck) -> str:
    """The wiring and, unless the model crashed at the medians, what it gave."""
    job, outcome, lines = job_check.job, job_check.at_medians, _wiring(job_check)
    if outcome.output is None:
        return "\n".join(lines)
    output, inputs = np.array([outcome.output]), job_check.medians[None]
    sizes = f"{counted(len(job.inputs), 'input')} and {counted(len(outcome.output), 'output')}"
    seconds = duration(outcome.finished - outcome.started)
    notes = [
        ("Model", f"{job_check.model}, with {sizes}"),
        ("At medians", f"{_outputs(job, outcome.output)} in {seconds}"),
    ]
    for condition in job.failure.conditions[:_CONDITIONS_SHOWN]:
        notes.append(("", _verdict(condition, output, inputs)))
    for each in job.observed[:_CONDITIONS_SHOWN]:
        value = f"{each.condition.worst(output, inputs)[0]:.6g} {each.condition.unit}".rstrip()
        notes.append(("", f"{each.condition.worst_label} = {value}, where {each.words[0]}"))
    g = job.failure.limit_states(output, inputs)
    if failures(g, job.failure.join, False)[0] and not job.designs:
        notes.append(("Note", _MEDIANS_FAIL))
    if job_check.gradient and not job_check.gradient.fault:
        notes.append(("Gradient", job_check.gradient.account))
    notes += _cheaper_notes(job_check)
    doubts = list(_doubts(job_check))
    if job_check.moves:
        ending = [_MOVED, aligned(effects.table(job_check), words=1)]
    else:
        ending = [f"--vary would move each input once, in {counted(len(job.varied), 'run')}."]
    ending += [*labelled([("Warning", each) for each in doubts]), ""] if doubts else []
    ending.append("Look into the warnings first." if doubts else "The job is ready to run.")
    return "\n".join([*lines, *labelled(notes), "", *ending])


def _wiring(job_check: JobCheck) -> list[str]:
    lines = []
    for heading, group in groupby(job_check.wiring, key=itemgetter(0)):
        # Not wrapped, as a solver's columns would move.
        lines += [f"  {'' if k else heading:<12}{line}" for k, (_, line) in enumerate(group)]
    if lines:
        lines.append("")
    return lines


def _cheaper_notes(job_check: JobCheck) -> Iterator[tuple[str, str]]:
    for each in job_check.cheaper:
        if each.output is None:
            continue
        seconds = duration(each.finished - each.started)
        found = f"{_outputs(job_check.job, each.output)} in {seconds}"
        if each.output == job_check.at_medians.output:
            found += ". That is just what the full model gives."
        yield f"Cheaper level {each.level}", found


def _doubts(job_check: JobCheck) -> Iterator[str]:
    job = job_check.job
    yield from job.output_warnings()
    yield from effects.doubts(job_check)
    for each in job_check.cheaper:
        if each.output is None:
            yield f"Cheaper level {each.level} crashed at the medians: {each.reason}"
        elif (job.model.cheaper[each.level - 1].cost or 0) > tuning.DEAREST_LEVEL:
            yield f"Cheaper level {each.level} costs over half a run, so will not be used."
    if job_check.gradient and job_check.gradient.fault:
        yield job_check.gradient.account


def _outputs(job: Job, output: list[float]) -> str:
    if not job.output_names:
        shown = ", ".join(f"{value:.6g}" for value in output[:_OUTPUTS_SHOWN])
        return f"[{shown}, ...]" if len(output) > _OUTPUTS_SHOWN else f"[{shown}]"
    parts = []
    for part, columns in zip(job.output_names, job.output_names.columns.values(), strict=True):
        own = output[columns.start : columns.stop]
        up_to = f" to {max(own):.6g}" if len(own) > 1 else ""
        parts.append(f"{part} = {min(own):.6g}{up_to}")
    return abridged(parts, _OUTPUTS_SHOWN)


def _verdict(condition: Condition, output: Array, inputs: Array) -> str:
    value = f"{condition.worst(output, inputs)[0]:.6g} {condition.unit}".rstrip()
    verb = "is" if condition.limit_state(output, inputs)[0] >= 0 else "is not"
    side = "above the threshold" if condition.sign > 0 else "below the threshold"
    side = side if condition.lowest is None else "outside the band"
    read = condition.quantity.label
    source = f" ({read})" if condition.name not in ("", read) and output.size > 1 else ""
    return f"{condition.worst_label}{source} = {value}, which {verb} {side}"


def _inputs(job: Job) -> str:
    rows = [["Input", "Distribution", "mean", "std", *map(percent, LEVELS)]]
    for own, item in job.space().describe_groups():
        figures = [f"{value:.5g}" for value in (item.mean, item.std, *item.quantiles)]
        is_derived = not own.marginal and np.isnan(item.mean)
        figures = [""] * len(figures) if own.texts or own.options or is_derived else figures
        rows.append([named(item.name, item.unit), item.distribution, *figures])
    return aligned(rows, words=2)


def aligned(rows: list[list[str]], words: int) -> str:
    """The first row is the header. The first `words` columns hold words, and the rest numbers."""
    table = Table(box=None, padding=(0, 0, 0, 2))
    for column, title in enumerate(rows[0]):
        table.add_column(title, justify="left" if column < words else "right")
    for row in rows[1:]:
        table.add_row(*row)
    text = io.StringIO()
    Console(file=text, width=10_000, markup=False, emoji=False, color_system=None).print(table)
    return text.getvalue()
