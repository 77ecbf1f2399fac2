"""One random input: the map between its values and standard normal scores."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.families import Law
from pfgp_hpc.problem.tabulated import Tabulated
from pfgp_hpc.problem.tails import accurate

# Beyond this score a tail probability underflows.
MAX_SCORE = 37.0
# The score of a value at a bound: that of a probability of one rounding error.
BOUND_SCORE = 8.3

# A trapezoidal rule for expectations over a score.
SCORES = np.linspace(-12, 12, 2401)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


@contextmanager
def quietly() -> Iterator[None]:
    """SciPy's formulas overflow and warn in the far tails, where the result is still right."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Marginal:
    """A law, cut off outside `truncate`.

    Each tail is worked out from its own side, so that 1 - p is never formed from a small p.
    """

    def __init__(
        self,
        law: Law | Tabulated,
        truncate: tuple[float, float] = (-math.inf, math.inf),
        fit: Law | Tabulated | None = None,
    ) -> None:
        """If `law` is predictive, `fit` is what it would be were its data enough."""
        self.law, self.truncation = law, truncate
        self.fit: Marginal = Marginal(fit, truncate) if fit else self
        is_named = isinstance(law, Law)
        parameters = law.parameters if isinstance(law, Law) else {"loc": 0.0, "scale": 1.0}
        shapes = dict(parameters)
        self._loc, self._scale = shapes.pop("loc"), shapes.pop("scale")
        with quietly():
            family: Any = getattr(stats, law.name) if is_named else law
            lowest, highest = map(float, family.support(**parameters if is_named else {}))
            if not lowest < highest or not all(map(math.isfinite, parameters.values())):
                given = ", ".join(f"{key} = {value:g}" for key, value in parameters.items())
                raise InputError(f"scipy.stats.{law.name} is not defined for {given}.")
            self.lower, self.upper = max(lowest, truncate[0]), min(highest, truncate[1])
            self.truncated = (self.lower, self.upper) != (lowest, highest)
            # These, and the probabilities below, are of the law with loc 0 and scale 1.
            self._start = self._standardise(self.lower if self.lower > lowest else -math.inf)
            self._end = self._standardise(self.upper if self.upper < highest else math.inf)
            atoms = np.empty(0) if isinstance(law, Law) else law.atoms
            if self._start in atoms:  # It is kept.
                self._start = np.nextafter(self._start, -np.inf)
            try:
                self._whole = accurate(law.name, tuple(shapes.items())) if is_named else family
                self._mass = float(self._probability(self._start, self._end))
                self._cut_below = float(self._whole.cdf(self._start))
                self._cut_above = float(self._whole.sf(self._end))
                self._find_atoms(atoms[(self.lower <= atoms) & (atoms <= self.upper)])
                low, high = self.to_value(np.array([-1.0, 1.0]) * (6 if len(atoms) else 1))
            except (ArithmeticError, ValueError, RuntimeError, TypeError):
                raise InputError("SciPy cannot work with these parameters.") from None
        if self.truncated and not self._mass > 1e-100:
            raise InputError(f"truncate = {list(truncate)} leaves no probability.")
        if not 1e-100 < float(high) - float(low) < 1e100:
            raise InputError("its spread is too small or too large to work with in floating point.")

    def _find_atoms(self, atoms: Array) -> None:
        self.atoms = atoms
        sides = np.array([np.nextafter(atoms, -np.inf), atoms])
        below = self._probability(self._start, sides) / self._mass
        above = self._probability(sides, self._end) / self._mass
        # Each has a stretch of scores (2, k), whose median (k,) stands for it.
        self._stretches = score_between(below, above)
        self._atom_scores = score_between(below.mean(axis=0), above.mean(axis=0))

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    @property
    def identity(self) -> tuple[object, Array]:
        """What two statements of one distribution have in common: a name, and numbers."""
        law = self.law
        if isinstance(law, Law):
            numbers = [value for _, value in sorted(law.parameters.items())]
        else:
            numbers = [*law.values, *law.scores]
        return law.name, np.array([*numbers, self.lower, self.upper])

    def quantiles(self, levels: Sequence[float]) -> Array:
        return self.to_value(ndtri(levels))

    def to_value(self, scores: Array) -> Array:
        """Standard normal scores (n,) -> values (n,)."""
        scores = np.clip(scores, -MAX_SCORE, MAX_SCORE)
        with quietly():
            if self.law.name == "norm" and not self.truncated:
                values = scores
            elif isinstance(self.law, Law) and self.law.name == "lognorm" and not self.truncated:
                values = np.exp(self.law.parameters["s"] * scores)
            else:
                below = self._cut_below + self._mass * ndtr(scores)
                above = self._cut_above + self._mass * ndtr(-scores)
                low = below < above
                values = np.empty(scores.shape)
                values[low] = self._whole.ppf(below[low])
                values[~low] = self._whole.isf(above[~low])
            values = self._loc + self._scale * values
        largest = np.finfo(float).max
        return values.clip(max(self.lower, -largest), min(self.upper, largest))

    def to_score(self, values: Array) -> Array:
        """Values (n,) -> finite scores (n,). A value beyond a bound counts as at the bound."""
        values = np.clip(values, self.lower, self.upper)
        with quietly():
            scores = standard = self._standardise(values)
            if isinstance(self.law, Law) and self.law.name == "lognorm" and not self.truncated:
                scores = np.log(standard) / self.law.parameters["s"]
            elif self.law.name != "norm" or self.truncated:
                below = self._probability(self._start, standard) / self._mass
                above = self._probability(standard, self._end) / self._mass
                scores = score_between(below, above)
        for bound, end in ((self.lower, -math.inf), (self.upper, math.inf)):
            if math.isfinite(bound):
                scores[(scores == end) | (values == bound)] = math.copysign(BOUND_SCORE, end)
        if len(self.atoms):
            nearest = np.searchsorted(self.atoms[:-1], values)
            scores = np.where(values == self.atoms[nearest], self._atom_scores[nearest], scores)
        return scores.clip(-MAX_SCORE, MAX_SCORE)

    def snap(self, scores: Array) -> Array:
        """Scores (n,) as they come back from their values: one for each atom."""
        if not len(self.atoms):
            return scores
        starts, ends = self._stretches
        nearest = np.searchsorted(ends[:-1], scores)
        is_inside = (starts[nearest] <= scores) & (scores <= ends[nearest])
        return np.where(is_inside, self._atom_scores[nearest], scores)

    def beyond(self, values: Array, side: int) -> Array:
        """(n,): the probability above each value if `side` is 1, and below it if -1."""
        return ndtr(-side * self.to_score(values))

    def excludes(self, values: Array) -> Mask:
        """(n,): whether each value is out of bounds, by more than a table's rounding."""
        lowest, low, high, highest = self.to_value(np.array([-MAX_SCORE, -1, 1, MAX_SCORE]))
        slack = 1e-4 * (high - low)
        if len(self.atoms) > 1:  # There may be nothing between two of them.
            return np.abs(self.to_value(self.to_score(values)) - values) > slack + 1e-9 * np.abs(
                values
            )
        return (values < lowest - slack) | (values > highest + slack)

    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation; infinite or NaN where a tail is too heavy.

        Those of a predictive distribution are its fit's, as it may have none of its own.
        """
        if self.fit is not self:
            return self.fit.moments()
        with quietly():
            if isinstance(self.law, Law) and not self.truncated:
                frozen = getattr(stats, self.law.name)(**self.law.parameters)
                return float(frozen.mean()), float(frozen.std())
            values = self.to_value(SCORES)
            mean = _expectation(values)
            return mean, math.sqrt(_expectation((values - mean) ** 2))

    def _standardise(self, values: Array | float) -> Array:
        return (np.asarray(values) - self._loc) / self._scale

    def _probability(self, start: Array, end: Array) -> Array:
        """Of the interval from `start` to `end`, before truncation."""
        below_end, above_start = self._whole.cdf(end), self._whole.sf(start)
        from_left = below_end - self._whole.cdf(start)
        from_right = above_start - self._whole.sf(end)
        return np.where(below_end < above_start, from_left, from_right).clip(0)


def score_between(below: Array, above: Array) -> Array:
    """The normal score that has these probabilities below and above it, from the smaller."""
    return np.where(below < above, ndtri(below.clip(0, 1)), -ndtri(above.clip(0, 1)))


def _expectation(values: Array) -> float:
    """Of `values` at SCORES; infinite when the terms have not died out at the ends."""
    terms = WEIGHTS * values
    settled = max(abs(terms[0]), abs(terms[-1])) <= 1e-8 * np.abs(terms).sum()
    return float(terms.sum()) if settled else math.inf
