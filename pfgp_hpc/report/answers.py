"""The verdict, the curve and its crossing, in figures and in words."""

from collections.abc import Iterator
from dataclasses import replace

from pfgp_hpc.core import Assessment, Crossing, CurvePoint, Interval, Options, Verdict
from pfgp_hpc.job import Job
from pfgp_hpc.learning.goals import crossing, curve, verdict
from pfgp_hpc.report.wording import ends, percent, probability
from pfgp_hpc.store import Record


def latest(record: Record) -> Assessment | None:
    """The last assessment, without the answers to what the job no longer asks."""
    if not (history := record.current_history):
        return None
    job, assessment, goal = record.job, history[-1].assessment, history[-1].notes.get("goal", {})
    wanted = job.options(workers=1).further_goals
    if goal.get("curve") != wanted.get("curve"):
        assessment = replace(assessment, curve=(), crossing=None)
    if goal.get("target") != job.target and assessment.stop == "target":
        assessment = replace(assessment, stop=None)
    return assessment


def verdict_of(job: Job, assessment: Assessment | None) -> Verdict | None:
    if job.target and assessment and assessment.stop == "target":
        return verdict.side(assessment.interval, job.target)
    return None


def curve_of(job: Job, assessment: Assessment | None) -> list[CurvePoint]:
    """With the text of an input that has such values."""
    if not (job.curve and assessment):
        return []
    item = job.curve.item
    return [replace(each, value=item.given(float(each.value))) for each in assessment.curve]


def target(job: Job) -> str:
    index = job.stop.target_index
    if index is None:
        return f"target of {job.target:.6g}"
    return f"target of {probability(job.target or 0.0)} (a reliability index of {index:g})"


def describe_verdict(job: Job, assessment: Assessment | None) -> str:
    if not (job.target and assessment):
        return ""
    if found := verdict_of(job, assessment):
        relation = "at most" if found == "meets" else "greater than"
        fact = "meets its target" if found == "meets" else "does NOT meet its target"
        return f"The design {fact}: the probability of failure is {relation} the {target(job)}."
    if verdict.side(assessment.interval, job.target):
        where = "below" if assessment.interval.upper <= job.target else "above"
        wait = "the curve is finished" if job.curve else "it has explored for missed regions"
        return (
            f"Undecided so far: the interval is {where} the {target(job)}, but the campaign gives "
            f"a verdict only once {wait}."
        )
    undecided = f"Undecided: the interval includes the {target(job)}."
    if assessment.stop == "tolerance":
        return f"{undecided} A smaller stop.rel_tol or stop.abs_tol may settle it."
    return undecided


def describe_curve(job: Job, assessment: Assessment | None) -> Iterator[tuple[str, str]]:
    """Labelled lines for a summary."""
    if not (job.curve and assessment and assessment.curve):
        return
    item, lines = job.curve.item, [curve_caption(job)]
    for label, point in zip(job.curve.curve.labels, assessment.curve, strict=True):
        lines.append(f"{item.name} = {label} {item.unit}".rstrip() + f": {in_words(point)}")
    yield "Curve", "\n".join(lines)
    if words := describe_crossing(job, assessment):
        yield "Crossing", words


def curve_caption(job: Job) -> str:
    assert job.curve
    given = "given" if job.curve.item.marginal else "for"
    return (
        f"The probability of failure {given} each value. Each interval holds at "
        f"{percent(job.stop.confidence)} by itself; that all hold together is less sure."
    )


def interval_of(point: CurvePoint) -> Interval:
    return Interval(point.estimate, point.lower, point.upper)


def excess(interval: Interval, options: Options) -> float:
    """How many times too wide a point's interval is. A bound that has reached its floor is not."""
    if interval.upper <= curve.floor(options):
        return 0.0
    return interval.half_width / (options.tolerance(interval.estimate) or 1e-300)


def in_words(point: CurvePoint) -> str:
    interval = interval_of(point)
    if not interval.estimate:
        return f"at most {probability(interval.upper)}"
    return f"{probability(interval.estimate, interval.half_width)} ({ends(interval)})"


def crossing_in_words(found: Crossing) -> tuple[str, str]:
    """Its value and its interval, with the digits that tell them apart."""
    figures = found.value, found.lower, found.upper
    width = found.upper - found.lower
    digits = next((n for n in range(3, 12) if max(map(abs, figures)) < width * 10 ** (n - 2)), 12)
    value, lower, upper = (f"{each:.{digits}g}" for each in figures)
    return value, f"{lower} to {upper}"


def describe_crossing(job: Job, assessment: Assessment) -> str:
    if not (job.curve and assessment.curve and (aim := job.curve.curve.probability)):
        return ""
    item = job.curve.item
    points = {float(each.value): interval_of(each) for each in assessment.curve}
    if assessment.crossing:
        value, interval = crossing_in_words(assessment.crossing)
        place = f"{item.name} = {value} {item.unit}".rstrip()
        is_falling = any(
            value > assessment.crossing.value and each.upper <= aim
            for value, each in points.items()
        )
        return (
            f"The probability is {aim:.12g} at {place} ({interval}). The "
            f"{'upper' if is_falling else 'lower'} end of that is the safe one."
        )
    if len(found := crossing.brackets(points, aim)) > 1:
        places = ", and ".join(f"between {low:.12g} and {high:.12g}" for low, high in found)
        return (
            f"The curve crosses {aim:.12g} more than once: {places}. To find one of those "
            "crossings, keep only the values around it."
        )
    sides = {value: verdict.side(each, aim) for value, each in points.items()}
    span = f"from {min(points):.12g} to {max(points):.12g}"
    if unsure := [f"{value:.12g}" for value, side in sides.items() if not side]:
        return (
            f"No crossing of {aim:.12g} is established for {item.name} {span}, but the interval "
            f"includes it at {', '.join(unsure)}. "
            + ("Add values beyond that." if assessment.stop else "More simulations may settle it.")
        )
    if len(set(sides.values())) > 1:
        return f"The curve crosses {aim:.12g} more than once for {item.name} {span}."
    where = "below" if "meets" in sides.values() else "above"
    return (
        f"The curve does not cross {aim:.12g}: it is {where} that at every value {span}. Add "
        "values beyond those to find a crossing."
    )
