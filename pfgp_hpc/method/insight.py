"""What a belief says beyond the probability: where failure lies, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from pfgp_hpc.method import readings
from pfgp_hpc.method.belief import Belief
from pfgp_hpc.method.coordinates import FARTHEST
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.intervals import Bounds
from pfgp_hpc.method.nodes import Integral, Nodes
from pfgp_hpc.method.parallel import parallel_map
from pfgp_hpc.method.protocol import Array, Interval, Mask, Options, Space
from pfgp_hpc.method.sensitivity import Cases, decorrelation, total_effects
from pfgp_hpc.method.sequences import generator
from pfgp_hpc.method.surrogate import Surrogate

# A deviation costs runs^2, so long campaigns get fewer nodes and coarser grids.
_MOST_WORK = 2**34
_NODES, _FEWEST_NODES = 2**15, 2**12
_REDRAWS = 2048
_TILE_ROWS = 256
_SEARCHES = 8
_LEAST_SHARE = 0.02
_DIFFERENCE_STEP = 0.01


@dataclass(frozen=True)
class DesignPoint:
    """A locally most likely failing point: nearest to the origin of standard normal space."""

    point: Array  # (d,)
    share: float  # of the probability of failure, that is nearer to this point than to the others


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """Margins in their own units, with a pointwise band. The arrays have one shape."""

    centre: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, surrogate: Surrogate, mean: Array, reach: Array) -> "Prediction":
        centre, lower, upper = (surrogate.warp.invert(mean + side * reach) for side in (0, -1, 1))
        return cls(centre=centre, lower=lower, upper=upper)


@dataclass(frozen=True, eq=False)
class Cut:
    """A belief on a grid along one or two inputs. The grid's shape is written (...)."""

    events: tuple[Event, ...]  # these share their k surrogates
    means: Array  # (k, ...), warped
    deviations: Array  # (k, ...)
    density: Array  # (...): each cell's probability, up to a factor

    @classmethod
    def of(cls, belief: Belief, space: Space, through: Array, grids: dict[int, Array]) -> "Cut":
        """Through a point (d,). `grids` has the normal scores of each input that varies."""
        shape = tuple(len(grid) for grid in grids.values())
        scores = np.tile(space.correlate(through[None])[0], (*shape, 1))
        stretch = np.ones(shape)
        for (column, grid), index in zip(grids.items(), np.indices(shape), strict=True):
            scores[..., column] = grid[index]
            stretch *= np.gradient(grid)[index]
        points = scores.reshape(-1, space.dimension) @ decorrelation(space)
        squares = (points**2).sum(axis=1).reshape(shape)
        means, deviations = _predict(belief.events[0], points).reshape(2, -1, *shape)
        density = stretch * np.exp((squares.min() - squares) / 2)
        return cls(belief.events, means, deviations, density)

    @property
    def event(self) -> Event:
        """The reading that the estimate is about."""
        return self.events[0]

    def margin(self, condition: int, deviations: float = 1.0) -> Prediction:
        reach = deviations * self.deviations[condition]
        return Prediction.of(self.event.conditions[condition], self.means[condition], reach)

    @property
    def chance(self) -> Array:
        """(...): of failure."""
        return self.event.chance(ndtr(self.means / self.deviations))

    @property
    def level(self) -> Array:
        """(...): continuous, and >= 0 where the conditions predict failure."""
        means = self.means[: len(self.event.conditions)]
        return means.max(axis=0) if self.event.join == "any" else means.min(axis=0)

    @property
    def breakdown(self) -> Array | None:
        """(...): >= 0 where the model is predicted to give no answer, if it ever gave none."""
        return self.means[-1] if self.event.breakdown else None

    @property
    def error_density(self) -> Array:
        """(...): the inputs' density times the chance that the predicted side is wrong.

        Late in a campaign that is a ridge narrower than a cell, which a grid would hit or miss.
        So it is spread over the cell, keeping its mass. Of two readings, the worse counts.
        """
        axes = range(1, self.means.ndim)
        across = sum(np.gradient(self.means, axis=axis) ** 2 for axis in axes)
        spread = np.sqrt(self.deviations**2 + across)
        errors = self.deviations / spread * ndtr(-np.abs(self.means) / spread)
        influences = np.array([event.influence(ndtr(self.means / spread)) for event in self.events])
        return self.density * (influences * errors).sum(axis=1).max(axis=0)


