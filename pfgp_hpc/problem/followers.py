"""Work out the inputs whose formulas name random ones, each after those that it follows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.conditional import Formulas, RowLaws, marginal_of_sample
from pfgp_hpc.problem.copula import Copula
from pfgp_hpc.problem.discrete import Discrete
from pfgp_hpc.problem.families import OutOfRange
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.text import located, quote

# Inputs this far out have a probability of about 1e-12. A parameter that leaves its range only
# beyond is taken at its median there.
_REMOTE = 7.0
# A marginal is found from a sample of so many numbers at most, in parts of these widths.
_SAMPLE_SIZES, _SAMPLED_NUMBERS, _WIDTHS = (2**12, 2**16), 2**20, np.array([1, 1, 2, 3.5])
_SAME_VALUE = 1e-4  # relative: a table's rounding

# By an input's place among the D, its values or its normal scores (n,).
Columns = dict[int, Array]


def with_constants(inputs: Sequence[Input]) -> list[Input]:
    """Those whose formulas name only constants get their marginal or value. Others get none."""
    found, varying = list(inputs), {k for k, item in enumerate(inputs) if item.marginal}
    fixed: dict[Formulas, Marginal | Discrete | float] = {}
    for place, parents in _parents(inputs).items():
        item, formulas = inputs[place], _formulas(inputs[place])
        if varying & set(parents):
            found[place] = replace(item, marginal=None)
            varying.add(place)
            continue
        if formulas not in fixed:
            with _naming(item, [(found[k], found[k].value) for k in parents]):
                numbers = formulas.numbers({found[k].name: found[k].value for k in parents})
                fixed[formulas] = formulas.fixed(numbers)
                if formulas.distribution and isinstance(fixed[formulas], float):
                    raise InputError("it has no spread.")
        if isinstance(own := fixed[formulas], float):
            found[place] = replace(item, value=own)
        else:
            found[place] = replace(item, marginal=own)
            varying.add(place)
    return found


def _parents(inputs: Sequence[Input]) -> dict[int, list[int]]:
    """By the place of each that has formulas, with every one after those that it names."""
    places = {item.name: k for k, item in enumerate(inputs)}
    named = {
        k: [places[name] for name in item.formulas.parents]
        for k, item in enumerate(inputs)
        if item.formulas
    }
    for place, parent in ((k, j) for k in named for j in named[k] if inputs[j].texts):
        raise InputError(
            f"input {quote(inputs[place].name)}: {quote(inputs[parent].name)} is text, which a "
            "formula cannot use. Give it numbers for values."
        )
    try:
        return {k: named[k] for k in TopologicalSorter(named).static_order() if k in named}
    except CycleError as error:
        cycle = " -> ".join(quote(inputs[k].name) for k in error.args[1])
        raise InputError(
            f"the formulas form a cycle: {cycle}. Give one of them numbers for its parameters."
        ) from None


def _formulas(item: Input) -> Formulas:
    assert item.formulas
    return item.formulas


@contextmanager
def _naming(
    item: Input, parents: Sequence[tuple[Input, float]], advice: str = ""
) -> Iterator[None]:
    given = " and ".join(f"{each.name} = {value:.6g}" for each, value in parents)
    try:
        yield
    except InputError as error:
        raise InputError(f"input {quote(item.name)}, at {given}: {error}{advice}") from None


class Followers:
    """A follower with a distribution is *conditional*, and one with only a value is *derived*."""

    def __init__(self, inputs: Sequence[Input], copulas: Sequence[Copula]) -> None:
        self.inputs, self._copulas = with_constants(inputs), copulas
        self._parents: dict[int, list[int]] = {}
        for place, parents in _parents(inputs).items():
            if any(self.inputs[k].marginal or k in self._parents for k in parents):
                self._parents[place] = parents
        self.places = [*self._parents]
        self.derived = [k for k in self.places if not _formulas(inputs[k]).distribution]
        self._medians: Columns = {}
        marginals: dict[Formulas, Marginal] = {}
        for place in self.places:
            among = {place, *self.ancestors(place)}
            self._medians |= self.values(dict.fromkeys(among, np.zeros(1)), among)
            item, formulas = self.inputs[place], _formulas(inputs[place])
            if formulas not in marginals:
                sample = self._sample(place, among)  # It also tries the formulas far out.
                if place not in self.derived:
                    with located(f"input {quote(item.name)}"):
                        marginals[formulas] = marginal_of_sample(*sample)
            value = float(self._medians[place][0])
            self.inputs[place] = replace(item, marginal=marginals.get(formulas), value=value)

    def ancestors(self, place: int) -> set[int]:
        """The inputs that it follows, directly or not."""
        found = set(self._parents.get(place, ()))
        for each in reversed(self._parents):
            if each in found:
                found.update(self._parents[each])
        return found

    def sources(self, place: int) -> list[int]:
        """The random inputs that it follows directly, or by way of derived ones."""
        found = set(self._parents[place])
        for each in reversed(self.derived):
            if each in found:
                found.update(self._parents[each])
        return sorted(k for k in found if self.inputs[k].marginal)

    def values(
        self, scores: Columns, among: set[int] | None = None, known: Columns | None = None
    ) -> Columns:
        """Of the followers, or of those `among` them, and of the inputs that they name.

        Those whose values are `known` need no scores.
        """
        found = dict(known or {})
        count, laws = len(next(iter(scores.values()))), dict[Formulas, RowLaws | Array]()
        for place in (k for k in self.places if among is None or k in among):
            for k in self._parents[place] - found.keys():
                item = self.inputs[k]
                found[k] = (
                    item.marginal.to_value(scores[k])
                    if item.marginal
                    else np.full(count, item.value)
                )
            if (formulas := _formulas(self.inputs[place])) not in laws:
                laws[formulas] = self._given(place, found)
            law = laws[formulas]
            found[place] = law.to_value(scores[place]) if isinstance(law, RowLaws) else law
        return found

    def scores(self, inputs: Array) -> Columns:
        """Of the conditional ones, given the inputs (n, D) that they follow."""
        laws = {k: self._given(k, dict(enumerate(inputs.T))) for k in self.places}
        return {
            k: law.to_score(inputs[:, k]) for k, law in laws.items() if isinstance(law, RowLaws)
        }

    def completed(self, inputs: Array) -> Array:
        """Inputs (n, D), with each derived one worked out anew."""
        inputs = inputs.copy() if self.derived else inputs
        for place in self.derived:
            inputs[:, place] = np.asarray(self._given(place, dict(enumerate(inputs.T))))
        return inputs

    def excludes(self, place: int, inputs: Array) -> Mask:
        """(n,): whether one of them cannot have its value, given the other inputs (n, D)."""
        law = self._given(place, dict(enumerate(inputs.T)))
        if isinstance(law, RowLaws):
            return law.excludes(inputs[:, place])
        least = _SAME_VALUE * abs(self.inputs[place].value)
        return ~np.isclose(inputs[:, place], law, rtol=_SAME_VALUE, atol=least)

    def _given(self, place: int, values: Mapping[int, Array]) -> RowLaws | Array:
        item, parents = self.inputs[place], {k: values[k] for k in self._parents[place]}
        is_replaced = np.zeros(len(next(iter(parents.values()))), dtype=bool)
        while True:
            try:
                return _formulas(item).given({self.inputs[k].name: parents[k] for k in parents})
            except OutOfRange as error:
                rows = np.flatnonzero(np.broadcast_to(error.rows, is_replaced.shape))
            except InputError as error:
                raise InputError(f"input {quote(item.name)}: {error}") from None
            distances = self._distances(place, values, rows)
            if (distances < _REMOTE).any() or is_replaced[rows].any() or place not in self._medians:
                self._refuse(place, {k: x[[rows[distances.argmin()]]] for k, x in parents.items()})
            is_replaced[rows] = True
            parents = {k: np.where(is_replaced, self._medians[k], x) for k, x in parents.items()}

    def _distances(self, place: int, values: Mapping[int, Array], rows: np.ndarray) -> Array:
        """(k,): how far out its sources are in those rows, at least, in standard deviations."""
        sources = {k: each for k in self.sources(place) if (each := self.inputs[k].marginal)}
        scores = np.array([each.to_score(values[k][rows]) for k, each in sources.items()])
        dependent = {*self.places, *(k for each in self._copulas for k in each.places)}
        order = np.inf if len(sources.keys() & dependent) else 2
        return np.nan_to_num(np.linalg.norm(scores, order, axis=0), nan=np.inf)

    def _refuse(self, place: int, parents: Columns) -> None:
        named = [(self.inputs[k], float(x[0])) for k, x in parents.items()]
        advice = " Truncate what it follows, or bound the formula, as in max(..., 0.01)."
        with _naming(self.inputs[place], named, advice):
            _formulas(self.inputs[place]).given({each.name: np.array([x]) for each, x in named})
            raise InputError("its parameters are out of range.")

    def _sample(self, place: int, among: set[int]) -> tuple[Array, Array]:
        """Its values (n,) far into both tails, and their weights (n,)."""
        copulas = [each for each in self._copulas if among & set(each.places)]
        drawn = {k for k in among if self.inputs[k].marginal or k == place}
        columns = sorted(drawn.union(*(each.places for each in copulas)))
        size = np.clip(2 ** (_SAMPLED_NUMBERS // len(columns)).bit_length() // 2, *_SAMPLE_SIZES)
        uniforms = qmc.Sobol(len(columns), rng=0).random(size // len(_WIDTHS)).clip(1e-12)
        points = np.vstack([width * ndtri(uniforms) for width in _WIDTHS])
        squares = (points**2).sum(axis=1, keepdims=True)
        heights = squares * (1 - _WIDTHS**-2) / 2 - len(columns) * np.log(_WIDTHS)
        scores = dict(zip(columns, points.T, strict=True))
        for copula in copulas:
            own = copula.correlate(np.column_stack([scores[k] for k in copula.places]))
            scores |= zip(copula.places, own.T, strict=True)
        return self.values(scores, among)[place], np.exp(-logsumexp(heights, axis=1)).clip(1e-300)
