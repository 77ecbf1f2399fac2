"""A model's inputs together, and the map between them and independent standard normals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.problem.copula import Copula
from pfgp_hpc.problem.marginal import Marginal

# The probabilities at which `describe` gives quantiles.
LEVELS = (0.001, 0.05, 0.5, 0.95, 0.999)

_KINDS = {"pearson": "Pearson", "spearman": "Spearman rank", "normal": "normal-score"}


@dataclass(frozen=True, kw_only=True)
class Input:
    """One of a model's inputs: random if it has a marginal, and otherwise always `value`."""

    name: str
    unit: str = ""
    distribution: str = "constant"  # as the job states it, for people
    marginal: Marginal | None = None
    value: float = 0.0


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
        self.units = tuple(item.unit for item in inputs)
        self.random = [i for i, item in enumerate(inputs) if item.marginal]
        self.marginals = tuple(item.marginal for item in inputs if item.marginal)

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

    def quantiles(self, scores: Array) -> Array:
        """Normal scores (n, d) -> the random inputs in physical units (n, d)."""
        return np.column_stack([m.to_value(scores[:, i]) for i, m in enumerate(self.marginals)])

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
        scores = self.scores(inputs)
        if self.copula is None:
            return scores
        # Row by row, so that a point's last digit does not depend on what it is converted with.
        inverse = solve_triangular(self.copula.factor, np.eye(self.dimension), lower=True)
        return np.column_stack([(scores * row).sum(axis=1) for row in inverse])

    def impossible(self, inputs: Array) -> Mask:
        """(n, D): the values that their input cannot take, allowing for rounding."""
        return np.column_stack(
            [
                item.marginal.excludes(values)
                if item.marginal
                else ~np.isclose(values, item.value, rtol=1e-6, atol=0)
                for item, values in zip(self.inputs, inputs.T, strict=True)
            ]
        )

    def describe(self) -> list[InputSummary]:
        """Each input's moments and quantiles, after any truncation."""
        summaries = []
        for item in self.inputs:
            mean, std, quantiles = item.value, 0.0, [item.value] * len(LEVELS)
            if item.marginal:
                mean, std = item.marginal.moments()
                quantiles = item.marginal.to_value(ndtri(LEVELS)).tolist()
            summaries.append(
                InputSummary(item.name, item.unit, item.distribution, mean, std, tuple(quantiles))
            )
        return summaries

    def describe_correlation(self) -> list[str]:
        """A line for each correlated pair."""
        if (copula := self.copula) is None:
            return []
        names = [self.names[i] for i in self.random]
        return [
            f"{names[i]} and {names[j]}: {_KINDS[copula.kind]} correlation {copula.stated[i, j]:g}"
            + ("" if copula.kind == "normal" else f" ({copula.normal[i, j]:.4g} between scores)")
            for i, j in copula.pairs
        ]
