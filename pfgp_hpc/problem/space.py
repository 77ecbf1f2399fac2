"""A model's inputs together, and the map between them and independent standard normals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.problem import few_data
from pfgp_hpc.problem.copula import Copula
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.few_data import DataRange
from pfgp_hpc.problem.marginal import BOUND_SCORE, Marginal

# The probabilities at which `describe` gives quantiles.
LEVELS = (0.001, 0.05, 0.5, 0.95, 0.999)

_LONGEST_RUN = 6
_SAME_CONSTANT = 1e-6
_KINDS = {"pearson": "Pearson", "spearman": "Spearman rank", "normal": "normal-score"}


@dataclass(frozen=True, kw_only=True)
class Input:
    """One of a model's inputs: random if it has a marginal, and otherwise always `value`."""

    name: str
    unit: str = ""
    distribution: str = "constant"  # as the job states it, for people
    marginal: Marginal | Discrete | None = None
    value: float = 0.0
    options: Discrete | None = None  # the other values that a constant may be given
    data: DataRange | None = None
    group: str = ""  # the name that it shares with others alike
    characteristic: float | None = None  # a fractile
    source: str = ""

    @property
    def classes(self) -> Discrete | None:
        """Its values, if they can be counted."""
        return self.marginal if isinstance(self.marginal, Discrete) else self.options

    @property
    def texts(self) -> tuple[str, ...]:
        """Its values, if they are text. Arrays then hold a value's place among them, from 0."""
        return self.classes.texts if self.classes else ()

    @property
    def characteristic_value(self) -> float | None:
        if not (self.marginal and self.characteristic):
            return None
        return float(self.marginal.quantiles([self.characteristic])[0])

    def given(self, value: float) -> float | str:
        """As the model gets it: text, a whole number or a float."""
        return self.classes.given(value) if self.classes else value

    def shown(self, value: float, digits: int = 6) -> str:
        given = self.given(value)
        return f"{given:.{digits}g}" if isinstance(given, float) else str(given)

    def number_of(self, given: Any) -> float:
        """The inverse of `given`. Raises ValueError or TypeError."""
        if self.classes and self.texts:
            return self.classes.number_of(str(given))
        return float(given)


@dataclass(frozen=True)
class InputSummary:
    name: str
    unit: str
    distribution: str
    mean: float
    std: float
    quantiles: tuple[float, ...]  # at LEVELS


