"""From the job's [failure] or [[checks]] to the events that they state, for a given model."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from pfgp_hpc.core import Join, System, Verification
from pfgp_hpc.errors import InputError
from pfgp_hpc.job.question_schema import MAX_CONDITIONS, FailureTable
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.problem.limit_state import Condition, Failure, Quantity
from pfgp_hpc.text import counted, quote, suggest

_NUMBER = r" *([0-9]{0,9}) *"
# "2", "2:42" or ":"; and either of the first two in brackets after a name.
_RANGE = re.compile(rf"{_NUMBER}(:)?{_NUMBER}")
_PART = re.compile(r"(.+?) *\[(.*)\]")


@dataclass(frozen=True)
class Reading:
    """The conditions' tables, read with the names that are known of the inputs and the outputs."""

    tables: Mapping[str, FailureTable]  # by their places in the job: "failure", or each check's
    inputs: Mapping[str, range]
    outputs: OutputNames

    def failure(self) -> Failure:
        """Of several checks, that any of them fails."""
        if (count := len(self._leaves())) > MAX_CONDITIONS:
            raise InputError(
                f"there are {count:,} conditions, and the limit is {MAX_CONDITIONS}. One "
                'condition can cover a whole vector of outputs, as in output = "0:5000".'
            )
        if "failure" in self.tables:
            leaves, join = _joined(self.tables["failure"], "failure")
        else:
            leaves = list(dict(self._leaves()).items())
            join = System(1, tuple(each.system for each in self.checks([None] * len(self.tables))))
        return Failure(tuple(self._condition(table, place) for table, place in leaves), join)

    def conditions(self) -> list[Condition]:
        """One for each table that is no system."""
        return [self._condition(table, place) for table, place in self._leaves()]

    def checks(self, targets: Sequence[float | None]) -> tuple[Verification, ...]:
        """With a target for each. A condition that several have in common has one number."""
        numbers = {table: number for number, table in enumerate(dict(self._leaves()))}
        checks = []
        for (place, table), target in zip(self.tables.items(), targets, strict=True):
            leaves, join = _joined(table, place)
            own = tuple(numbers[leaf] for leaf, _ in leaves)
            checks.append(Verification(name=table.name, conditions=own, join=join, target=target))
        return tuple(checks)

    def check(self, size: int | None, *, has_all_names: bool) -> None:
        """Refuse a condition that a model with `size` outputs, if that is known, cannot answer."""
        for table, place in self._leaves():
            condition = self._condition(table, place)
            sides = [condition.quantity, *filter(None, [condition.against])]
            subject = place if place.startswith("observations") else "The job's failure condition"
            for side in sides:
                if side.unknown and has_all_names:
                    raise InputError(f"{place}: {self._no_such_name(side.unknown)}")
                if size and (columns := side.columns(size)) and columns[-1] >= size:
                    raise InputError(
                        f"{subject} uses output = {columns[-1]}, but the model "
                        f"has {counted(size, 'output')}. Outputs are numbered from 0."
                    )
            if not place.startswith("failure") and self._reads_first(table):
                raise InputError(
                    f"{place} does not say which output it is about. Name it after one, or give "
                    f"it an output key. The outputs are {self.outputs}."
                )
            if size and not any(side.unknown for side in sides):
                self._check_sides(sides, size, place)
                self._check_name(table, condition.quantity, size, place)

    def require_output_keys(self, size: int) -> None:
        """Refuse a condition that picks none of several outputs which have no names."""
        for table, place in self._leaves():
            if table.output is None and size > 1 and not self.outputs:
                raise InputError(
                    f"The model has {size:,} outputs, and {place} does not say which it is about. "
                    'Give it output = 0 for the first, or output = ":" for any of them.'
                )

    def doubts(self) -> list[str]:
        """Warnings of conditions whose names hide that they read the first of several outputs."""
        names = dict.fromkeys(
            table.name for table, _ in self._leaves() if table.name and self._reads_first(table)
        )
        return [
            f"The condition {quote(name)} has no output key, so it reads the first of the model's "
            f"outputs, {quote(self.outputs.parts[0].name)}. Give it the output that you mean."
            for name in names
        ]

    def _reads_first(self, table: FailureTable) -> bool:
        """Whether it takes the first of several named outputs, for want of a word."""
        return len(self.outputs.parts) > 1 and table.output is None and not self._namesake(table)

    def _leaves(self) -> list[tuple[FailureTable, str]]:
        return [leaf for place, table in self.tables.items() for leaf in _leaves(table, place)]

    def _output(self, table: FailureTable, place: str) -> Quantity:
        if table.output is not None:
            return self._quantity(str(table.output), place)
        if namesake := self._namesake(table):
            return namesake
        if not self.outputs:
            return self._quantity("0", place)
        name, columns = next(iter(self.outputs.columns.items()))
        return Quantity(columns.start, columns.stop, label=name)

    def _condition(self, table: FailureTable, place: str) -> Condition:
        limits = [key for key in ("above", "below", "outside") if getattr(table, key) is not None]
        if not limits:
            raise InputError(f"{place} needs a threshold: above = X or below = X.")
        if len(limits) > 1:
            raise InputError(
                f"{place} has both {limits[0]} and {limits[1]}. For an output outside a band, "
                "write outside = [LOW, HIGH]; for one inside a band, two [[failure.all]] tables."
            )
        if table.scale == 0:
            raise InputError(f"{place}.scale must not be 0.")
        lowest, limit = table.outside or (None, getattr(table, limits[0]))
        return Condition(
            quantity=self._output(table, place),
            scale=table.scale,
            threshold=0.0 if isinstance(limit, str) else limit,
            against=self._by_name(limit, place) if isinstance(limit, str) else None,
            sign=-1 if limits == ["below"] else 1,
            lowest=lowest,
            name=table.name,
            unit=table.unit,
        )

    def _namesake(self, table: FailureTable) -> Quantity | None:
        """The output, or the part of one, that a condition is named after."""
        if whole := self.outputs.find(table.name):
            columns = self.outputs.columns[whole]
            return Quantity(columns.start, columns.stop, label=whole)
        part = self._by_name(table.name, "name") if table.name in self.outputs.titles else None
        return None if part is None or part.unknown or part.is_input else part

    def _quantity(self, text: str, place: str) -> Quantity:
        if not (match := _RANGE.fullmatch(text)):
            return self._by_name(text, place)
        start, stop = _ends(match, text, place)
        label = f"output {text}" if match[2] else self.outputs.title(start)
        return Quantity(start, stop, label="the output" if text == ":" else label)

    def _by_name(self, text: str, place: str) -> Quantity:
        if whole := self._named(text):
            return whole
        part = _PART.fullmatch(text)
        if part and (whole := self._named(part[1])) and (match := _RANGE.fullmatch(part[2])):
            start, stop = _ends(match, text, place)
            length = (whole.stop or 0) - whole.start
            if start < (stop or length) <= length:
                ends = whole.start + start, whole.start + (stop or length)
                return Quantity(*ends, is_input=whole.is_input, label=text)
        return Quantity(unknown=text, label=text)

    def _named(self, name: str) -> Quantity | None:
        """An exact name goes before one in another letter case. A name of both is of neither."""
        is_output, is_input = name in self.outputs.columns, name in self.inputs
        if is_input:
            columns = self.inputs[name]
            return None if is_output else Quantity(columns.start, columns.stop, True, label=name)
        if found := self.outputs.find(name):
            columns = self.outputs.columns[found]
            return Quantity(columns.start, columns.stop, label=found)
        return None

    def _no_such_name(self, text: str) -> str:
        name = part[1] if (part := _PART.fullmatch(text)) else text
        if name in self.inputs and name in self.outputs.columns:
            return f"{quote(name)} is both an input and an output. Rename one of them."
        if whole := self._named(name):
            length = counted((whole.stop or 0) - whole.start, "element")
            return f"there is no {quote(text)}: {name} has {length}, numbered from 0."
        known = (
            f"The outputs are {self.outputs}."
            if self.outputs
            else 'The outputs have no names; give them as model.outputs = ["tip", "stress[40]"].'
        )
        hint = suggest(name, [*self.outputs.columns, *self.inputs])
        return f"{quote(text)} is neither a number, nor an input or an output.{hint} {known}"

    def _check_sides(self, sides: list[Quantity], size: int, place: str) -> None:
        if sides[1:] == sides[:1]:
            raise InputError(f"{place} compares {sides[0].label} with itself. Give its output.")
        lengths = [(side.stop or size) - side.start for side in sides]
        if len(set(lengths) - {1}) > 1:
            raise InputError(
                f"{place} compares {sides[0].label}, of {lengths[0]} elements, with "
                f"{sides[1].label}, of {lengths[1]}. They must be as long, or one a single number."
            )

    def _check_name(self, table: FailureTable, read: Quantity, size: int, place: str) -> None:
        namesake = self._namesake(table)
        if namesake and not set(read.columns(size)) <= set(namesake.columns(size)):
            raise InputError(
                f"{place} is named after the output {quote(namesake.label)}, but has "
                f"output = {quote(table.output)}, which is {read.label}. Leave that key out, or "
                "rename it."
            )


