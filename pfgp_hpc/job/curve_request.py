"""From the job's [curve] table to the events that it asks about, and the space that they lie in."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pfgp_hpc.core import Array, Curve
from pfgp_hpc.errors import InputError
from pfgp_hpc.job.question_schema import CurveTable
from pfgp_hpc.problem.designs import spanning
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.limit_state import Failure
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.text import quote, suggest

THRESHOLD = "threshold"
_FOR_AN_OUTPUT = ' For a curve over the limit on an output, write "threshold".'
# The normal score of a varied constant's greatest value, which is as far as a first batch spreads.
_OUTERMOST_SCORE = 1.5
# A random input cannot be held further out, as the surrogates' coordinates end there.
_FARTHEST_SCORE = 8.0
_FARTHEST_THRESHOLD = 1e9


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveRequest:
    curve: Curve
    space: InputSpace  # the job's, in which a varied constant is random, and a held input leads
    item: Input  # what the values are of, as the job has it; the threshold counts as a constant
    change: tuple[float, ...] | None = None  # how `space` differs from the job's, if it does

    @classmethod
    def of(cls, table: CurveTable, space: InputSpace, failure: Failure) -> Self:
        if table.over not in space.names and table.over.lower() == THRESHOLD:
            return cls._over_thresholds(table, space, failure)
        if table.over not in space.names:
            raise InputError(
                f'over must be "threshold" or the name of an input, not {quote(table.over)}.'
                + (suggest(table.over, [THRESHOLD, *space.names], cutoff=0.75) or _FOR_AN_OUTPUT)
            )
        if table.over.lower() == THRESHOLD:
            raise InputError(
                'over = "threshold" is ambiguous, as an input has that name. Rename it.'
            )
        place = space.names.index(table.over)
        item = space.inputs[place]
        if place in space.followers.places or (item.formulas and not item.marginal):
            raise InputError(
                f"{quote(item.name)} follows other inputs by a formula. Go over one of those."
            )
        curve = _curve(table, item)
        if item.marginal:
            _check_condition(space, place, curve)
            curve = replace(curve, nominal=None, column=space.random.index(place))
            if not any(place in each.places for each in space.copulas):
                return cls(curve=curve, space=space, item=item)
            return cls(curve=curve, space=space.led_by(place), item=item, change=(place,))
        ends = min(item.value, *curve.values), max(item.value, *curve.values)
        if ends[0] == ends[1]:
            raise InputError(f"values has only the one that {quote(item.name)} has anyway.")
        joint = space.with_random(
            place, item.options or spanning(*ends, _OUTERMOST_SCORE, is_positive=ends[0] > 0)
        )
        curve = replace(curve, column=joint.random.index(place))
        change = item.options.values.tolist() if item.options else ends
        return cls(curve=curve, space=joint, item=item, change=(place, *change))

    @classmethod
    def _over_thresholds(cls, table: CurveTable, space: InputSpace, failure: Failure) -> Self:
        first = failure.conditions[0]
        for each in failure.conditions:
            is_fixed = each.against is None and each.lowest is None
            if not is_fixed or (each.threshold, each.sign) != (first.threshold, first.sign):
                raise InputError(
                    'over = "threshold" needs one number for above or for below, the same in every '
                    "condition. Otherwise make the limit that is to vary a constant input, name "
                    "it in above or below, and give that name here."
                )
        item = Input(name=THRESHOLD, unit=first.unit, value=first.threshold)
        curve = replace(_curve(table, item), sign=first.sign)
        # Outputs are measured from the job's own threshold, which must leave them their digits.
        if 0 < _FARTHEST_THRESHOLD * max(map(abs, curve.values)) < abs(first.threshold):
            raise InputError(
                f"the job's own threshold, {first.threshold:g}, is over a billion times any of "
                "these values. Give [failure] a threshold that is near them."
            )
        return cls(curve=curve, space=space, item=item)

    def exact(self, inputs: Array) -> Array:
        """Proposed runs (n, D), with the curve's values as they were typed, and not as rounded."""
        curve = self.curve
        if curve.column is not None:
            own = inputs[:, self.space.random[curve.column]]
            values = list(curve.values)
            if curve.nominal is not None:
                values.append(self.item.value)
            least = 1e-12 * (max(values) - min(values))
            for value in values:
                own[np.isclose(own, value, rtol=1e-11, atol=least)] = value
        return self.space.followers.completed(inputs)


def _curve(table: CurveTable, item: Input) -> Curve:
    if table.values is None:
        raise InputError("it needs values, such as values = [8, 10, 12], or an input with options.")
    values = [_number(value, item) for value in table.values]
    for place, value in enumerate(values):
        if value in values[:place]:
            raise InputError(f"values has {quote(table.values[place])} twice. List it once.")
    if table.probability and item.classes:
        raise InputError(
            f"{quote(item.name)} is discrete, so the curve crosses nowhere between its values. "
            "Leave probability out."
        )
    if table.probability and len(values) < 2:
        raise InputError("probability needs at least two values, between which to look for it.")
    return Curve(
        values=tuple(values),
        labels=tuple(item.shown(value, 12) for value in values),
        nominal=item.value,
        probability=table.probability,
    )


def _number(value: Any, item: Input) -> float:
    try:
        number = item.number_of(value)
    except (ValueError, TypeError) as error:
        if item.texts:
            raise InputError(f"among its values, {error}") from None
        number = math.nan
    if isinstance(value, bool) or not abs(number) < 1e100:
        raise InputError(f"values must be finite numbers, and {quote(value)} is none.")
    if (possible := item.marginal or item.options) and possible.excludes(np.array([number]))[0]:
        verb = "is" if item.marginal else "has"
        raise InputError(
            f"{quote(item.name)} cannot be {quote(value)}, as it {verb} {item.distribution}."
        )
    if item.classes:
        return float(item.classes.values[item.classes.places(np.array([number]))][0])
    return number


def _check_condition(space: InputSpace, place: int, curve: Curve) -> None:
    item, column = space.inputs[place], space.random.index(place)
    remedy = "Make it a constant, which a curve can vary freely."
    if space.dimension == 1:
        raise InputError(
            f"{quote(item.name)} is the only random input, so given its value nothing is uncertain."
        )
    if isinstance(item.marginal, Discrete) and any(place in c.places for c in space.copulas):
        raise InputError(f"{quote(item.name)} is both discrete and correlated. {remedy}")
    for value, label in zip(curve.values, curve.labels, strict=True):
        score = space.score_of(column, value)
        is_bound = item.marginal and value in (item.marginal.lower, item.marginal.upper)
        if abs(score) > _FARTHEST_SCORE and not is_bound:
            raise InputError(f"{quote(item.name)} is all but never as far out as {label}. {remedy}")
