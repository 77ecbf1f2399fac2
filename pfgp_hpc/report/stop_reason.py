"""Why a campaign stopped, and what would take it further."""

import math
from typing import Any

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Assessment, Choice, Interval
from pfgp_hpc.core import MAX_STOCHASTIC_RUNS, MAX_SURROGATE_RUNS
from pfgp_hpc.job import Job
from pfgp_hpc.report import answers
from pfgp_hpc.report.cheaper import total_cost
from pfgp_hpc.report.wording import percent
from pfgp_hpc.store import Record
from pfgp_hpc.text import counted

_RESUME = "Run the same command again to go on."
WHY = {
    "tolerance": "It stopped because the interval meets the tolerance of {tolerance}.",
    "target": "It stopped because the verdict is settled.",
    "budget": "It stopped because the budget of {budget} is spent. {standing} {way_on}",
    "failed_region": "It stopped short of the tolerance of {tolerance} because the model crashes "
    "in part of the input space. The interval allows for that part being either safe or failure, "
    "and more simulations would narrow it little.",
    "nodes": "It stopped because more simulations cannot narrow the interval to {tolerance}: "
    "what is left is integration error. Set interval.nodes higher and run it again to go on.",
    "observations": "It stopped with no answer, because the inputs cannot explain the "
    "observations. Mend those or the inputs and run it again, which keeps the simulations.",
    "exhausted": "It stopped short of the tolerance of {tolerance} because the method has no "
    "further points to propose.",
    "time": f"It stopped early, at max_time. {_RESUME}",
    "signal": f"It stopped early, on a signal. {_RESUME}",
    "killed": f"Its driver ended without warning. No finished simulation is lost. {_RESUME}",
    "model_error": "It stopped because of the model. {error}\nMend the model and run the same "
    "command again, which repeats the simulations that caused the stop.",
    "error": "It stopped on an error: {error}",
    "running": "It is still running.",
    "waiting": "It is waiting for the next ask or tell.",
}
_CURVE_DONE = "It stopped because the curve is finished."
_CHECKS_DONE = (
    "It stopped because each check has its verdict, or meets the tolerance of {tolerance}."
)
_AT_FLOOR = (
    "It stopped because each probability meets the tolerance of {tolerance}, or is shown to be too "
    "small to matter."
)
_NO_MEMORY = "That budget is all that the driver had memory for. To go on, give it more."
_ON_ERROR = (
    ' What blocks the tolerance may be on_error = "unknown", which keeps the interval wide for the '
    'runs that crashed. If you know what they mean, set model.on_error to "failure" or '
    '"safe".'
)
_CAUSES = {
    "budget": "a budget that is too small for this model. Raise stop.max_evaluations.",
    "crashes": "the runs that crashed. Mend the model, or set model.on_error.",
    "kernel": "a kernel that does not suit this model, or leaves out an input. Try again without "
    "surrogate.kernel, which keeps the runs.",
    "noise": "the output's noise, which only many runs average out. Raise stop.max_evaluations, or "
    "make the model less noisy.",
    "inputs": "the number of inputs: if many of them matter, each takes a few runs. Raise "
    "stop.max_evaluations or, if the model has a gradient, set model.gradient = true.",
    "roughness": "an output that is hard to learn, with many modes, a jump, a pole or a mesh's "
    "ripple. If it is the worst of several quantities, return them all as a vector. If it is "
    "random, set model.stochastic = true. Otherwise raise stop.max_evaluations.",
}
# An interval that is less than this many times too wide needs only more of the same.
_NEARLY_THERE = 1.5
# Beyond this, the estimate that it is measured against means little.
_FAR_OFF = 1000
_RUNS_PER_INPUT = 3
# A forecast of more than this many times the runs so far is not worth passing on.
_FURTHEST_FORECAST = 100


def tolerance(job: Job) -> str:
    given = [f"{job.stop.abs_tol:g}"] if job.stop.abs_tol else []
    given += [percent(job.stop.rel_tol)] if job.stop.rel_tol else []
    return " or ".join(given) or "zero"


def why(record: Record, session: dict[str, Any], assessment: Assessment | None) -> str:
    job, stop = record.job, session["stop"]
    is_met = assessment is not None and _meets_tolerance(job, _widest(job, assessment))
    if is_met and job.sampling.method == "surrogate":
        standing = (
            f"The interval meets the tolerance of {tolerance(job)}, but has not yet survived the "
            "final exploration for missed regions."
        )
    else:
        standing = f"The tolerance of {tolerance(job)} is not {'confirmed' if is_met else 'met'}."
    if job.life or (job.curve and assessment and not is_met):
        standing = f"The tolerance of {tolerance(job)} is not met at every point."
    elif job.checks:
        standing = "Not every check is settled."
    needed = assessment.runs_needed if assessment else None
    reason = WHY[stop]
    if stop in ("target", "tolerance") and assessment:
        reason = _finished(job, assessment) or reason
    if job.designs and assessment and (choice := assessment.design):
        reason, is_met = _of_a_design(stop, choice, job.designs.cost_tol) or reason, False
    budget = counted(session.get("budget") or record.budget, "simulation")
    if record.cheaper:
        budget += ", with the cheaper ones at their cost,"
    words = reason.format(
        tolerance=tolerance(job),
        budget=budget,
        standing=standing,
        way_on=_NO_MEMORY if "budget" in session else _way_on(record, needed),
        error=session.get("error", ""),
    )
    is_unread = job.model.on_error == "unknown" and record.evaluations.crashed.any()
    is_short = assessment and not is_met and stop in ("budget", "exhausted")
    return words + _ON_ERROR if is_unread and is_short else words


