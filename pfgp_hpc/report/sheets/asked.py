"""The answers to what the job asked: its checks, its life and its curve."""

from collections.abc import Iterator
from dataclasses import replace

from pfgp_hpc.assessment import Interval
from pfgp_hpc.report import answers
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.results import Answer, interval_of, reliability_index
from pfgp_hpc.report.sheets.sheet import Cell, Number, Sheet, number, span, with_index
from pfgp_hpc.report.wording import named, percent, probability

_PERIODS_SHOWN = 11
_CURVES = "instant", "annual", "cumulative"


def checks(findings: Findings) -> Iterator[Sheet]:
    """A job with no checks has its one failure in their place."""
    job, rows = findings.job, []
    for each in findings.answers:
        words = [each.name or "Failure", each.failure.describe(), answers.standing(each)]
        rows.append([*words, *with_index(each.judged), *_target(each), *_crossing(each)])
    is_annual = job.life and job.life.life.judge == "annual"
    header = ["Check", "Fails when", "Verdict", "Greatest annual" if is_annual else "Probability"]
    header += [_interval(findings), "Index"]
    header += ["Target", "Its index", *_crossing_titles(findings)]
    caption = f"Each row has the {answers.measure(job)} and its reliability index."
    if len(rows) > 1:
        caption += " Each interval holds by itself; that all hold together is less sure."
    if job.curve and job.curve.item.options:
        item = job.curve.item
        caption += f" They are for {item.name} = {item.shown(item.value, 12)}."
    if rows:
        yield Sheet("checks", header, rows, 3, caption).without_blank_columns()


def life(findings: Findings) -> Iterator[Sheet]:
    """One for each check."""
    job = findings.job
    for place, answer in enumerate(findings.answers if job.life else (), start=1):
        yield _life(findings, answer, f"life-{place}", answer.name)


def lives_of_the_curve(findings: Findings) -> Iterator[Sheet]:
    """The page has these only as a figure."""
    job = findings.job
    for place, answer in enumerate(findings.answers if job.life else (), start=1):
        for point, each in enumerate(answer.points, start=1):
            yield _life(findings, each, f"life-{place}-point-{point}", answer.name)


def _life(findings: Findings, answer: Answer, name: str, heading: str) -> Sheet:
    assert findings.job.life
    header = [findings.job.life.name]
    for curve in _CURVES:
        header += [curve.title(), f"{curve.title()} interval", f"{curve.title()} index"]
    rows = [
        [
            number(time, "d"),
            *(cell for curve in _CURVES for cell in _of_a_period(getattr(each, curve))),
        ]
        for time, each in enumerate(answer.assessment.life, start=1)
    ]
    shown = [time - 1 for time in answers.round_times(len(rows), _PERIODS_SHOWN)]
    return Sheet(name, header, rows, shown=shown, heading=heading)


def _of_a_period(interval: Interval) -> list[Cell]:
    """The nodes were not meant for one that is only a bound, so it gets no estimate."""
    return with_index(interval if interval.lower else replace(interval, estimate=0.0))


def curve(findings: Findings) -> Iterator[Sheet]:
    job = findings.job
    if not (job.curve and findings.summary.curve):
        return
    item, rows, parts = job.curve.item, list[list[Cell]](), list[list[Cell]]()
    is_annual = bool(job.life and job.life.life.judge == "annual")
    curves = [each.curve for each in findings.answers]
    for place, text in enumerate(job.curve.curve.labels):
        value = text if item.texts else Number(job.curve.curve.values[place], text)
        for answer, own in zip(findings.answers, curves, strict=True):
            point, ratio = answer.points[place], own[place].ratio
            words: list[Cell] = [value, *([answer.name] if job.checks else [])]
            rows.append([*words, answers.standing(point), *with_index(point.assessment.interval)])
            rows[-1] += (
                [number(ratio.estimate), span(ratio.lower, ratio.upper)] if ratio else ["", ""]
            )
            rows[-1] += with_index(point.judged)[:2] if is_annual else []
            rows[-1] += _crossing(point)
            parts += (
                [*words, each.name, *with_index(interval_of(each))] for each in point.conditions
            )
    first = [named(item.name, item.unit), *(["Check"] if job.checks else [])]
    figures = ["Probability", _interval(findings), "Index"]
    header = [*first, "Verdict", *figures, "Ratio", "Ratio's interval"]
    header += ["Greatest annual", "Annual interval"] if is_annual else []
    header += _crossing_titles(findings)
    caption = "The ratio is to the first point."
    if job.life:
        caption += (
            f" The probability is over the life, and the verdict on the {answers.measure(job)}."
        )
    yield Sheet("curve", header, rows, len(first) + 1, caption).without_blank_columns()
    if parts:
        when = f", in {job.life.name} {job.life.life.periods}" if job.life and job.life.time else ""
        caption = f"Each condition's own probability{when}."
        yield Sheet(
            "curve-conditions", [*first, "Condition", *figures], parts, len(first) + 1, caption
        )


def _interval(findings: Findings) -> str:
    return f"{percent(findings.summary.confidence)} interval"


def _target(answer: Answer) -> list[Cell]:
    if not answer.target:
        return ["", ""]
    index = number(reliability_index(answer.target), "z.2f")
    return [Number(answer.target, probability(answer.target)), index]


def _crossing_titles(findings: Findings) -> list[str]:
    asked = findings.job.life
    has_target = any(each.target for each in findings.answers)
    return [f"Reached in {asked.name}", "Between"] if asked and has_target else []


def _crossing(answer: Answer) -> list[Cell]:
    job = answer.job
    if not (job.life and (job.target or any(each.target for each in job.checks))):
        return []
    if found := answer.crossing:
        return [number(found.value, ".1f"), span(found.lower, found.upper, ".1f")]
    return ["", ""]
