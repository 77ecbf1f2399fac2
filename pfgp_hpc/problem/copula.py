"""Copulas: maps from independent normals to the normal scores of some inputs, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Protocol, Self

import numpy as np
from scipy import linalg
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from pfgp_hpc.core import Array
from pfgp_hpc.problem.pair_copulas import Pair

# Beyond this score, the square of Student's t could overflow.
_FARTHEST_STUDENT = 20.0


class Copula(Protocol):
    """Of k inputs. Each depends only on its own normal, and on those before it in `places`."""

    @property
    def places(self) -> tuple[int, ...]:
        """Among the model's inputs."""

    @property
    def lines(self) -> Sequence[str]:
        """What the job says of it, for people."""

    @property
    def pairs(self) -> Sequence[tuple[int, int]]:
        """The places of those that it joins directly, in the job's order."""

    def correlate(self, points: Array) -> Array:
        """Independent normals (n, k) -> each input's own normal score (n, k)."""

    def decorrelate(self, scores: Array) -> Array:
        """The inverse. A row's last digit must not depend on what it is converted with."""

    def led_by(self, first: int) -> "Copula":
        """The same dependence, with the score at the place `first` an independent normal."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    places: tuple[int, ...]
    matrix: Array  # (k, k): the correlation of the normal scores
    lines: Sequence[str] = ()
    pairs: Sequence[tuple[int, int]] = ()

    @cached_property
    def factor(self) -> Array:
        return np.asarray(np.linalg.cholesky(self.matrix), dtype=float)

    @cached_property
    def _inverse(self) -> Array:
        return linalg.solve_triangular(self.factor, np.eye(len(self.places)), lower=True)

    def correlate(self, points: Array) -> Array:
        return points @ self.factor.T

    def decorrelate(self, scores: Array) -> Array:
        scores = np.ascontiguousarray(scores)
        return np.column_stack([(scores * row).sum(axis=1) for row in self._inverse])

    def led_by(self, first: int) -> Self:
        order = np.argsort(np.not_equal(self.places, first), kind="stable")
        places = tuple(self.places[k] for k in order)
        return replace(self, places=places, matrix=self.matrix[np.ix_(order, order)])


@dataclass(frozen=True, eq=False)
class Student:
    """Uncorrelated variables of Student's law are drawn one given the others, and then mixed."""

    mixing: Gaussian
    dof: float

    @property
    def places(self) -> tuple[int, ...]:
        return self.mixing.places

    @property
    def lines(self) -> Sequence[str]:
        return self.mixing.lines

    @property
    def pairs(self) -> Sequence[tuple[int, int]]:
        return self.mixing.pairs

    def correlate(self, points: Array) -> Array:
        plain, squares = np.empty(points.shape), np.full(len(points), self.dof)
        for k, normals in enumerate(points.T):
            plain[:, k] = _student(self.dof + k, normals) * np.sqrt(squares / (self.dof + k))
            squares += plain[:, k] ** 2
        return _normal(self.dof, self.mixing.correlate(plain))

    def decorrelate(self, scores: Array) -> Array:
        plain = self.mixing.decorrelate(_student(self.dof, scores))
        points, squares = np.empty(scores.shape), np.full(len(scores), self.dof)
        for k, own in enumerate(plain.T):
            points[:, k] = _normal(self.dof + k, own / np.sqrt(squares / (self.dof + k)))
            squares += own**2
        return points

    def led_by(self, first: int) -> Self:
        return replace(self, mixing=self.mixing.led_by(first))


def _student(dof: float, scores: Array) -> Array:
    tails = ndtr(-np.minimum(np.abs(scores), _FARTHEST_STUDENT))
    return np.copysign(stdtrit(dof, tails), scores)


def _normal(dof: float, values: Array) -> Array:
    return np.copysign(ndtri(stdtr(dof, -np.abs(values)).clip(1e-300)), values)


@dataclass(frozen=True, eq=False)
class Tree:
    """Pairs, whose second input depends on its first and, given that, on nothing before it."""

    places: tuple[int, ...]
    edges: Sequence[Pair]
    lines: Sequence[str]

    @classmethod
    def of(cls, edges: Sequence[Pair], lines: Sequence[str] = ()) -> Self:
        """Raises graphlib's CycleError."""
        firsts = {each.places[1]: each.places[:1] for each in edges}
        return cls(tuple(TopologicalSorter(firsts).static_order()), edges, lines)

    @property
    def pairs(self) -> Sequence[tuple[int, int]]:
        return [each.places for each in self.edges]

    @cached_property
    def _steps(self) -> list[tuple[int, int, Pair]]:
        """The columns of each pair, in the order in which they are drawn."""
        index = self.places.index
        steps = [(index(each.places[0]), index(each.places[1]), each) for each in self.edges]
        return sorted(steps, key=lambda step: step[1])

    def correlate(self, points: Array) -> Array:
        scores = points.copy()
        for first, second, pair in self._steps:
            scores[:, second] = pair.second(scores[:, first], points[:, second])
        return scores

    def decorrelate(self, scores: Array) -> Array:
        points = scores.copy()
        for first, second, pair in self._steps:
            points[:, second] = pair.normal(scores[:, first], scores[:, second])
        return points

    def led_by(self, first: int) -> Self:
        by_second, turned = {each.places[1]: each for each in self.edges}, []
        while pair := by_second.pop(first, None):
            turned.append(pair.reversed())
            first = pair.places[0]
        return self.of([*turned, *by_second.values()], self.lines)
