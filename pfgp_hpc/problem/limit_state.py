"""The limit-state functions: the conditions on a model's outputs that make a run a failure."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pfgp_hpc.core import AT_THRESHOLD, Array, Elements, Join, System, Verification

_LARGEST = float(np.finfo(float).max)
_CONDITIONS_SPELT_OUT = 16


@dataclass(frozen=True)
class Quantity:
    """Some neighbouring columns of the outputs, or of the inputs."""

    start: int = 0
    stop: int | None = 1  # None for all that there are
    is_input: bool = False
    # A name that only the model's server can explain, while it has not. There are no columns then.
    unknown: str = ""
    label: str = field(default="", compare=False)

    @property
    def is_vector(self) -> bool:
        return self.stop != self.start + 1

    def columns(self, size: int) -> range:
        """Those that it needs of a model with `size` outputs, which may have fewer."""
        if self.is_input or self.unknown:
            return range(0)
        return range(self.start, self.stop or max(size, self.start + 1))

    def of(self, outputs: Array, inputs: Array | None) -> Array:
        """Outputs (n, m) and inputs (n, D) -> (n, k)."""
        source = inputs if self.is_input else outputs
        assert source is not None
        if self.unknown or source.shape[1] < (self.stop or self.start + 1):
            return np.full((len(source), 1), np.nan)
        return source[:, self.start : self.stop]


@dataclass(frozen=True, kw_only=True)
class Condition:
    """Holds when `scale` times any element of a quantity is strictly beyond the threshold."""

    quantity: Quantity
    scale: float = 1.0
    threshold: float
    sign: Literal[1, -1]  # 1 for "above", -1 for "below"
    against: Quantity | None = None  # in place of a fixed threshold, which is then 0
    lowest: float | None = None  # the other end of a band, of which the threshold is the upper
    name: str = field(default="", compare=False)
    unit: str = field(default="", compare=False)

    @property
    def subject(self) -> str:
        """What the scaled quantity is called."""
        factor = "" if self.scale == 1 else f"{self.scale:g} x "
        return self.name or factor + self.quantity.label

    @property
    def element_label(self) -> str:
        """What is compared with the threshold, element by element."""
        return f"{self.subject} - {self.against.label}" if self.against else self.subject

    @property
    def worst_label(self) -> str:
        word = "worst" if self.lowest is not None else "highest" if self.sign > 0 else "lowest"
        return f"{word} {self.element_label}" if self._is_vector else self.element_label

    @property
    def label(self) -> str:
        """What `threshold + sign * limit_state` is called."""
        if self.lowest is None:
            return self.worst_label
        middle = self.lowest / 2 + self.threshold / 2
        return f"{self.worst_label}, mirrored about {middle:.6g}"

    @property
    def limit(self) -> str:
        """For instance "above 235 MPa"."""
        side = "above" if self.sign > 0 else "below"
        if self.against:
            return f"{side} {self.against.label}"
        if self.lowest is not None:
            side = f"outside {self.lowest:.12g} to"
        return f"{side} {self.threshold:.12g} {self.unit}".rstrip()

    def describe(self) -> str:
        where = " anywhere" if self._is_vector else ""
        return f"{self.subject} is {self.limit}{where}"

    def elements(self, outputs: Array, inputs: Array | None = None) -> Elements:
        """From outputs (n, m) and inputs (n, D)."""
        with np.errstate(over="ignore", invalid="ignore"):
            limit = self.against.of(outputs, inputs) if self.against else self.threshold
            values = self.sign * (self.scale * self.quantity.of(outputs, inputs) - limit)
        lowest = -np.inf if self.lowest is None else self.lowest - self.threshold
        return Elements(values.clip(-_LARGEST, _LARGEST), lowest)

    def limit_state(self, outputs: Array, inputs: Array | None = None) -> Array:
        """(n,): how far beyond the threshold the worst element is; >= 0 where that is so."""
        g = self.elements(outputs, inputs).values.max(axis=1)
        if self.lowest is not None:  # Not from `elements`, whose rounding could undo a tie.
            with np.errstate(over="ignore"):
                least = (self.scale * self.quantity.of(outputs, inputs)).min(axis=1)
                g = np.maximum(g, (self.lowest - least).clip(max=_LARGEST))
        return np.where(g == 0, AT_THRESHOLD, g)

    def worst(self, outputs: Array, inputs: Array | None = None) -> Array:
        """(n,): the element that is nearest to failing, or furthest beyond, in the user's units."""
        values, lowest = self.elements(outputs, inputs)
        worst = np.maximum(values, lowest - values).argmax(axis=1)
        g = values[np.arange(len(values)), worst]
        return self.threshold + self.sign * np.where(abs(g) == _LARGEST, np.copysign(np.inf, g), g)

    @property
    def formula(self) -> str:
        """Its limit state but for a fixed threshold, in a text that says whose a gradient is."""
        sides = [
            f"{'input' if each.is_input else 'output'}[{each.start}:{each.stop or ''}]"
            for each in (self.quantity, self.against)
            if each
        ]
        band = "" if self.lowest is None else f" outside {self.lowest!r} to {self.threshold!r}"
        return f"{self.sign} * ({self.scale!r} * {' - '.join(sides)}){band}"

    def linearised(self, output: Array, inputs: Array) -> tuple[dict[int, float], Array]:
        """At one run, (m,) and (D,): the slopes of g by some outputs, and by the inputs."""
        values, lowest = self.elements(output[None], inputs[None])
        worst = int(np.maximum(values, lowest - values).argmax())
        sign = self.sign if values[0, worst] >= lowest - values[0, worst] else -self.sign
        by_output: dict[int, float] = {}
        by_input = np.zeros(len(inputs))
        for side, factor in ((self.quantity, sign * self.scale), (self.against, -float(sign))):
            if not side:
                continue
            is_vector = side.of(output[None], inputs[None]).size > 1
            column = side.start + worst if is_vector else side.start
            if side.is_input:
                by_input[column] += factor
            else:
                by_output[column] = by_output.get(column, 0.0) + factor
        return by_output, by_input

    @property
    def is_on_inputs(self) -> bool:
        """Whether it reads no output."""
        return self.quantity.is_input and (self.against is None or self.against.is_input)

    @property
    def has_elements(self) -> bool:
        """Whether its limit state is the greatest of several."""
        return self._is_vector or self.lowest is not None

    @property
    def _is_vector(self) -> bool:
        return self.quantity.is_vector or bool(self.against and self.against.is_vector)


