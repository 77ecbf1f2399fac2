"""A job echoed in words, so that a wrong parameter is seen before anything is spent."""

import io

import numpy as np
from rich.console import Console
from rich.table import Table

from pfgp_hpc.job import Job
from pfgp_hpc.problem.space import LEVELS
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.report.stop_reason import tolerance
from pfgp_hpc.report.summary import labelled
from pfgp_hpc.report.wording import duration, named, percent
from pfgp_hpc.text import counted

_OUTPUTS_SHOWN = 12
_MEDIANS_FAIL = (
    "The medians already fail, so failure is probably common. If you expect it to be rare, check "
    "the units, the threshold, and whether failure is above or below it."
)


def describe_job(job: Job) -> str:
    space, stop = job.space(), job.stop
    limits = [f"at a tolerance of {tolerance(job)} with {percent(stop.confidence)} confidence"]
    limits.append(f"after {counted(stop.max_evaluations or 0, 'simulation')}")
    limits += [f"after {duration(stop.max_time)}"] if stop.max_time else []
    notes = [("Correlation", line) for line in space.describe_correlation()]
    notes += [
        ("Failure", f"when {job.failure.describe()}"),
        ("Method", f"{job.sampling.method}, in {job.sampling.mode} mode, seed {job.sampling.seed}"),
        ("Stops", ", or ".join(limits)),
    ]
    return "\n".join([*([job.title, ""] if job.title else []), _inputs(job), *labelled(notes), ""])


def describe_outcome(job: Job, model: str, output: list[float], seconds: float) -> str:
    """The result of a trial run at the inputs' medians."""
    shown = ", ".join(f"{value:.6g}" for value in output[:_OUTPUTS_SHOWN])
    sizes = f"{counted(len(job.inputs), 'input')} and {counted(len(output), 'output')}"
    notes = [
        ("Model", f"{model}, with {sizes}"),
        (
            "At medians",
            f"[{shown}{', ...' * (len(output) > _OUTPUTS_SHOWN)}] in {duration(seconds)}",
        ),
    ]
    for condition in job.failure.conditions:
        value = f"{condition.scale * output[condition.output]:.6g} {condition.unit}".rstrip()
        verdict = "is" if condition.limit_state(np.array([output]))[0] >= 0 else "is not"
        side = "above" if condition.sign > 0 else "below"
        notes.append(("", f"{condition.label} = {value}, which {verdict} {side} the threshold"))
    if failures(job.failure.limit_states(np.array([output])), job.failure.join, False)[0]:
        notes.append(("Note", _MEDIANS_FAIL))
    return "\n".join([*labelled(notes), "", "The job is ready to run."])


def _inputs(job: Job) -> str:
    table = Table("Input", "Distribution", box=None, padding=(0, 0, 0, 2))
    for title in ("mean", "std", *map(percent, LEVELS)):
        table.add_column(title, justify="right")
    for item in job.space().describe():
        figures = (f"{value:.5g}" for value in (item.mean, item.std, *item.quantiles))
        table.add_row(named(item.name, item.unit), item.distribution, *figures)
    text = io.StringIO()
    Console(file=text, width=10_000, markup=False, emoji=False, color_system=None).print(table)
    return text.getvalue()
