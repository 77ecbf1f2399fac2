"""A curve of probabilities, over the threshold or over one input, from one set of runs."""

from collections.abc import Mapping
from dataclasses import replace

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Point
from pfgp_hpc.cautions import Caution, Within
from pfgp_hpc.core import Curve, Json, Options, Space
from pfgp_hpc.learning.goals.protocol import Answer, Assess, Estimand, Goal, Status, combined
from pfgp_hpc.learning.goals.verdict import Floor, concluded
from pfgp_hpc.learning.slicing import Conditional

# Of the threshold or the input. None is for the job's own event, where that input is random.
Value = float | None
Statuses = Mapping[Value, Status | None]


def floor(options: Options) -> float:
    """The probability below which an upper bound will do for a point."""
    return max(options.abs_tol or 0.0, tuning.RAREST_SOUGHT)


def space_at(space: Space, curve: Curve, value: Value) -> Space:
    if curve.column is None or value is None:
        return space
    return Conditional(space, curve.column, value)


class CurveGoal(Goal):
    def __init__(self, space: Space, options: Options) -> None:
        assert options.curve
        self._space, self._options, self._curve = space, options, options.curve
        self._values = tuple(dict.fromkeys((self._curve.nominal, *self._curve.values)))
        self._listed = {value: self._estimand(value, options) for value in self._values}
        self.own = self._listed[self._curve.nominal]
        if self._curve.column is not None:
            self.slices = [each.space for each in self._listed.values()]

    @staticmethod
    def is_asked(options: Options) -> bool:
        return options.curve is not None

    def answer(self, assess: Assess, state: Json) -> Answer:
        statuses = {value: assess(estimand) for value, estimand in self._listed.items()}
        return Answer(self._combined(statuses), [*self._listed.values()])

    def _estimand(self, value: Value, options: Options) -> Estimand:
        curve, searched, shift = self._curve, self._searched(), 0.0
        if curve.column is None and value is not None and curve.nominal is not None:
            shift = curve.sign * (value - curve.nominal)
        return Estimand(
            point="" if value == curve.nominal else f"{curve.column} {value!r}",
            criterion=Floor(options, floor(self._options)),
            space=space_at(self._space, curve, value),
            shift=shift,
            peers=len(self._values),
            searchers=len(searched) if value in searched else 0,
            is_between=value not in self._values,
        )

    def _searched(self) -> set[Value]:
        """The values that explore widely. Over an input that has an order, only its ends do.

        To first order, a missed region and the known ones both have an index that is linear in
        that input. So one that matters between the ends matters at one of them.
        """
        column, values = self._curve.column, [each for each in self._values if each is not None]
        classes = self._space.discrete.get(-1 if column is None else column)
        if column is None or (classes and not classes.is_ordered):
            return set(self._values)
        return {min(values), max(values)} | ({None} & set(self._values))

    def _combined(self, statuses: Statuses) -> Status | None:
        """The job's own probability, with the curve beside it."""
        curve, known = self._curve, {value: each for value, each in statuses.items() if each}
        if not known.keys() >= set(self._values):
            return None
        own = known[curve.nominal]
        whole = combined(own.assessment, [each.assessment for each in known.values()])
        # A point has a verdict only once all have explored, as some leave that to the others.
        points = (known[value].assessment for value in curve.values)
        points = (concluded(replace(p, stop=whole.stop and p.stop), self._options) for p in points)
        assessment = replace(
            whole,
            detectable=own.assessment.detectable or whole.detectable,
            detectable_anywhere=own.assessment.detectable_anywhere or whole.detectable_anywhere,
            stop=whole.stop if len(known) == len(statuses) else None,
            curve=tuple(map(Point, curve.values, points)),
        )
        assessment = concluded(assessment, self._options)
        is_narrow = all(each and each.is_narrow for each in statuses.values())
        return Status(assessment, is_narrow, own.cautions + self._cautions(known))

    def _cautions(self, known: Mapping[Value, Status]) -> tuple[Caution, ...]:
        """Of the other points. Each kind is given once."""
        curve, found = self._curve, dict[type, dict[str, Caution]]()
        for value, label in zip(curve.values, curve.labels, strict=True):
            for caution in known[value].cautions:
                found.setdefault(type(caution), {}).setdefault(label, caution)
        for caution in known[curve.nominal].cautions:
            found.pop(type(caution), None)
        return tuple(
            Within("On the curve, at", next(iter(each.values())), tuple(each))
            for each in found.values()
        )
