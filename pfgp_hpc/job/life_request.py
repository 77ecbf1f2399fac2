"""From the job's [life] table to the service life that it asks about, and the space of its runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from pfgp_hpc.cautions import NO_STOCHASTIC_LIFE
from pfgp_hpc.core import Life
from pfgp_hpc.errors import InputError
from pfgp_hpc.job.curve_request import CurveRequest
from pfgp_hpc.job.question_schema import LifeTable
from pfgp_hpc.job.schema import JobFile
from pfgp_hpc.problem import discrete
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.limit_state import Failure
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.text import counted, quote, suggest


@dataclass(frozen=True, kw_only=True, eq=False)
class LifeRequest:
    life: Life
    time: Input | None
    renewed: tuple[str, ...]  # their names, as the job has them

    @classmethod
    def of(
        cls,
        table: LifeTable,
        joint: InputSpace,
        places: Mapping[str, range],
        curve: CurveRequest | None,
    ) -> Self:
        """`places` are those of each input and each group, by name."""
        held = curve.curve.column if curve else None
        renewed: set[int] = set()
        for name in table.renewed:
            if name not in places:
                raise InputError(f"renewed has {quote(name)}, no input.{suggest(name, places)}")
            columns = {joint.random.index(k) for k in places[name] if k in joint.random}
            if held in columns:
                raise InputError(f"{quote(name)} cannot be both renewed and held by the curve.")
            if not columns or name == table.time:
                raise InputError(f"{quote(name)} is a constant, so it cannot be drawn afresh.")
            renewed |= columns
        for lasting in sorted(joint.depending_on([joint.random[k] for k in renewed])):
            raise InputError(
                f"{quote(joint.names[lasting])} is drawn given an input that is renewed. Renew it "
                "too or, if it lasts, put it first in its copula."
            )
        place = joint.names.index(table.time) if table.time else None
        life = Life(
            periods=table.periods,
            time=None if place is None else joint.random.index(place),
            renewed=tuple(sorted(renewed)),
            judge=table.judge or Life.judge,
        )
        time = None if place is None else joint.inputs[place]
        return cls(life=life, time=time, renewed=tuple(table.renewed))

    @property
    def name(self) -> str:
        """What a period is called."""
        return self.time.name if self.time else "period"

    def check_conditions(self, failure: Failure, size: int) -> None:
        """With no time input, each must be a history. The model has `size` outputs."""
        for each in () if self.time else failure.conditions:
            sides = filter(None, (each.quantity, each.against))
            length = max((side.stop or size) - side.start for side in sides)
            if length != self.life.periods:
                raise InputError(
                    f"there are {self.life.periods} periods, but {each.subject} has "
                    f"{counted(length, 'element')}. Give each condition an output with one for "
                    'each period, or name the input that is the time, as time = "year".'
                )


def at_the_end(table: LifeTable | None, space: InputSpace) -> InputSpace:
    """The job's own inputs, with the time at its last period."""
    if not (table and table.time):
        return space
    if table.time not in space.names:
        raise InputError(
            f"time is {quote(table.time)}, no input.{suggest(table.time, space.names)}"
        )
    inputs, place = list(space.inputs), space.names.index(table.time)
    if inputs[place].marginal or inputs[place].options or inputs[place].formulas:
        raise InputError(
            f"the time must be a constant, so give {quote(table.time)} only value = 1."
        )
    inputs[place] = replace(
        inputs[place],
        distribution=f"each period from 1 to {table.periods}",
        value=float(table.periods),
        options=discrete.periods(table.periods),
    )
    return InputSpace(inputs, space.copulas)


def with_time(table: LifeTable | None, space: InputSpace) -> InputSpace:
    """In which the time is that of any one period."""
    if not (table and table.time):
        return space
    return space.with_random(space.names.index(table.time), discrete.periods(table.periods))


def check_beside_life(tables: JobFile, *, has_target: bool) -> None:
    """Refuse other tables that do not go with the life."""
    if not (life := tables.life):
        return
    if has_target and not life.judge:
        raise InputError(
            'say what the target applies to: judge = "annual" for the probability in each period, '
            'or "cumulative" for that over the whole life. Codes use both.'
        )
    if tables.is_stochastic:
        raise InputError(NO_STOCHASTIC_LIFE)
    if tables.sampling.method != "surrogate":
        raise InputError("it is composed from a surrogate. Leave sampling.method out.")
    if tables.curve and life.time and tables.curve.over == life.time:
        raise InputError(f"it is a curve over {quote(life.time)} already. Leave [curve] out.")
    if tables.curve and tables.curve.probability:
        raise InputError(
            "its crossing is in time, and is of the target. Leave curve.probability out."
        )
