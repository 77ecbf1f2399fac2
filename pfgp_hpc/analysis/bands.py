"""A surrogate's predictions in the limit state's own units, each with a range."""

from dataclasses import dataclass

from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.protocol import Surrogate


@dataclass(frozen=True, kw_only=True, eq=False)
class Band:
    """The arrays have one shape."""

    centre: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, surrogate: Surrogate, mean: Array, half_width: Array) -> "Band":
        """From a mean and a half-width after the surrogate's transform."""
        centre, lower, upper = (
            surrogate.inverse_transform(mean + side * half_width) for side in (0, -1, 1)
        )
        return cls(centre=centre, lower=lower, upper=upper)

    @classmethod
    def left_out(cls, surrogate: Surrogate, stds: float) -> "Band":
        """(n,): each run as the others predict it, to so many standard deviations."""
        _, mean, std = surrogate.leave_one_out()
        return cls.of(surrogate, mean, stds * std)