@dataclass(frozen=True)
class Failure:
    """The conditions, and how many of which must hold."""

    conditions: tuple[Condition, ...]
    join: Join = "any"
    observed: tuple[Condition, ...] = ()  # A run must answer these too.

    @property
    def on_outputs(self) -> list[Condition]:
        """The conditions that read an output."""
        return [each for each in self.conditions if not each.is_on_inputs]

    @property
    def read(self) -> tuple[Condition, ...]:
        return self.conditions + self.observed

    @property
    def has_unknown_name(self) -> bool:
        return any(s and s.unknown for c in self.read for s in (c.quantity, c.against))

    @property
    def names(self) -> list[str]:
        """Of each condition. Those with the same subject have their limits, or else numbers."""
        subjects = Counter(each.subject for each in self.conditions)
        names = [c.subject if subjects[c.subject] == 1 else c.describe() for c in self.conditions]
        counts = Counter(names)
        return [name if counts[name] == 1 else f"{name} ({k})" for k, name in enumerate(names, 1)]

    def part(self, check: Verification) -> "Failure":
        return Failure(tuple(self.conditions[k] for k in check.conditions), check.join)

    def limit_states(self, outputs: Array, inputs: Array | None = None) -> Array:
        """Outputs (n, m) and inputs (n, D) -> each condition's limit state (n, c).

        A run with no outputs has NaN, even for a condition that is about its inputs alone.
        """
        g = np.column_stack([each.limit_state(outputs, inputs) for each in self.conditions])
        g[np.isnan(outputs).all(axis=1)] = np.nan
        for each in self.observed:
            g[np.isnan(each.limit_state(outputs, inputs))] = np.nan
        return g

    def columns(self, size: int) -> list[int]:
        """The outputs that it reads, of a model that has `size`."""
        sides = (side for each in self.read for side in (each.quantity, each.against) if side)
        return sorted({column for side in sides for column in side.columns(size)})

    def describe(self) -> str:
        if len(self.conditions) > _CONDITIONS_SPELT_OUT:
            system = System.of(self.join, len(self.conditions))
            return f"{_how_many(system)} of {len(system.parts)} conditions{_verb(system)}"
        return self._describe(System.of(self.join, len(self.conditions)))

    def _describe(self, system: System) -> str:
        parts = [
            self.conditions[part].describe()
            if isinstance(part, int)
            else f"({self._describe(part)})"
            for part in system.parts
        ]
        if 1 < system.at_least < len(parts):
            return f"{_how_many(system)} of {len(parts)} conditions hold ({'; '.join(parts)})"
        return (" or " if system.at_least == 1 else " and ").join(parts)


def _how_many(system: System) -> str:
    words = {len(system.parts): "each", 1: "any"}
    return words.get(system.at_least, f"at least {system.at_least}")


def _verb(system: System) -> str:
    return " hold" if 1 < system.at_least < len(system.parts) else " holds"
