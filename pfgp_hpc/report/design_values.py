"""Design points in a code's terms: design values, influence factors and partial factors."""

from dataclasses import dataclass

import numpy as np

from pfgp_hpc.analysis.design_points import DesignPoint
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.space import InputSpace


@dataclass(frozen=True, kw_only=True)
class DesignValues:
    """At one design point, by the inputs' names."""

    values: dict[str, float | str]  # of every input, as the model would get them
    alpha: dict[str, float]  # positive for a resistance, and negative for a load (EN 1990)
    beta: float
    share: float  # of the probability of failure
    partial_factors: dict[str, float]  # of the inputs that have a characteristic fractile

    @classmethod
    def of(cls, found: DesignPoint, space: InputSpace) -> "DesignValues":
        inputs, names = space.to_physical(found.point[None])[0], space.names
        alpha = dict(zip(space.random, found.alpha(space).tolist(), strict=True))
        factors = {k: _partial_factor(space.inputs[k], inputs[k], alpha[k]) for k in alpha}
        return cls(
            values=dict(zip(names, space.given(inputs), strict=True)),
            alpha={names[k]: each for k, each in alpha.items()},
            beta=float(np.linalg.norm(found.point)),
            share=found.share,
            partial_factors={names[k]: each for k, each in factors.items() if each},
        )


def of_a_group(alphas: list[float]) -> float:
    """The influence factor of several inputs as a whole."""
    return float(np.copysign(np.linalg.norm(alphas), sum(alphas)))


def _partial_factor(item: Input, design: float, alpha: float) -> float | None:
    """It is above 1 if the design value lies beyond the characteristic one, on its harmful side.

    The fractile tells that side. The sign of alpha would not, for an input that is correlated.
    """
    value = item.characteristic_value
    if not (value and item.characteristic) or value * design <= 0:
        return None
    harms_when_low = alpha > 0 if item.characteristic == 0.5 else item.characteristic < 0.5
    return float(value / design if harms_when_low == (value > 0) else design / value)
