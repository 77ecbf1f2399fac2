"""The answers in words: verdicts, checks, a life, a curve and its crossing."""

from collections.abc import Iterator

import numpy as np

from pfgp_hpc.assessment import Assessment, Crossing, Interval, Verdict
from pfgp_hpc.core import Options
from pfgp_hpc.job import Job
from pfgp_hpc.job.question_schema import TargetKeys
from pfgp_hpc.learning.goals import crossing, curve, verdict
from pfgp_hpc.report import results
from pfgp_hpc.report.randomness import removes_noise
from pfgp_hpc.report.results import Answer, interval_of, reliability_index
from pfgp_hpc.report.wording import ends, is_bound, percent, probability
from pfgp_hpc.text import abridged, quote

_CONDITIONS_SHOWN, _PERIODS_SHOWN, _PERIODS_OF_A_CHECK = 16, 6, 3
_NO_TARGET = "no target"

Note = tuple[str, str]  # a label, and its sentences


def target(stated: TargetKeys) -> str:
    if stated.target_index is None:
        return f"target of {stated.target:.6g}"
    value = probability(stated.target_probability or 0.0)
    return f"target of {value} (a reliability index of {stated.target_index:g})"


def measure(job: Job) -> str:
    """What a target applies to."""
    words = "probability of failure" + (" without the noise" if removes_noise(job) else "")
    if not job.life:
        return words
    return (
        f"greatest annual {words}" if job.life.life.judge == "annual" else f"{words} over the life"
    )


def standing(answer: Answer) -> str:
    """One word or two."""
    return answer.verdict or ("undecided" if answer.target else _NO_TARGET)


def describe_verdict(answers: list[Answer]) -> str:
    if not any(each.target for each in answers):
        return ""
    if answers[0].job.checks:
        return _describe_verdicts(answers)
    (answer,), job = answers, answers[0].job
    aim = target(answer.stated)
    if found := answer.verdict:
        relation = "at most" if found == "meets" else "greater than"
        fact = "meets its target" if found == "meets" else "does NOT meet its target"
        return f"The design {fact}: the {measure(job)} is {relation} the {aim}."
    if side := verdict.side(answer.judged, answer.target or 0.0):
        wait = (
            "the curve is finished"
            if job.curve or job.life
            else "it has explored for missed regions"
        )
        return (
            f"Undecided so far: the interval is {'below' if side == 'meets' else 'above'} the "
            f"{aim}, but the campaign gives a verdict only once {wait}."
        )
    undecided = f"Undecided: the interval includes the {aim}."
    if answer.assessment.stop == "tolerance":
        return f"{undecided} A smaller stop.rel_tol or stop.abs_tol may settle it."
    return undecided


def _describe_verdicts(answers: list[Answer]) -> str:
    def those(word: str) -> str:
        return abridged([quote(each.name) for each in answers if standing(each) == word], 6)

    found: Verdict | None = results.verdict_of(answers)
    if found == "meets":
        return f"The design meets every check: {those('meets')}."
    opening = "The design does NOT meet every check." if found else "Undecided."
    labels = {"exceeds": "Exceeded", "undecided": "Not decided", "meets": "Met"}
    labels[_NO_TARGET] = "With no target"
    return " ".join([opening, *(f"{labels[k]}: {those(k)}." for k in labels if those(k))])


def describe(answers: list[Answer]) -> Iterator[Note]:
    """What a summary says of them, beyond its headline."""
    for answer in answers if answers and answers[0].job.checks else ():
        yield "Check", _describe_check(answer)
    if answers and (life := answers[0].job.life):
        afresh = f"Only {abridged([*map(quote, life.renewed)], 6)}" if life.renewed else "No input"
        yield "Renewed", f"{afresh} is drawn afresh in each period. The others last for life."
    for answer in answers:
        yield from _of(answer, _describe_life(answer, len(answers)))
    for answer in answers:
        yield from _of(answer, _describe_curve(answer))
    for answer in answers:
        if words := describe_crossing(answer):
            yield from _of(answer, iter([("Crossing", words)]))


