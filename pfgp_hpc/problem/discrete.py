"""A discrete input. Each value has the stretch of normal scores that is as probable as it is."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.marginal import score_between
from pfgp_hpc.text import abridged, counted, quote

MAX_LISTED, MAX_COUNTS = 100, 200_000
# A distribution without an end is cut off where about this much probability is left.
_NEGLIGIBLE = 1e-22
# Probabilities such as 0.333 are scaled to add up to 1.
_SUM_TOLERANCE = 0.002
_LARGEST_WHOLE = 2**53


class Discrete:
    """Numbers (k,) and their probabilities (k,). Text is stood for by its place in `texts`."""

    bounded = False  # It has no ends that a run could only come near.

    def __init__(
        self,
        values: Array,
        probabilities: Array,
        *,
        is_ordered: bool,
        is_whole: bool,
        texts: tuple[str, ...] = (),
    ) -> None:
        self.is_ordered, self.is_whole, self.texts = is_ordered, is_whole, texts
        # With no order to keep, rare values go into a tail, where importance sampling finds them.
        order = np.argsort(values) if is_ordered else np.lexsort([values, -probabilities])
        self.values, self.probabilities = values[order], probabilities[order] / probabilities.sum()
        self.lower, self.upper = float(values.min()), float(values.max())
        below, above = np.cumsum(self.probabilities), np.cumsum(self.probabilities[::-1])[::-1]
        self._edges = score_between(below[:-1], above[1:])
        # (k,): the score that stands for each value, which is the median of its stretch.
        self.scores = score_between(below - self.probabilities / 2, above - self.probabilities / 2)
        self._by_size = np.argsort(self.values)

    @property
    def identity(self) -> tuple[object, Array]:
        """What two statements of one distribution have in common: a name, and numbers."""
        kind = self.is_ordered, self.is_whole, self.texts
        return kind, np.concatenate([self.values, self.probabilities])

    def to_value(self, scores: Array) -> Array:
        """Standard normal scores (n,) -> values (n,)."""
        return self.values[np.searchsorted(self._edges, scores)]

    def to_score(self, values: Array) -> Array:
        """Values (n,) -> scores (n,). Any other number counts as the nearest value."""
        return self.scores[self.places(values)]

    def snap(self, scores: Array) -> Array:
        """Scores (n,) as they come back from their values."""
        return self.to_score(self.to_value(scores))

    def places(self, values: Array) -> Rows:
        """(n,): the place in `self.values` of the nearest to each."""
        ordered = self.values[self._by_size]
        return self._by_size[np.searchsorted(ordered[:-1] / 2 + ordered[1:] / 2, values)]

    def excludes(self, values: Array) -> Mask:
        """(n,): whether each is none of the values, even allowing for a table's rounding."""
        slack = 1e-4 * np.diff(self.values[self._by_size]).min()
        return ~(np.abs(values - self.values[self.places(values)]) <= slack)

    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation; NaN for text."""
        if self.texts:
            return math.nan, math.nan
        mean = float(self.probabilities @ self.values)
        return mean, math.sqrt(self.probabilities @ (self.values - mean) ** 2)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """In the order of size, which the scores need not have."""
        sums = np.cumsum(self.probabilities[self._by_size])[:-1]
        return self.values[self._by_size][np.searchsorted(sums, np.array(levels) - 1e-12)]

    def given(self, value: float) -> float | str:
        """As the model gets it."""
        if self.texts:
            return self.texts[round(value)]
        return round(value) if self.is_whole else value

    def number_of(self, text: str) -> float:
        """The number that stands for `text`. Raises ValueError if it is none of the values."""
        found = [k for k, each in enumerate(self.texts) if each == text] or [
            k for k, each in enumerate(self.texts) if _plain(each) == _plain(text)
        ]
        if len(found) != 1:
            raise ValueError(f"{quote(text)} is none of {abridged([*map(quote, self.texts)], 8)}.")
        return float(found[0])


def listed(values: Sequence[float | str], probabilities: Sequence[float] | None) -> Discrete:
    """Classes, among which no order is assumed. Without `probabilities` they are equally likely."""
    texts = tuple(value for value in values if isinstance(value, str))
    if texts and len(texts) < len(values):
        raise InputError("values mixes numbers and text. Put them all in quotes, or none.")
    if len(values) > MAX_LISTED:
        raise InputError(
            f"it lists {len(values):,} values, and the limit is {MAX_LISTED}. For measurements, "
            'use distribution = "measured"; for a count, one such as "randint" or "poisson".'
        )
    for place, value in enumerate(values):
        if value in values[:place]:
            raise InputError(f"values has {quote(value)} twice. List it once.")
    chances = np.array(probabilities or [1 / len(values)] * len(values))
    if len(chances) != len(values):
        raise InputError(
            f"it has {counted(len(values), 'value')}, and so needs as many probabilities, not "
            f"{len(chances)}."
        )
    if abs((total := chances.sum()) - 1) > _SUM_TOLERANCE:
        hint = " Write 5% as 0.05." if abs(total - 100) < 1 else ""
        raise InputError(f"its probabilities add up to {total:.6g}, not to 1.{hint}")
    numbers = np.arange(len(values), dtype=float) if texts else np.array(values, dtype=float)
    is_whole = all(isinstance(value, int) and abs(value) < _LARGEST_WHOLE for value in values)
    return _possible(numbers, chances, is_ordered=False, is_whole=is_whole, texts=texts)


def periods(count: int) -> Discrete:
    """The whole numbers from 1, equally likely."""
    times = Discrete(np.arange(1.0, count + 1), np.ones(count), is_ordered=True, is_whole=True)
    times.bounded = True  # The surrogates then take time as it is, and not by its normal score.
    return times


def counts(name: str, parameters: Mapping[str, float], truncate: tuple[float, float]) -> Discrete:
    """A discrete distribution of `scipy.stats`, cut off outside `truncate`."""
    shapes = dict(parameters)
    loc, _ = shapes.pop("loc"), shapes.pop("scale")
    frozen = getattr(stats, name)(**shapes)
    lowest, highest = map(float, frozen.support())
    if not lowest <= highest:
        given = ", ".join(f"{key} = {value:g}" for key, value in shapes.items())
        raise InputError(f"scipy.stats.{name} is not defined for {given}.")
    lowest, highest = np.clip([lowest, highest], np.ceil(truncate[0] - loc), truncate[1] - loc)
    # The mean is quicker than the median, which is searched for, but a heavy tail has none.
    centre = np.clip(np.round(np.nan_to_num(frozen.mean(), posinf=0)), lowest, np.floor(highest))
    for reach in 4 ** np.arange(2, 11):
        values = np.arange(max(centre - reach, lowest), min(centre + reach, highest) + 1e-9)
        chances = frozen.pmf(values)
        is_open = np.array([centre - reach > lowest, centre + reach < highest])
        if not len(values) or (is_open * chances[[0, -1]] * reach <= _NEGLIGIBLE).all():
            kept = chances > _NEGLIGIBLE * chances.sum() / reach
            if kept.sum() <= MAX_COUNTS and abs(centre) + abs(loc) < _LARGEST_WHOLE / 2:
                is_whole = float(loc).is_integer()
                return _possible(values + loc, chances * kept, is_ordered=True, is_whole=is_whole)
    raise InputError(
        f"it takes more than the limit of {MAX_COUNTS:,} values. Cut it off with truncate, or use "
        "a continuous distribution."
    )


def _possible(
    values: Array, chances: Array, *, is_ordered: bool, is_whole: bool, texts: tuple[str, ...] = ()
) -> Discrete:
    kept = chances > 0
    if kept.sum() < 2:
        fix = "Write it into the model" if texts else "For a constant, give only its name and value"
        raise InputError(f"fewer than two of its values can occur. {fix}.")
    is_ordered &= bool(kept.sum() > 2)
    return Discrete(
        values[kept], chances[kept], is_ordered=is_ordered, is_whole=is_whole, texts=texts
    )


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())
