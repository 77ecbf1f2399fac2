"""What moving each input did to the conditions, and whether that can be right."""

from collections.abc import Iterator

import numpy as np

from pfgp_hpc.campaign.job_check import JobCheck, Move
from pfgp_hpc.core import Array
from pfgp_hpc.report.wording import named
from pfgp_hpc.text import quote

_CONDITIONS_SHOWN, _NAMES_SHOWN = 4, 8
_MOST_ROWS, _ROWS_OF_MANY = 30, 15
# One standard deviation of an input is not expected to change an output by this factor.
_IMPLAUSIBLE = 10.0


def table(job_check: JobCheck) -> list[list[str]]:
    """A header, and a row for each input that was moved."""
    job = job_check.job
    shown = job.failure.conditions[:_CONDITIONS_SHOWN]
    rows = [["Input", "moved to", *(named(each.worst_label, each.unit) for each in shown)]]
    rows.append(["none", "", *(f"{value:.6g}" for value in _values(job_check)[: len(shown)])])
    moves, base = list(job_check.moves), _values(job_check)[0]
    if len(moves) > _MOST_ROWS:  # A crash's change is NaN, which goes first.
        moves.sort(
            key=lambda move: -np.nan_to_num(abs(_values(job_check, move)[0] - base), nan=np.inf)
        )
        del moves[_ROWS_OF_MANY:]
    for move in moves:
        item, values = job.inputs[move.column], _values(job_check, move)[: len(shown)]
        figures = ("crashed" if np.isnan(value) else f"{value:.6g}" for value in values)
        rows.append([named(item.name, item.unit), item.shown(move.inputs[move.column]), *figures])
    if others := len(job_check.moves) - len(moves):
        rows.append([f"{others:,} with less effect", *[""] * (1 + len(shown))])
    return rows


def doubts(job_check: JobCheck) -> Iterator[str]:
    found = list(_doubts(job_check))
    yield from found[:_NAMES_SHOWN]
    if len(found) > _NAMES_SHOWN:
        yield f"There are {len(found) - _NAMES_SHOWN:,} more such warnings."


def _doubts(job_check: JobCheck) -> Iterator[str]:
    job, base, idle = job_check.job, _values(job_check), []
    conditions = job.failure.conditions
    for move in job_check.moves:
        name = quote(job.inputs[move.column].name)
        if move.outcome.output is None:
            yield f"The model crashed when {name} was moved: {move.outcome.reason}"
            continue
        if _is_idle(job_check, move):
            idle.append(name)
        for each, was, now in zip(conditions, base, _values(job_check, move), strict=True):
            if _is_implausible(was, now, each.threshold or each.lowest or 0.0):
                yield (
                    f"Moving {name} took {each.worst_label} from {was:.6g} to {now:.6g}, which is "
                    "implausible. Check its units, and that the model reads all of the number."
                )
                break
    if idle:
        names = ", ".join(idle[:_NAMES_SHOWN])
        if len(idle) > _NAMES_SHOWN:
            names += f", {len(idle) - _NAMES_SHOWN:,} more"
        yield (
            f"Moving {names} had no effect on what the conditions read. That is right only if it "
            "matters elsewhere than at the medians. Check that it reaches the model with enough "
            "digits, and that the result is this run's."
        )


def _is_idle(job_check: JobCheck, move: Move) -> bool:
    outputs = np.array([job_check.at_medians.output, move.outcome.output])
    inputs = np.array([job_check.medians, move.inputs])
    pairs = (each.elements(outputs, inputs).values for each in job_check.job.failure.read)
    return all(np.array_equal(was, now) for was, now in pairs)


def _is_implausible(was: float, now: float, threshold: float) -> bool:
    """A margin, whose threshold is 0, may be small by chance, and has no size to compare with."""
    small, large = sorted([abs(was), abs(now)])
    if np.isinf(large):  # The job admits that.
        return False
    if not threshold:
        return 0 < _IMPLAUSIBLE**3 * small < large
    is_huge = large > _IMPLAUSIBLE * max(small, abs(threshold))
    return is_huge or _IMPLAUSIBLE**2 * abs(now) < min(abs(was), abs(threshold))


def _values(job_check: JobCheck, move: Move | None = None) -> Array:
    """(c,): what each condition compares with its threshold, by default at the medians."""
    failure, outcome = job_check.job.failure, move.outcome if move else job_check.at_medians
    if outcome.output is None:
        return np.full(len(failure.conditions), np.nan)
    run = np.array([outcome.output]), (move.inputs if move else job_check.medians)[None]
    return np.array([each.worst(*run)[0] for each in failure.conditions])