def describe_conditions(answers: list[Answer]) -> Iterator[Note]:
    for answer in answers:
        yield from _of(answer, _describe_conditions(answer))
        yield from _of(answer, (("Output", trait) for trait in answer.assessment.traits))


def _of(answer: Answer, notes: Iterator[Note]) -> Iterator[Note]:
    """With the name of any check."""
    return ((label, f"{answer.name}: {text}" if answer.name else text) for label, text in notes)


def _describe_check(answer: Answer) -> str:
    figures = f"the {measure(answer.job)} is {_with_index(answer.judged)}"
    if not answer.target:
        return f"{answer.name}: {figures}."
    words = {"meets": "It meets", "exceeds": "It EXCEEDS", None: "It is undecided against"}
    return f"{answer.name}: {figures}. {words[answer.verdict]} its {target(answer.stated)}."


def _describe_conditions(answer: Answer) -> Iterator[Note]:
    life, every = answer.job.life, answer.conditions
    when = f", in {life.name} {life.life.periods}" if life and life.time else ""
    shown = sorted(every, key=lambda each: -each.estimate)[:_CONDITIONS_SHOWN]
    for condition in every if len(shown) == len(every) else shown:
        own = interval_of(condition)
        words = f"{probability(own.estimate, own.half_width)} ({ends(own)})"
        if is_bound(own):
            words = f"at most {own.upper:.2g}, but for missed regions"
        yield "Condition", f"{condition.name}{when}: {words}"
    if rest := len(every) - len(shown):
        yield "Condition", f"{rest:,} more are less probable. --json gives them all."
    pairs = zip(answer.failure.conditions, answer.assessment.excesses, strict=False)
    for each, found in [pair for pair in pairs if pair[1]][:_CONDITIONS_SHOWN]:
        assert found
        size = f"{found.estimate:.3g} {each.unit}".rstrip()
        spread = f"({found.lower:.3g} to {found.upper:.3g})"
        yield (
            "Mean excess",
            f"When {each.describe()}{when}, it is so by {size} on average {spread}.",
        )


def _describe_life(answer: Answer, among: int) -> Iterator[Note]:
    if not (answer.job.life and (periods := answer.life)):
        return
    lines = ["Failure in a period, that given survival, and failure by then."]
    for time in round_times(len(periods), _PERIODS_SHOWN if among == 1 else _PERIODS_OF_A_CHECK):
        own = vars(periods[time - 1])
        figures = (f"{key} {_briefly(own[key])}" for key in ("instant", "annual", "cumulative"))
        lines.append(f"{answer.job.life.name} {time}: {', '.join(figures)}")
    yield "Life", "\n".join(lines)
    worst, life = max(periods, key=lambda each: each.instant.lower), answer.job.life
    if life.time and worst.instant.lower > periods[-1].instant.upper:
        yield (
            "Worst period",
            f"Failure is likeliest in {life.name} {worst.time}, but design points, the mean excess "
            f"and an audit are of the last. For those of the worst, leave [life] out, and give "
            f"{life.name} the value {worst.time}.",
        )


def round_times(periods: int, most: int) -> list[int]:
    """About so many of a life's, with its first and its last."""
    step = next(
        k for k in (1, 2, 5, 10, 20, 25, 50, 100, 200, 250, 500) if k * (most - 1) >= periods
    )
    return sorted({1, *range(step, periods, step), periods})


def _briefly(interval: Interval) -> str:
    if not interval.lower:
        return f"at most {interval.upper:.2g}"
    share = np.ceil(100 * interval.half_width / interval.estimate)
    return f"{probability(interval.estimate)} +-{share:.0f}%"


