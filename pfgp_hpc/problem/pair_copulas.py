"""Gumbel, Clayton and Frank copulas of two inputs, in logarithms, which keep both far tails.

Each maps the first input's normal score and an independent normal to the second's score, and back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import integrate, optimize
from scipy.special import log_ndtr, ndtr, ndtri_exp

from pfgp_hpc.core import Array
from pfgp_hpc.problem.marginal import MAX_SCORE, score_between

PairFamily = Literal["gumbel", "clayton", "frank"]
_NEWTON_STEPS = 50


def _exponential(scores: Array) -> Array:
    """Minus the logarithm of the probability below each."""
    return -log_ndtr(scores)


def _score(exponentials: Array) -> Array:
    return ndtri_exp(-exponentials)


def _log_expm1(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


def _gumbel_normal(theta: float, first: Array, second: Array) -> Array:
    x = _exponential(first)
    t = np.logaddexp(0, theta * (np.log(_exponential(second)) - np.log(x))) / theta
    return _score(x * np.expm1(t) + (theta - 1) * t)


def _gumbel_second(theta: float, first: Array, normal: Array) -> Array:
    x, wanted = _exponential(first), _exponential(normal)
    # The function is convex, so from above its root Newton's steps only fall.
    t = np.minimum(wanted / (theta - 1 + x), np.log1p(wanted / x))
    for _ in range(_NEWTON_STEPS):
        step = (x * np.expm1(t) + (theta - 1) * t - wanted) / (x * np.exp(t) + theta - 1)
        # Each stops alone, so that its last digit does not depend on the others.
        if not (is_moving := step > 1e-14 * t).any():
            break
        t = np.where(is_moving, t - step, t)
    return _score(np.exp(np.log(x) + _log_expm1(theta * t) / theta))


def _clayton_normal(theta: float, first: Array, second: Array) -> Array:
    power = _log_expm1(theta * _exponential(second)) - theta * _exponential(first)
    return _score((1 + 1 / theta) * np.logaddexp(0, power))


def _clayton_second(theta: float, first: Array, normal: Array) -> Array:
    power = _log_expm1(_exponential(normal) / (1 + 1 / theta)) + theta * _exponential(first)
    return _score(np.logaddexp(0, power) / theta)


def _frank_normal(theta: float, first: Array, second: Array) -> Array:
    log_odds = theta * (ndtr(second) - ndtr(first))
    log_odds += np.log(np.expm1(-theta * ndtr(second)) / np.expm1(-theta * ndtr(-second)))
    return _score(np.logaddexp(0, -log_odds))


def _frank_second(theta: float, first: Array, normal: Array) -> Array:
    def below(first: Array, normal: Array) -> Array:
        power = log_ndtr(normal) - log_ndtr(-normal) + theta * ndtr(first)
        power += math.log(-math.expm1(-theta)) - np.logaddexp(0, power - theta)
        return np.logaddexp(0, power) / theta

    return score_between(below(first, normal), below(-first, -normal))


def _frank_tau(theta: float) -> float:
    if theta < 0.01:
        return theta / 9 - theta**3 / 900
    debye = integrate.quad(lambda t: t / math.expm1(t), 0, min(theta, 50))[0] / theta
    return 1 + 4 * (debye - 1) / theta


def _frank_theta(tau: float) -> float:
    return optimize.brentq(lambda theta: _frank_tau(theta) - tau, 0, 1e6, xtol=1e-300)


class Family(NamedTuple):
    """With positive dependence."""

    second: Callable[[float, Array, Array], Array]
    normal: Callable[[float, Array, Array], Array]
    theta: Callable[[float], float]  # from Kendall's tau
    tau: Callable[[float], float]


FAMILIES: dict[str, Family] = {
    "gumbel": Family(_gumbel_second, _gumbel_normal, lambda t: 1 / (1 - t), lambda t: 1 - 1 / t),
    "clayton": Family(
        _clayton_second, _clayton_normal, lambda t: 2 * t / (1 - t), lambda t: t / (t + 2)
    ),
    "frank": Family(_frank_second, _frank_normal, _frank_theta, _frank_tau),
}


@dataclass(frozen=True)
class Pair:
    family: str
    theta: float
    places: tuple[int, int]  # among the model's inputs. The second depends on the first.
    signs: tuple[int, int] = (1, 1)  # -1 for an input that a rotation has mirrored

    @property
    def tau(self) -> float:
        return FAMILIES[self.family].tau(self.theta) * self.signs[0] * self.signs[1]

    def reversed(self) -> "Pair":
        """The same copula, with the first depending on the second."""
        return replace(self, places=self.places[::-1], signs=self.signs[::-1])

    def second(self, first: Array, normal: Array) -> Array:
        """(n,): its normal score."""
        return self._rotated(FAMILIES[self.family].second, first, normal)

    def normal(self, first: Array, second: Array) -> Array:
        """(n,): the inverse of `second`."""
        return self._rotated(FAMILIES[self.family].normal, first, second)

    def _rotated(
        self, function: Callable[[float, Array, Array], Array], first: Array, other: Array
    ) -> Array:
        first, other = (each.clip(-MAX_SCORE, MAX_SCORE) for each in (first, other))
        with np.errstate(all="ignore"):
            found = function(self.theta, self.signs[0] * first, self.signs[1] * other)
        return self.signs[1] * found.clip(-MAX_SCORE, MAX_SCORE)
