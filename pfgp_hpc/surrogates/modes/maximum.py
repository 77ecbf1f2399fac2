"""The greatest of several modes, as one surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.cautions import Caution
from pfgp_hpc.core import Array, Rows
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate, Trace

# Between the average errors of two modes. With none, the errors of ten like modes were taken to
# cancel, and in fact added up.
MODE_CORRELATION = 0.5


# Means and scores are kept between these, so that their ratio is finite and above 0.
_SIZES = 1e-50, 1e50
# A mode adds to the doubt in the value, if it would be the greatest so many standard deviations up.
_REACH = 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Member:
    """A surrogate that is >= 0 wherever its mode fails."""

    mode: int
    process: Surrogate
    left_out: Array  # (2, n): its mean and standard deviation at each run, given the others


@dataclass(frozen=True, kw_only=True, eq=False)
class Maximum(Surrogate):
    """A mode is the least of its members: its response, and a gate if it applies only in part.

    A maximum is not Gaussian. At each point it is taken to be as the member that decides there,
    which is the one whose score is the system's.
    """

    members: tuple[Member, ...]
    values: Array  # (n,): of the runs, in the limit state's units
    scale: float  # their spread, which is the unit of the predictions
    limits: tuple[float, float]  # the plateaus, beyond which no output goes
    noise: float = 0.0
    recent_errors: tuple[float, ...] = ()
    warnings: tuple[Caution, ...] = ()
    traits: tuple[str, ...] = ()
    traces: tuple[Trace, ...] = ()
    is_censored: bool = False
    knows_values: bool = True
    is_for_values: bool = False

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self._combine(self._moments(points))[:2]

    def mean(self, points: Array) -> Array:
        means = np.array([each.process.mean(points) for each in self.members])
        return self._deciding(self._heights(means))[1]

    def scores(self, points: Array) -> Array:
        means, stds = self._moments(points)
        return self._deciding(means / stds)[1]

    def covariance(self, points: Array) -> Array:
        _, std, deciding = self._combine(self._moments(points))
        processes = [each.process for each in self.members]
        return correlations(processes, deciding, points) * np.outer(std, std)

    @property
    def has_gate(self) -> bool:
        """Whether some mode has several members, as one that sets in with a jump has."""
        return len({each.mode for each in self.members}) < len(self.members)

    def leave_one_out(self) -> LeaveOneOut:
        mean, std, _ = self._combine(np.stack([each.left_out for each in self.members], axis=1))
        # No output goes beyond a plateau. The chance of either side stays as it is.
        within = np.clip(mean, *self.transform(np.array(self.limits)))
        within = np.where(within == 0, mean, within)
        return LeaveOneOut(self.transform(self.values), within, std * (within / mean))

    def transform(self, g: Array) -> Array:
        return g / self.scale

    def inverse_transform(self, values: Array) -> Array:
        return np.clip(values * self.scale, *self.limits)

    def shifted(self, shift: float) -> Surrogate | None:
        has_gate = len({each.mode for each in self.members}) < len(self.members)
        if has_gate or self.is_censored or not self.knows_values:
            return None
        members = []
        for each in self.members:
            if not (process := each.process.shifted(shift)):
                return None
            drop = each.process.transform(np.array([shift]))[0]
            left_out = np.array([each.left_out[0] - drop, each.left_out[1]])
            members.append(Member(mode=each.mode, process=process, left_out=left_out))
        return replace(self, members=tuple(members), values=self.values - shift)

    def for_values(self) -> Surrogate:
        return replace(self, is_for_values=True)

    @property
    def head_start(self) -> float:
        """It is made only if it predicts the values better. Often both get every side right."""
        return tuning.SELECTION_MARGIN

    @property
    def parts(self) -> int:
        return sum(each.process.parts for each in self.members)

    def _moments(self, points: Array) -> Array:
        """(2, members, n): each one's mean and standard deviation."""
        return np.stack([each.process.predict(points) for each in self.members], axis=1)

    def _heights(self, means: Array) -> Array:
        """The members' means (members, n), taken out of their own transforms."""
        pairs = zip(self.members, means, strict=True)
        heights = np.array([each.process.inverse_transform(mean) for each, mean in pairs])
        return on_side_of(self.transform(heights), means)

    def _combine(self, moments: Array) -> tuple[Array, Array, Rows]:
        """The mean (n,), the standard deviation (n,) that gives the score, and who decides (n,)."""
        highest, mean = self._deciding(self._heights(moments[0]))
        if self.is_for_values:
            ends = (self._heights(moments[0] + way * _REACH * moments[1]) for way in (-1, 1))
            moves = [np.abs(self._deciding(each)[1] - mean) for each in ends]
            return mean, (np.max(moves, axis=0) / _REACH).clip(*_SIZES), highest
        deciding, scores = self._deciding(moments[0] / moments[1])
        return mean, std_of(mean, scores), deciding

    def _deciding(self, values: Array) -> tuple[Rows, Array]:
        """Of values (members, n), the greatest of each mode's least: its row (n,), and it (n,)."""
        modes, columns = np.array([each.mode for each in self.members]), np.arange(values.shape[1])
        groups = [np.flatnonzero(modes == mode) for mode in np.unique(modes)]
        least = np.array([rows[values[rows].argmin(axis=0)] for rows in groups])
        deciding = least[values[least, columns].argmax(axis=0), columns]
        return deciding, values[deciding, columns]


def correlations(processes: Sequence[Surrogate], deciding: Rows, points: Array) -> Array:
    """(n, n): at points (n, d), at each of which one of the `processes` is `deciding` (n,).

    They tend to be alike, and so to err alike: their average errors are correlated.
    """
    groups = [np.flatnonzero(deciding == index) for index in np.unique(deciding)]
    blocks, loadings = [], np.zeros(len(points))
    for rows in groups:
        own = processes[deciding[rows[0]]].covariance(points[rows])
        blocks.append(own := own / np.sqrt(np.outer(own.diagonal(), own.diagonal())))
        loadings[rows] = own.sum(axis=1) / np.sqrt(max(own.sum(), 1.0))
    found = MODE_CORRELATION * np.outer(loadings, loadings)
    for rows, own in zip(groups, blocks, strict=True):
        found[np.ix_(rows, rows)] = own
    return found


def std_of(mean: Array, scores: Array) -> Array:
    """(n,): the standard deviation of a Gaussian that has this mean and gives these scores."""
    return np.abs(mean) / np.abs(scores).clip(*_SIZES)


def on_side_of(heights: Array, means: Array) -> Array:
    """`heights`, which are `means` taken back out of a transform. Rounding changes no side."""
    return np.copysign(np.abs(heights).clip(*_SIZES), means)
