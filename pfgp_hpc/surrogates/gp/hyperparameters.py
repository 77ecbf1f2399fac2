"""The hyperparameters of the Gaussian process: as they are used, and as they are searched for."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, TypeVar

from pfgp_hpc.numerics.coordinates import UNBLENDED, Blend
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.transform import OutputTransform

Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    prior: Prior
    transform: OutputTransform
    blend: Blend = UNBLENDED
    nugget: float = 0.0  # the learned noise variance, after the transform


@dataclass(frozen=True)
class Parameters(Generic[Value]):
    """The optimiser's variables. Each holds a number, a derivative by it, or its range."""

    log_variance: Value
    log_linear: Value
    log_quadratic: Value
    log_nugget: Value
    bend: Value
    unbounded_blend: Value
    bounded_blend: Value
    log_lengths: Sequence[Value]  # (d,)
    log_rest: Sequence[Value] = ()  # after a reduction, the three variances of the rest's trend

    @staticmethod
    def of(vector: Any, dimension: int) -> "Parameters[Any]":
        """The inverse of `flat`."""
        lengths, rest = vector[_SINGLE : _SINGLE + dimension], vector[_SINGLE + dimension :]
        return Parameters(*[*vector[:_SINGLE], lengths, rest])

    def flat(self) -> list[Value]:
        *single, log_lengths, log_rest = vars(self).values()
        return [*single, *log_lengths, *log_rest]


_SINGLE = len(fields(Parameters)) - 2  # how many of them are one number


@dataclass(frozen=True)
class Fit:
    """An optimum, from which the next search starts."""

    kernel: str
    parameters: Parameters[float]
    loss: float  # minus the log posterior density of the parameters