class Insight:
    """A belief on weighted nodes. Where the model can break down, `cases` has the first reading."""

    def __init__(self, belief: Belief, space: Space, options: Options) -> None:
        self.belief, self._space, self._options = belief, space, options
        self._event, runs = belief.events[0], len(belief.rows)
        nodes, count = Nodes(space.dimension, options), self.affordable(_NODES, _FEWEST_NODES)
        self._integrals = [
            nodes.integrate(event, nodes.density(event, runs), count) for event in belief.events
        ]
        first = self._integrals[0]
        self.cases = Cases(first.points, first.weights, first.predicted)

    def affordable(self, wanted: int, fewest: int) -> int:
        """At how many points to predict: `wanted`, halved until that takes about a second."""
        work = len(self.belief.rows) ** 2 * len(self._event.surrogates)
        while wanted > fewest and wanted * work > _MOST_WORK:
            wanted //= 2
        return wanted

    def total_effects(self) -> Array:
        def fails(points: Array) -> Mask:
            return self._event.chance(self._means(points) >= 0)

        rng = generator(self._options.seed, "redraw")
        return total_effects(self._space, self.cases, fails, _REDRAWS, rng)

    def design_points(self) -> list[DesignPoint]:
        """One for each region of failure that matters, the most probable region first."""
        cases, origin = self.cases, np.zeros((1, self._space.dimension))
        if self._event.chance(self._means(origin) >= 0)[0]:
            return [DesignPoint(origin[0], 1.0)]
        failing, weights = cases.points[cases.failing], cases.weights[cases.failing]
        found: list[Array] = []
        left = failing[np.argsort((failing**2).sum(axis=1))]
        for _ in range(_SEARCHES):
            if not len(left):
                break
            start, point = left[0], self._nearest_failure(left[0])
            if all(np.linalg.norm(point - other) > 0.5 for other in found):
                found.append(point)
            # What lies behind either point would lead to the same place.
            for seen in (start, point):
                left = left[left @ seen < 0.8 * seen @ seen]
        if not found:
            return []

        def shares(points: Array) -> Array:
            nearest = (2 * failing @ points.T - (points**2).sum(axis=1)).argmax(axis=1)
            return np.bincount(nearest, weights, len(points)) / weights.sum()

        points = np.array(found)
        points = points[shares(points) >= _LEAST_SHARE]
        points = points[np.argsort(-shares(points), kind="stable")]
        return [DesignPoint(*each) for each in zip(points, shares(points).tolist(), strict=True)]

    def leave_one_out(self, condition: int, deviations: float) -> Prediction:
        """(n,): each run of `belief.rows` as the others predict it, under the same prior."""
        surrogate = self.belief.conditions[condition]
        mean, variance = surrogate.posterior.leave_one_out()
        return Prediction.of(surrogate, mean, deviations * surrogate.inflation * np.sqrt(variance))

    def margins(self, condition: int) -> Array:
        """(N,): one condition's predicted margin at `cases.points`."""
        means, _ = self._predictions[0]
        return self.belief.conditions[condition].warp.invert(means[condition])

    def intervals(self, condition: int, shifts: Sequence[float], margins: Array) -> list[Interval]:
        """The interval if one condition needed a margin of each of `shifts`, instead of 0.

        It is made as the campaign's is. So it is wide where the deviations are large, and gives
        only a bound where the finished runs' `margins` (n, c) are all on one side.
        """
        options, surrogate = self._options, self.belief.conditions[condition]

        def read(integral: Integral, prediction: Array, shift: float) -> Interval:
            (means, deviations), event = prediction, integral.event
            moved = np.arange(len(means)) == condition
            scores = (means - moved[:, None] * surrogate.warp(np.array([shift]))) / deviations
            shifted = Integral(
                event=event,
                mixture=integral.mixture,
                points=integral.points,
                weights=integral.weights,
                scores=scores,
            )
            bounds = Bounds.of(shifted, options, generator(options.seed, "thresholds"))
            seen = margins - shift * moved[: margins.shape[1]]
            failed = readings.failures(seen, event.join, event.broken_fails)
            return readings.if_one_sided(bounds.interval(options.interval), failed, options)

        pairs = list(zip(self._integrals, self._predictions, strict=True))
        return parallel_map(lambda s: readings.span([read(*pair, s) for pair in pairs]), shifts)

    @cached_property
    def _predictions(self) -> list[Array]:
        return [_predict(integral.event, integral.points) for integral in self._integrals]

    @cached_property
    def _coefficients(self) -> list[Array]:
        return [s.posterior.residuals @ s.posterior.whitener for s in self._event.surrogates]

    def _means(self, points: Array) -> Array:
        """(k, n) at points (n, d). Without the deviations, a point costs runs, not runs^2."""
        means = np.empty((len(self._coefficients), len(points)))
        for row, surrogate in enumerate(self._event.surrogates):
            x, prior = surrogate.locate(points), surrogate.posterior.prior
            for start in range(0, len(x), _TILE_ROWS):
                tile = slice(start, start + _TILE_ROWS)
                covariance = prior.covariance(x[tile], surrogate.posterior.x)
                means[row, tile] = prior.mean + covariance @ self._coefficients[row]
        return means

    def _nearest_failure(self, start: Array) -> Array:
        """From a failing point (d,), the locally nearest one that fails for the same reason."""
        event = self._event
        harmful = np.arange(len(event.surrogates)) < len(event.conditions) + event.broken_fails
        needed = (self._means(start[None])[:, 0] >= 0) == harmful
        for row in np.flatnonzero(needed):  # Let go of each surrogate that failure can do without.
            needed[row] = False
            needed[row] = not event.chance((needed == harmful)[:, None])[0]
        signs = np.where(harmful, 1.0, -1.0)
        steps = _DIFFERENCE_STEP * np.eye(len(start))

        def slack(points: Array) -> Array:
            return (signs[:, None] * self._means(points))[needed]

        constraint = {
            "type": "ineq",
            "fun": lambda u: slack(u[None])[:, 0],
            "jac": lambda u: (slack(u + steps) - slack(u - steps)) / (2 * _DIFFERENCE_STEP),
        }
        point = minimize(
            lambda u: (u @ u / 2, u),
            start,
            jac=True,
            method="SLSQP",
            constraints=constraint,
            bounds=[(-FARTHEST, FARTHEST)] * len(start),
            options={"maxiter": 40, "ftol": 1e-5},
        ).x
        is_better = point @ point <= start @ start and (slack(point[None]) > -1e-3).all()
        return point if is_better else start


def _predict(event: Event, points: Array) -> Array:
    """(2, k, n): the warped means and deviations at points (n, d)."""
    return np.array([surrogate.predict(points) for surrogate in event.surrogates]).swapaxes(0, 1)
