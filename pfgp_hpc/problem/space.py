"""A model's inputs together, and the map between them and independent standard normals."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array, Mask, RandomField, Rows
from pfgp_hpc.problem import few_data
from pfgp_hpc.problem.copula import Copula, Gaussian
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.followers import Followers
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.marginal import BOUND_SCORE, Marginal
from pfgp_hpc.tuning import FARTHEST_SCORE, SAME_SAMPLE_POINT

# The probabilities at which `describe` gives quantiles.
LEVELS = (0.001, 0.05, 0.5, 0.95, 0.999)

_LONGEST_RUN = 6
_SAME_CONSTANT = 1e-6


@dataclass(frozen=True)
class InputSummary:
    name: str
    unit: str
    distribution: str
    mean: float
    std: float
    quantiles: tuple[float, ...]  # at LEVELS


class InputSpace:
    """The D inputs of a model, d of them random. No input is in two of the `copulas`."""

    def __init__(self, inputs: Sequence[Input], copulas: Sequence[Copula] = ()) -> None:
        self.followers = Followers(inputs, copulas)
        self.inputs = inputs = self.followers.inputs
        self.copulas = tuple(copulas)
        self.names = tuple(item.name for item in inputs)
        self.random = [i for i, item in enumerate(inputs) if item.marginal]
        self.marginals = tuple(item.marginal for item in inputs if item.marginal)
        self.discrete = {k: m for k, m in enumerate(self.marginals) if isinstance(m, Discrete)}
        self.with_atoms = [
            k for k, m in enumerate(self.marginals) if isinstance(m, Discrete) or len(m.atoms)
        ]
        self.has_text = any(item.texts for item in inputs)
        column_of = {place: column for column, place in enumerate(self.random)}
        self._joined = [([column_of[k] for k in each.places], each) for each in copulas]
        self._conditional = {k: column_of[k] for k in self.followers.places if k in column_of}
        self.is_independent = not (copulas or self._conditional)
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

    @cached_property
    def axes(self) -> Array:
        """(d, d): each input's direction. It is the input's own, but in a Gaussian copula."""
        axes = np.eye(self.dimension)
        for columns, copula in self._joined:
            if isinstance(copula, Gaussian):
                axes[np.ix_(columns, columns)] = copula.factor
        return axes

    @property
    def with_tail_dependence(self) -> set[int]:
        """The columns that are in another copula than the Gaussian."""
        return {k for own, each in self._joined if not isinstance(each, Gaussian) for k in own}

    def correlate(self, points: Array) -> Array:
        """Independent normals (n, d) -> each input's normal score (n, d), given its parameters."""
        scores = points.copy() if self.copulas else points
        for columns, copula in self._joined:
            scores[:, columns] = copula.correlate(points[:, columns])
        return scores

    def decorrelate(self, scores: Array) -> Array:
        """The inverse of `correlate`."""
        points = scores.copy() if self.copulas else scores
        for columns, copula in self._joined:
            points[:, columns] = copula.decorrelate(scores[:, columns])
        return points

    def marginal_scores(self, points: Array) -> Array:
        """Independent normals (n, d) -> each input's normal score in its marginal (n, d)."""
        scores = self.correlate(points)
        if not self._conditional:
            return scores
        values, scores = self.followers.values(self._by_place(scores)), scores.copy()
        for place, column in self._conditional.items():
            scores[:, column] = self.marginals[column].to_score(values[place])
        return scores

    def points_at(self, scores: Array) -> Array:
        """The inverse of `marginal_scores`."""
        if not self._conditional:
            return self.decorrelate(scores)
        inputs = self._constants(len(scores))
        inputs[:, self.random] = self.quantiles(scores)
        return self.to_normal(self.followers.completed(inputs))

    def quantiles(self, scores: Array, which: Rows | None = None) -> Array:
        """Normal scores (n, d) -> the random inputs in physical units (n, d); or of some."""
        marginals = self.marginals if which is None else [self.marginals[k] for k in which]
        return np.column_stack([m.to_value(scores[:, i]) for i, m in enumerate(marginals)])

    def score_of(self, column: int, value: float) -> float:
        """The normal score at which one of the random inputs has a physical value."""
        return float(self.marginals[column].to_score(np.array([value], dtype=float))[0])

    def to_physical(self, points: Array) -> Array:
        """Independent normals (n, d) -> what the model is given (n, D)."""
        return self.at_scores(self.correlate(points))

    def at_scores(self, scores: Array) -> Array:
        """From what `correlate` gives (n, d), what the model is given (n, D)."""
        inputs = self._constants(len(scores))
        inputs[:, self.random] = self.quantiles(scores)
        for place, values in self.followers.values(self._by_place(scores)).items():
            inputs[:, place] = values
        return inputs

    def _constants(self, count: int) -> Array:
        return np.tile([float(item.value) for item in self.inputs], (count, 1))

    def _by_place(self, scores: Array) -> dict[int, Array]:
        return dict(zip(self.random, scores.T, strict=True))

    def scores(self, inputs: Array) -> Array:
        """What the model is given (n, D) -> each random input's score in its marginal (n, d)."""
        pairs = zip(self.random, self.marginals, strict=True)
        return np.column_stack([marginal.to_score(inputs[:, i]) for i, marginal in pairs])

    def to_normal(self, inputs: Array) -> Array:
        """What the model is given (n, D) -> independent normals (n, d)."""
        scores = self.scores(inputs)
        for place, own in self.followers.scores(inputs).items():
            scores[:, self._conditional[place]] = own
        return self.decorrelate(scores)

    def by_scores(self, inputs: Array, slopes: Array) -> Array:
        """Slopes (n, D) at `inputs` (n, D) -> by normal scores (n, d); 0 for discrete ones."""
        scores, step = self.scores(inputs), 1e-3
        above, below = self.quantiles(scores + step), self.quantiles(scores - step)
        rises = slopes[:, self.random] * (above - below)
        derived = self.followers.derived
        for place in {k for each in derived for k in self.followers.sources(each)}:
            column, is_moved = self.random.index(place), np.arange(len(self.inputs)) == place
            high, low = (np.where(is_moved, each[:, [column]], inputs) for each in (above, below))
            moves = self.followers.completed(high) - self.followers.completed(low)
            rises[:, column] += (slopes * moves)[:, derived].sum(axis=1)
        slopes = rises / (2 * step)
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
            if place in self.followers.places:
                found[:, place] = self.followers.excludes(place, inputs)
            elif item.marginal:
                found[:, place] = item.marginal.excludes(values)
            else:
                found[:, place] = ~np.isclose(values, item.value, rtol=_SAME_CONSTANT, atol=0)
        return found

    def reaches(self, inputs: Array) -> Mask:
        """(n,): whether each of the runs (n, D) is possible, and near enough to learn from."""
        scores = self.scores(inputs)
        again = self.marginal_scores(self.to_normal(inputs))
        is_near = (np.abs(scores) <= FARTHEST_SCORE) & (np.abs(again - scores) < SAME_SAMPLE_POINT)
        return np.asarray((is_near.all(axis=1)) & ~self.impossible(inputs).any(axis=1))

    def has_constants(self, inputs: Array) -> Mask:
        """(n,): whether each of the runs (n, D) has every constant at its value."""
        fixed = [k for k, item in enumerate(self.inputs) if not item.marginal]
        return np.asarray(~self.impossible(inputs, fixed).any(axis=1))

    def with_random(self, place: int, marginal: Marginal | Discrete) -> "InputSpace":
        """With a distribution for one of the constants, which is independent of all others."""
        inputs = list(self.inputs)
        inputs[place] = replace(inputs[place], marginal=marginal)
        return InputSpace(inputs, self.copulas)

    def led_by(self, place: int) -> "InputSpace":
        """The same distribution, in which this input's score is one of the independent normals."""
        led = [each.led_by(place) if place in each.places else each for each in self.copulas]
        return InputSpace(self.inputs, led)

    def depending_on(self, places: Collection[int]) -> set[int]:
        """The random inputs that are drawn given any of these, other than in a Gaussian copula."""
        found = set(places)
        for copula in (each for each in self.copulas if not isinstance(each, Gaussian)):
            index = copula.places.index
            for first, second in sorted(sorted(map(index, pair)) for pair in copula.pairs):
                if copula.places[first] in found:
                    found.add(copula.places[second])
        found |= {k for k in self._conditional if found & self.followers.ancestors(k)}
        return found - set(places)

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

    @cached_property
    def fields(self) -> list[RandomField]:
        return [
            RandomField(name, own, np.array(points), self.axes[np.ix_(own, own)])
            for name, own in self.groups.items()
            if (points := self.inputs[self.random[own[0]]].points)
        ]

    def describe(self) -> list[InputSummary]:
        """Each input's moments and quantiles, after any truncation."""
        summaries, moments = [], {each: each.moments() for each in set(self.marginals)}
        for place, item in enumerate(self.inputs):
            mean, std, quantiles = item.value, 0.0, [item.value] * len(LEVELS)
            if place in self.followers.places:
                mean, std, quantiles = math.nan, math.nan, [math.nan] * len(LEVELS)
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

    def describe_dependence(self, most: int | None = None) -> list[str]:
        """A line for each pair, group or field, up to `most`."""
        lines = [line for each in self.copulas for line in each.lines]
        if most is not None and len(lines) > most:
            lines[most:] = [f"and {len(lines) - most:,} more pairs"]
        return lines

    @property
    def dependent_pairs(self) -> list[tuple[int, int]]:
        """The columns of the random inputs that a formula or a copula joins, fields apart."""
        pairs = [(j, k) for k in self._conditional for j in self.followers.sources(k)]
        pairs += [pair for each in self.copulas for pair in each.pairs]
        columns = {place: column for column, place in enumerate(self.random)}
        return [(columns[first], columns[second]) for first, second in pairs]
