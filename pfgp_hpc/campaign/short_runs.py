"""Count a run as crashed if its result falls short of the shape that most runs share.

The norm comes from a level's first rows, whatever the order in which they finish. Until those are
all in it can change, and earlier runs are then judged again.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from statistics import median
from typing import NamedTuple, Self

import numpy as np

from pfgp_hpc.result_shape import Shape, Shapes, read_shapes
from pfgp_hpc.store import Evaluations, Record
from pfgp_hpc.text import quote
from pfgp_hpc.workers.pool import Outcome

_NORM_ROWS, _FEWEST_ALIKE = 200, 3
# Of the printed time at an end.
_ROUNDING = 1e-5
# Where the last step overshoots the end, a history is short if it stops this many steps before.
_STEPS_SHORT = 3
_PREFIX = re.compile(r"^[pnu\u00b5\u03bcmckKMG](?=.)")


class End(NamedTuple):
    usual: float
    least: float  # A history that ends before this is short.


@dataclass(frozen=True)
class Norm:
    """What most runs' results have for one output."""

    lead: str = ""
    earlier: frozenset[str] = frozenset()
    unit: str = ""
    time: End | None = None
    length: End | None = None

    @classmethod
    def of(cls, shapes: Sequence[Shape], spread: Sequence[Shape]) -> Self:
        """`spread` has those of the first batch.

        The later ones gather where the model fails, which may be just where its solver gives up.
        """
        judges = spread if len(spread) >= _FEWEST_ALIKE else shapes
        earlier = Counter(lead for shape in judges for lead in shape.earlier)
        return cls(
            _shared([shape.lead for shape in judges]),
            frozenset(lead for lead, count in earlier.items() if _are_most(count, judges)),
            _shared([shape.unit for shape in judges]),
            _shared_end(shapes, spread, _time_of),
            _shared_end(shapes, spread, _length_of),
        )

    def fault(self, name: str, shape: Shape) -> str:
        """Why a result with this shape is no answer, if it is none."""
        line, way_out = quote(shape.line), "If early ends are meant, add early=ok to its --read"
        if self.lead and shape.lead in self.earlier:
            return f"{name} was last found in {line}, and most runs go on from there. {way_out}"
        if self.time and shape.end is not None:
            if shape.end < self.time.least:
                ends = f"ends at {shape.end:g}, in {line}, and in most runs at {self.time.usual:g}"
                return f"the history of {name} {ends}. {way_out}"
        elif self.length and 0 < shape.length < self.length.least:
            lines = f"{shape.length:,} of the usual {self.length.usual:,.0f} values"
            return f"the history of {name} ends in {line}, after {lines}. {way_out}"
        one, other = ({unit, _PREFIX.sub("", unit)} for unit in (shape.unit, self.unit))
        if shape.unit != self.unit and one & other:
            return f"{name} is in {shape.unit} in {line}, and in most runs in {self.unit}"
        return ""


class ShortRuns:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._first: dict[int, dict[int, Shapes]] = {}  # by level and row
        self._norms: dict[int, dict[str, Norm]] = {}  # by level and output

    def judge(self, outcomes: list[Outcome]) -> tuple[list[Outcome], list[Outcome]]:
        """The new `outcomes` as they count, and the stored ones that now count otherwise."""
        overturned = []
        for level in {each.level for each in outcomes if each.shapes}:
            runs, own = self._record.runs(level), [e for e in outcomes if e.level == level]
            if level not in self._first:
                rows = np.flatnonzero(runs.shapes[:_NORM_ROWS] != "").tolist()
                self._first[level] = {row: _stored(runs, row, level).shapes for row in rows}
            first = self._first[level]
            first |= {each.index: each.shapes for each in own if each.index < _NORM_ROWS}
            norms = _norms(first, runs)
            if norms != self._norms.get(level):
                stored = [
                    _stored(runs, k, level) for k in np.flatnonzero(runs.shapes != "").tolist()
                ]
                pairs = ((each, _judged(each, norms)) for each in stored)
                overturned += [
                    new for old, new in pairs if (old.output is None) != (new.output is None)
                ]
            self._norms[level] = norms
        return [_judged(each, self._norms.get(each.level, {})) for each in outcomes], overturned


def _norms(first: dict[int, Shapes], runs: Evaluations) -> dict[str, Norm]:
    norms = {}
    for name in {name for shapes in first.values() for name in shapes}:
        own = {row: first[row][name] for row in sorted(first) if name in first[row]}
        spread = [shape for row, shape in own.items() if runs.origin[row] == "initial"]
        norms[name] = Norm.of([*own.values()], spread)
    return norms


def _judged(outcome: Outcome, norms: dict[str, Norm]) -> Outcome:
    output = outcome.output or outcome.withheld
    if not outcome.shapes or not output:
        return outcome
    if reason := next(filter(None, _faults(outcome.shapes, norms)), ""):
        return replace(outcome, output=None, withheld=output, reason=reason)
    return replace(outcome, output=output, withheld=None, reason="")


def _faults(shapes: Shapes, norms: dict[str, Norm]) -> Iterator[str]:
    return (norms.get(name, Norm()).fault(name, shape) for name, shape in shapes.items())


def _stored(runs: Evaluations, row: int, level: int) -> Outcome:
    stored = json.loads(runs.shapes[row])
    return Outcome(
        index=row,
        output=runs.output[row].tolist() if runs.status[row] == "ok" else None,
        reason=runs.reason[row],
        log="",
        worker=int(runs.worker[row]),
        started=float(runs.started[row]),
        finished=float(runs.finished[row]),
        attempts=int(runs.attempts[row]),
        level=level,
        shapes=read_shapes(stored["shapes"]),
        withheld=stored["output"],
    )


def _time_of(shape: Shape) -> tuple[float, float] | None:
    """Its end and its last step. The number in a single line may be anything, such as a node's."""
    is_history = shape.length > 1 or shape.step > 0
    return (shape.end, shape.step) if shape.end is not None and is_history else None


def _length_of(shape: Shape) -> tuple[float, float] | None:
    return (shape.length, 0.0) if shape.length else None


def _shared_end(
    shapes: Sequence[Shape],
    spread: Sequence[Shape],
    end_of: Callable[[Shape], tuple[float, float] | None],
) -> End | None:
    """The furthest end of all, if most of the `shapes` reach it, or most of those in `spread`."""
    if not (found := [*filter(None, map(end_of, shapes))]):
        return None
    end, step = max(found)[0], median(step for _, step in found)
    # An adaptive solver may stop at its first step past the end. Unlike histories that end at an
    # event, those that are not within a step of the furthest are then far from it.
    near, far = end - max(step, max(found)[1]), end - _STEPS_SHORT * max(step, max(found)[1])
    exact = end - _ROUNDING * abs(end)
    ways = (
        [(exact, exact)]
        if any(far <= x <= near for x, _ in found)
        else [(exact, exact), (near, far)]
    )
    for (reached, least), judges in product(ways, (shapes, spread)):
        ends = filter(None, map(end_of, judges))
        if _are_most(sum(each >= reached for each, _ in ends), judges):
            return End(end, least)
    return None


def _shared(texts: list[str]) -> str:
    text, count = Counter(texts).most_common(1)[0] if texts else ("", 0)
    return text if _are_most(count, texts) else ""


def _are_most(count: int, among: Sequence[object]) -> bool:
    return count >= _FEWEST_ALIKE and 2 * count > len(among)