def _describe_curve(answer: Answer) -> Iterator[Note]:
    job, points = answer.job, answer.curve
    if not (job.curve and points):
        return
    subject = "probability of failure over the life" if job.life else "probability of failure"
    item, lines = job.curve.item, [curve_caption(job, subject)]
    for label, point, own in zip(job.curve.curve.labels, points, answer.points, strict=True):
        words = [_with_index(interval_of(point))]
        if point.ratio and point.ratio.lower and point is not points[0]:
            words.append(f"{_ratio(point.ratio)} times the first")
        if job.life and job.life.life.judge == "annual":
            words.append(f"greatest annual {_briefly(own.judged)}")
        if point.verdict:
            since = (
                f" from {job.life.name} {point.crossing.value:.1f}"
                if job.life and point.crossing
                else ""
            )
            words.append(point.verdict + since)
        lines.append(f"{item.name} = {label} {item.unit}".rstrip() + f": {'; '.join(words)}")
    yield "Curve", "\n".join(lines)


def _ratio(ratio: Interval) -> str:
    return f"{ratio.estimate:.3g} ({ratio.lower:.3g} to {ratio.upper:.3g})"


def curve_caption(job: Job, subject: str) -> str:
    assert job.curve
    given = "given" if job.curve.item.marginal else "for"
    return (
        f"The {subject} {given} each value. Each interval holds at "
        f"{percent(job.stop.confidence)} by itself; that all hold together is less sure."
    )


def intervals_of(assessment: Assessment) -> list[Interval]:
    """Those that a campaign goes on for: its own or its checks', and those of any curves."""
    own = assessment.checks or (assessment,)
    open_ = [each for each in own if each.curve or each.stop != "target"] or own
    return [i.interval for each in open_ for i in (each, *(p.assessment for p in each.curve))]


def excess(interval: Interval, options: Options) -> float:
    """How many times too wide a point's interval is. A bound that has reached its floor is not."""
    if interval.upper <= curve.floor(options):
        return 0.0
    return interval.half_width / (options.tolerance(interval.estimate) or 1e-300)


def _with_index(interval: Interval) -> str:
    if is_bound(interval):
        return f"at most {probability(interval.upper)}"
    index = reliability_index(interval.estimate)
    words = f"{probability(interval.estimate, interval.half_width)} ({ends(interval)})"
    return words if index is None else f"{words}, index {index:z.2f}"


def crossing_in_words(found: Crossing) -> tuple[str, str]:
    """Its value and its interval, with the digits that tell them apart."""
    figures = found.value, found.lower, found.upper
    width = found.upper - found.lower
    digits = next((n for n in range(3, 12) if max(map(abs, figures)) < width * 10 ** (n - 2)), 12)
    value, lower, upper = (f"{each:.{digits}g}" for each in figures)
    return value, f"{lower} to {upper}"


def describe_crossing(answer: Answer) -> str:
    return _crossing_in_time(answer) if answer.job.life else _crossing_of_a_curve(answer)


def _crossing_in_time(answer: Answer) -> str:
    asked, periods = answer.job.life, answer.assessment.life
    if not (asked and periods and answer.target):
        return ""
    subject, name = f"The {asked.life.judge} probability", asked.name
    if (found := answer.crossing) and found.upper == 1:
        return f"{subject} is above the target from {name} 1."
    if found:
        spread = f"({found.lower:.1f} to {found.upper:.1f})"
        return f"{subject} reaches the target at {name} {found.value:.1f} {spread}."
    uppers = [getattr(each, asked.life.judge).upper for each in periods]
    if earliest := crossing.time_above(uppers, answer.target):
        return f"{subject} may reach the target from {name} {earliest:.1f} on, or not at all."
    return f"{subject} stays below the target up to {name} {len(periods)}."


def _crossing_of_a_curve(answer: Answer) -> str:
    job, assessment = answer.job, answer.assessment
    if not (job.curve and assessment.curve and (aim := job.curve.curve.probability)):
        return ""
    item = job.curve.item
    points = {each.value: each.assessment.interval for each in assessment.curve}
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
