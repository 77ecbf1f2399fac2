"""From the job's [[observations]] to what they say of a given model's outputs and inputs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.cautions import NO_STOCHASTIC_UPDATE
from pfgp_hpc.errors import InputError
from pfgp_hpc.job.conditions import Reading
from pfgp_hpc.job.curve_request import CurveRequest
from pfgp_hpc.job.question_schema import ObservationTable
from pfgp_hpc.job.schema import JobFile
from pfgp_hpc.problem.limit_state import Condition
from pfgp_hpc.problem.observations import Observed, pooled
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.text import located, quote

# An input is all but never further out than this normal score.
_FARTHEST = 7.5


def reading_of(tables: Sequence[ObservationTable], like: Reading) -> Reading:
    """Each as a condition, so that its quantity is named and checked as any other."""
    own = {f"observations[{place}]": each.failure for place, each in enumerate(tables)}
    return replace(like, tables=own)


def observed(tables: Sequence[ObservationTable], reading: Reading) -> tuple[Observed, ...]:
    conditions = reading_of(tables, reading).conditions()
    with located("observations"):
        return pooled([*map(_observed, tables, conditions)])


def _observed(table: ObservationTable, stated: Condition) -> Observed:
    std, unit = table.std or 0.0, f" {table.unit}".rstrip()
    error = f", with an error of {std:.12g}{unit} (standard deviation)" if std else ""
    if table.value is not None:
        if stated.has_elements:
            raise InputError(
                f"{stated.quantity.label} is a vector, and value is one number. Write a table for "
                'each element that was measured, as with output = "strain[3]".'
            )
        words = f"{stated.subject} was measured as {table.value:.12g}{unit}{error}"
        return Observed(condition=stated, std=std, is_measured=True, words=(words,))
    # The bound is broken wherever an element is not strictly beyond it.
    edge = 0.0 if stated.against else math.nextafter(stated.threshold, stated.sign * math.inf)
    broken = replace(stated, sign=-1 if stated.sign > 0 else 1, threshold=edge)
    words = f"{stated.subject} was {stated.limit}{' everywhere' if stated.has_elements else ''}"
    return Observed(condition=broken, std=std, words=(words + error,))


def check_observed_inputs(found: Sequence[Observed], space: InputSpace) -> None:
    """Refuse what its distribution alone shows an input cannot have been."""
    for each in found:
        condition, item = each.condition, None
        if condition.quantity.is_input and not (condition.has_elements or condition.against):
            item = space.inputs[place := condition.quantity.start]
        if item is None or place in space.followers.derived:
            continue
        if item.marginal is None:
            raise InputError(
                f"observations: {quote(item.name)} is a constant, of which nothing can be learnt. "
                "Give it a distribution."
            )
        ends = item.marginal.quantiles(ndtr(np.array([-_FARTHEST, _FARTHEST])).tolist())
        low, high = np.sort(condition.sign * (condition.scale * ends - condition.threshold))
        slack = _FARTHEST * each.std
        if low - slack >= 0 or (each.is_measured and high + slack < 0):
            raise InputError(
                f"observations: {each.words[0]}, which is all but impossible, as "
                f"{quote(item.name)} is {item.distribution}. Check its unit and its distribution."
            )


def check_beside_observations(
    tables: JobFile,
    found: Sequence[Observed],
    conditions: Sequence[Condition],
    curve: CurveRequest | None,
) -> None:
    """Refuse other tables that do not go with them."""
    if not found:
        return
    if tables.is_stochastic:
        raise InputError(NO_STOCHASTIC_UPDATE)
    if tables.life:
        raise InputError(
            "[[observations]] do not go with [life], as they do not say in which period they were "
            "made. Ask for a [curve] over the time, whose own value is that of the observations."
        )
    if not curve and all(any(each.rules_out(own) for each in found) for own in conditions):
        raise InputError(
            "the observations rule out failure, as they bound the very output that fails. Let the "
            "model give a further output for the load case that was survived, and observe that."
        )
    if curve and curve.curve.varies_a_constant and tables.sampling.method != "surrogate":
        raise InputError(
            f"the observations are of {quote(curve.item.name)} at its own value, which Monte "
            "Carlo's runs along the curve would not have. Leave sampling.method out."
        )