def _of_a_design(stop: str, choice: Choice, cost_tol: float) -> str:
    within = f"within {percent(cost_tol)} of the least"
    if stop == "target" and choice.least_cost is None:
        return (
            "It stopped because even the safest design exceeds a target. Loosen an active bound, "
            "constraint or target."
        )
    is_apart = choice.cost - (choice.least_cost or choice.cost) > cost_tol * abs(choice.cost)
    fewer = " A greater design.cost_tol takes fewer." if is_apart else ""
    return {
        "target": f"It stopped because the design's verdict is settled, and its cost is {within}.",
        "budget": "It stopped because the budget of {budget} is spent. {way_on}" + fewer,
        "nodes": f"It stopped before the cost was shown to be {within}, because a design is too "
        "close to the target to be told from it. Move the target a little, or raise "
        "design.cost_tol.",
        "failed_region": "It stopped because the model crashes for some inputs of this design, "
        "which may be either safe or failures. Mend it, or set model.on_error.",
    }.get(stop, "")


def _finished(job: Job, assessment: Assessment) -> str:
    """Where there is more to say than of one interval."""
    if job.life:
        return _AT_FLOOR
    if job.curve and assessment.stop == "target":  # With a curve, a verdict ends nothing early.
        return _CURVE_DONE
    if job.curve and not all(_meets_tolerance(job, i) for i in answers.intervals_of(assessment)):
        return _AT_FLOOR
    return _CHECKS_DONE if job.checks and not job.curve else ""


def shortfall_warnings(record: Record, assessment: Assessment) -> list[str]:
    """For a campaign whose budget is spent: what probably kept its surrogate from the tolerance."""
    job, interval = record.job, _widest(record.job, assessment)
    if job.sampling.method != "surrogate" or job.designs or _meets_tolerance(job, interval):
        return []
    options = job.options(workers=1)
    if not (allowed := options.tolerance(interval.estimate)) and not options.rel_tol:
        return []  # No tolerance was asked for.
    cause = _likely_cause(record)
    excess = interval.half_width / allowed if allowed else math.inf
    if cause == "roughness" and excess < _NEARLY_THERE:
        cause = "budget"
    ratio = f", and is {float(f'{excess:.2g}'):,g} times too wide" if excess < _FAR_OFF else ""
    which, advice = "The interval", ""
    points = [each.assessment.interval for each in assessment.headline.curve]
    if job.curve and interval != assessment.interval and interval in points:
        which = f"On the curve, the interval at {job.curve.curve.labels[points.index(interval)]}"
        if interval.estimate < assessment.interval.estimate:
            advice = " If so small a probability is of no interest, set stop.abs_tol."
    elif interval != assessment.interval:
        which = "The interval of another check"
    likely = f"The likely cause is {_CAUSES[cause]}"
    return [f"{which} does not meet the tolerance{ratio}. {likely}{advice}"]


def _likely_cause(record: Record) -> str:
    job, runs = record.job, record.evaluations
    if job.model.on_error == "unknown" and runs.crashed.any():
        return "crashes"
    if job.surrogate.kernel == "gpytorch":
        return "kernel"
    if record.is_stochastic or job.options(workers=1).has_noise:
        return "noise"
    if tuning.FEW_INPUTS < job.space().width > runs.ok.sum() / _RUNS_PER_INPUT:
        return "budget" if job.uses_gradient else "inputs"
    return "roughness" if runs.ok.sum() >= tuning.SAMPLING_AFTER_RUNS else "budget"


def _widest(job: Job, assessment: Assessment) -> Interval:
    """The interval that is furthest from the tolerance."""
    options = job.options(workers=1)
    return max(answers.intervals_of(assessment), key=lambda each: answers.excess(each, options))


def _meets_tolerance(job: Job, interval: Interval) -> bool:
    return interval.half_width <= job.options(workers=1).tolerance_of(interval)


def _way_on(record: Record, needed: int | None) -> str:
    """The budget to ask for. Audits and imports count, and may have passed the present one."""
    spent = math.ceil(total_cost(record))
    is_limited = record.job.sampling.method == "surrogate"
    limit = MAX_STOCHASTIC_RUNS if record.is_stochastic else MAX_SURROGATE_RUNS
    if is_limited and spent >= limit:
        return "A surrogate can take no more simulations."
    if not needed or needed > _FURTHEST_FORECAST * spent:
        budget = f"above {spent}"
    elif is_limited and spent + needed > limit:
        budget = f"to its limit of {limit}, which may not be enough,"
    else:
        budget = f"to about {spent + needed}"
    return f"To go on, set stop.max_evaluations {budget} and run it again."