class InputSpace:
    """The D inputs of a model, d of them random."""

    def __init__(self, inputs: Sequence[Input], copula: Copula | None = None) -> None:
        self.inputs = tuple(inputs)
        self.copula = copula
        self.names = tuple(item.name for item in inputs)
        self.random = [i for i, item in enumerate(inputs) if item.marginal]
        self.marginals = tuple(item.marginal for item in inputs if item.marginal)
        self.discrete = {k: m for k, m in enumerate(self.marginals) if isinstance(m, Discrete)}
        self.with_atoms = [
            k for k, m in enumerate(self.marginals) if isinstance(m, Discrete) or len(m.atoms)
        ]
        self.has_text = any(item.texts for item in inputs)
        self.is_independent = copula is None
        firsts: dict[int, int] = {}
        # (d,): for each random input, the first that has the same distribution.
        self.kinds = np.array([firsts.setdefault(id(m), k) for k, m in enumerate(self.marginals)])
        sizes = (len(each.values) for each in self.discrete.values() if not each.is_ordered)
        # The dimension, with an input of more than two listed classes counted once for each.
        self.width = len(self.marginals) + sum(size - 1 for size in sizes if size > 2)

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    @property
    def bounded(self) -> Mask:
        """(d,): whether each random input has both a lower and an upper bound."""
        return np.array([marginal.bounded for marginal in self.marginals])

    def correlate(self, points: Array) -> Array:
        """Independent normals (n, d) -> each input's own normal score (n, d)."""
        return points if self.copula is None else points @ self.copula.factor.T

    def quantiles(self, scores: Array, which: Rows | None = None) -> Array:
        """Normal scores (n, d) -> the random inputs in physical units (n, d); or of some."""
        marginals = self.marginals if which is None else [self.marginals[k] for k in which]
        return np.column_stack([m.to_value(scores[:, i]) for i, m in enumerate(marginals)])

    def score_of(self, column: int, value: float) -> float:
        """The normal score at which one of the random inputs has a physical value."""
        return float(self.marginals[column].to_score(np.array([value], dtype=float))[0])

    def to_physical(self, points: Array) -> Array:
        """Independent normals (n, d) -> what the model is given (n, D)."""
        inputs = np.tile([float(item.value) for item in self.inputs], (len(points), 1))
        inputs[:, self.random] = self.quantiles(self.correlate(points))
        return inputs

    def scores(self, inputs: Array) -> Array:
        """What the model is given (n, D) -> each random input's own normal score (n, d)."""
        pairs = zip(self.random, self.marginals, strict=True)
        return np.column_stack([marginal.to_score(inputs[:, i]) for i, marginal in pairs])

    def to_normal(self, inputs: Array) -> Array:
        """What the model is given (n, D) -> independent normals (n, d)."""
        return self.decorrelate(self.scores(inputs))

    def decorrelate(self, scores: Array) -> Array:
        """The inverse of `correlate`."""
        if self.copula is None:
            return scores
        # Row by row, so that a point's last digit does not depend on what it is converted with.
        points = scores.copy()
        for i in self.copula.involved:
            points[:, i] = (scores * self.copula.inverse[i]).sum(axis=1)
        return points

    def by_scores(self, inputs: Array, slopes: Array) -> Array:
        """Slopes (n, D) at `inputs` (n, D) -> by normal scores (n, d); 0 for discrete ones."""
        scores, step = self.scores(inputs), 1e-3
        rises = self.quantiles(scores + step) - self.quantiles(scores - step)
        slopes = slopes[:, self.random] * rises / (2 * step)
        slopes[:, list(self.discrete)] = 0
        return slopes

    def snap(self, points: Array) -> Array:
        """Points (n, d) as they come back from a run: one score for each discrete value or atom."""
        if not self.with_atoms:
            return points
        scores = self.correlate(points).copy()
        for column in self.with_atoms:
            scores[:, column] = self.marginals[column].snap(scores[:, column])
        return self.decorrelate(scores)

    def equivalents(self, points: Array) -> Array:
        """Those of the points (n, d) that have an atom at a bound, moved to its furthest score."""
        columns = [k for k in self.with_atoms if k not in self.discrete]
        if not columns:
            return points[:0]
        scores = self.correlate(points)
        moved = scores.copy()
        for column, end in product(columns, (-BOUND_SCORE, BOUND_SCORE)):
            values = self.marginals[column].to_value(np.append(scores[:, column], end))
            moved[values[:-1] == values[-1], column] = end
        return self.decorrelate(moved[(moved != scores).any(axis=1)])

    def given(self, inputs: Array) -> list[float | str]:
        """One run's inputs (D,), as the model gets them."""
        return [item.given(x) for item, x in zip(self.inputs, inputs.tolist(), strict=True)]

    def with_text(self, inputs: Array) -> NDArray[Any]:
        """Inputs (n, D) for a program: the same array, or one of objects if any input is text."""
        if not self.has_text:
            return inputs
        return np.array([*map(self.given, inputs)], dtype=object).reshape(inputs.shape)

    def exact(self, inputs: Array) -> Array:
        """Possible inputs (n, D), with a table's rounding of discrete values undone."""
        inputs = inputs.copy() if self.discrete else inputs
        for place, each in self.discrete.items():
            inputs[:, self.random[place]] = each.values[each.places(inputs[:, self.random[place]])]
        return inputs

    def tail_warnings(self, failing: Array, weights: Array) -> list[Caution]:
        """What the failing points (n, d), with weights (n,), owe to inputs that have data."""
        items = {
            k: few_data.Measured(item.name, item.marginal, item.data)
            for k, item in enumerate(self.inputs[i] for i in self.random)
            if item.data and isinstance(item.marginal, Marginal)
        }
        if not items:
            return []
        scores = self.correlate(failing)
        return [*few_data.warnings(items, scores, weights, self.decorrelate)]

    def impossible(self, inputs: Array, which: Sequence[int] | None = None) -> Mask:
        """(n, D): the values that their input cannot take, but for rounding; of all, or of some."""
        found = np.zeros(inputs.shape, dtype=bool)
        for place in range(len(self.inputs)) if which is None else which:
            item, values = self.inputs[place], inputs[:, place]
            if item.marginal:
                found[:, place] = item.marginal.excludes(values)
            else:
                found[:, place] = ~np.isclose(values, item.value, rtol=_SAME_CONSTANT, atol=0)
        return found

    def has_constants(self, inputs: Array) -> Mask:
        """(n,): whether each of the runs (n, D) has every constant at its value."""
        fixed = [k for k, item in enumerate(self.inputs) if not item.marginal]
        return np.asarray(~self.impossible(inputs, fixed).any(axis=1))

    def with_random(self, place: int, marginal: Marginal | Discrete) -> "InputSpace":
        """With a distribution for one of the constants, which is independent of all others."""
        inputs = list(self.inputs)
        inputs[place] = replace(inputs[place], marginal=marginal)
        joint = InputSpace(inputs)
        if (copula := self.copula) is None:
            return joint
        others = np.delete(np.arange(joint.dimension), joint.random.index(place))
        stated = np.eye(joint.dimension)
        stated[np.ix_(others, others)] = copula.stated
        names = [joint.names[k] for k in joint.random]
        return InputSpace(inputs, Copula(copula.kind, stated, names, joint.marginals))

    def points_in(self, joint: "InputSpace", points: Array) -> Array:
        """Points (n, d) of this space, in one where some of its constants may be random."""
        scores = np.empty((len(points), joint.dimension))
        is_own = np.isin(joint.random, self.random)
        scores[:, is_own] = self.correlate(points)
        for column in np.flatnonzero(~is_own).tolist():
            scores[:, column] = joint.score_of(column, self.inputs[joint.random[column]].value)
        return joint.decorrelate(scores)

    @property
    def groups(self) -> dict[str, list[int]]:
        """By its name, the columns of each group of two or more random inputs."""
        found: dict[str, list[int]] = {}
        for column, index in enumerate(self.random):
            found.setdefault(self.inputs[index].group, []).append(column)
        return {name: columns for name, columns in found.items() if name and len(columns) > 1}

    def describe(self) -> list[InputSummary]:
        """Each input's moments and quantiles, after any truncation."""
        summaries, moments = [], {each: each.moments() for each in set(self.marginals)}
        for item in self.inputs:
            mean, std, quantiles = item.value, 0.0, [item.value] * len(LEVELS)
            if item.marginal:
                mean, std = moments[item.marginal]
                quantiles = item.marginal.quantiles(LEVELS).tolist()
            summaries.append(
                InputSummary(item.name, item.unit, item.distribution, mean, std, tuple(quantiles))
            )
        return summaries

    def describe_groups(self) -> list[tuple[Input, InputSummary]]:
        """As `describe`, with one entry, and the first input, for a long run of like inputs."""
        found, pairs = [], zip(self.inputs, self.describe(), strict=True)
        for _, group in groupby(pairs, lambda pair: replace(pair[0], name="")):
            alike = list(group)
            if len(alike) > _LONGEST_RUN:
                (first, own), last = alike[0], alike[-1][0]
                alike = [(first, replace(own, name=f"{first.name} to {last.name}"))]
            found += alike
        return found

    def describe_correlation(self, most: int | None = None) -> list[str]:
        """A line for each correlated pair, up to `most`."""
        if (copula := self.copula) is None:
            return []
        names = [self.names[i] for i in self.random]
        pairs = copula.pairs[:most]
        lines = [
            f"{names[i]} and {names[j]}: {_KINDS[copula.kind]} correlation {copula.stated[i, j]:g}"
            + ("" if copula.kind == "normal" else f" ({copula.normal[i, j]:.4g} between scores)")
            for i, j in pairs
        ]
        if others := len(copula.pairs) - len(pairs):
            lines.append(f"and {others:,} more pairs")
        return lines
