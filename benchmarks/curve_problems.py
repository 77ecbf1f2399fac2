"""Hazard and fragility curves with closed forms, at probabilities from 1e-1 to 1e-5."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, stats

from benchmarks.problem_files import Problem

PROBABILITIES = 1e-1, 1e-2, 1e-3, 1e-4, 1e-5
CROSSED = 3e-4
_NORMAL = stats.norm()


@dataclass(frozen=True)
class Family:
    """A problem for each value of the threshold, or of the input called "v", which comes last."""

    model: Callable[[np.ndarray], float]
    inputs: list[Any]  # but for that one
    probability: Callable[[float], float]
    span: tuple[float, float]  # of values, within which the probability is monotone
    above: float | None = None  # None for a curve over the threshold
    # If the input is random: its distribution, and the probability of failure over all of it.
    random: tuple[Any, float] | None = None

    def value_at(self, probability: float) -> float:
        return optimize.brentq(lambda value: self.probability(value) - probability, *self.span)

    def point(self, name: str, probability: float) -> Problem:
        """One point of the curve, by itself."""
        value = float(f"{self.value_at(probability):.4g}")
        inputs = self.inputs + [{"name": "v", "value": value}] * (self.above is not None)
        failure = {"above": value if self.above is None else self.above}
        settings = {"failure": failure, "sampling": {"batch": 8}}
        label = f"{name}, alone at {probability:g}"
        return Problem(label, self.model, inputs, self.probability(value), settings)

    def curve(self, name: str) -> Problem:
        values = [float(f"{self.value_at(each):.4g}") for each in PROBABILITIES]
        over = "threshold" if self.above is None else "v"
        problem = replace(
            self.point(name, PROBABILITIES[2]),
            name=name,
            curve=tuple(map(self.probability, values)),
            crossing=self.value_at(CROSSED),
        )
        if self.random:
            inputs = [*self.inputs, {"name": "v", "distribution": self.random[0]}]
            problem = replace(problem, inputs=inputs, truth=self.random[1])
        return problem.with_settings(curve={"over": over, "values": values, "probability": CROSSED})

    def points(self, name: str) -> Problem:
        """The curve, without its crossing."""
        problem = self.curve(name).with_settings(curve={"probability": None})
        return replace(problem, name=f"{name}, without its crossing", crossing=None)


def _either(*chances: float) -> float:
    return -math.expm1(sum(math.log1p(-min(each, 1 - 1e-16)) for each in chances))


_GUMBEL, _STRENGTH = stats.gumbel_r(10, 2), stats.lognorm(0.15, scale=22)

FAMILIES = {
    "hazard_sum": Family(np.sum, [stats.expon()] * 4, stats.gamma(4).sf, (1, 40)),
    "hazard_two_modes": Family(
        lambda x: max(x[:3].sum() / 3**0.5, 2.5 * x[3:].sum() / 3**0.5 - 5),
        [_NORMAL] * 6,
        lambda t: _either(_NORMAL.sf(t), _NORMAL.sf((t + 5) / 2.5)),
        (0, 10),
    ),
    "hazard_distance": Family(
        lambda x: math.hypot(x[0] + 2, x[1], x[2]),
        [_NORMAL] * 3,
        lambda t: stats.ncx2(3, 4).sf(t**2),
        (1, 10),
    ),
    "fragility_beam": Family(
        lambda x: 6 * x[4] * x[0] / (x[1] * x[2] ** 2 * x[3]),
        [stats.lognorm(s, scale=m) for s, m in ((0.2, 1), (0.05, 0.1), (0.05, 0.2), (0.1, 3e4))],
        lambda load: _NORMAL.cdf(math.log(load / 20) / math.hypot(0.2, 0.05, 0.1, 0.1)),
        (1, 30),
        above=1.0,
    ),
    "fragility_two_modes": Family(
        lambda x: max(x[4] * x[0] / x[1] / 4, x[4] ** 3 * x[2] / x[3] / 12),
        [stats.lognorm(0.25)] * 4,
        lambda load: _either(
            *(_NORMAL.cdf(math.log(each) / 0.25 / 2**0.5) for each in (load / 4, load**3 / 12))
        ),
        (0.3, 3),
        above=1.0,
    ),
    "fragility_given_load": Family(
        lambda x: x[2] / (x[0] * x[1]),
        [_STRENGTH, stats.lognorm(0.1)],
        lambda load: _NORMAL.cdf(math.log(load / 22) / math.hypot(0.15, 0.1)),
        (5, 30),
        above=1.0,
        random=(_GUMBEL, stats.lognorm(math.hypot(0.15, 0.1), scale=22).expect(_GUMBEL.sf)),
    ),
}