def check_names(outputs: OutputNames, inputs: Mapping[str, range]) -> None:
    for name in outputs.columns:
        if name in inputs:
            raise InputError(f"{quote(name)} is both an input and an output. Rename one of them.")


def _leaves(table: FailureTable, place: str) -> Iterator[tuple[FailureTable, str]]:
    if not table.parts:
        yield table, place
    for index, part in enumerate(table.parts):
        yield from _leaves(part, f"{place}.{'all' if table.all else 'any'}[{index}]")


def _joined(table: FailureTable, place: str) -> tuple[list[tuple[FailureTable, str]], Join]:
    """A system's conditions, with their places, and how they are joined."""
    leaves = list(_leaves(table, place))
    if not (table.at_least or any(part.parts for part in table.parts)):
        return leaves, "all" if table.all else "any"
    # A condition that stands in several branches has one surrogate, and so one error.
    places = dict(leaves)
    return list(places.items()), _system(table, {leaf: k for k, leaf in enumerate(places)})


def _system(table: FailureTable, numbers: Mapping[FailureTable, int]) -> System:
    parts = tuple(_system(part, numbers) if part.parts else numbers[part] for part in table.parts)
    return System(len(parts) if table.all else table.at_least or 1, parts)


def _ends(match: re.Match[str], text: str, place: str) -> tuple[int, int | None]:
    start = int(match[1] or 0)
    stop = (int(match[3]) if match[3] else None) if match[2] else start + 1
    if (stop is not None and stop <= start) or (not match[2] and (match[3] or not match[1])):
        raise InputError(
            f'{place}: {quote(text)} has no elements. "2:42" means those from 2 to 41, and '
            '":" all of them.'
        )
    return start, stop
