"""A life's three curves, and what they still lack: nodes, or runs."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import partial

import numpy as np

from pfgp_hpc.assessment import Interval, Period, Stop
from pfgp_hpc.core import Array, Mask, Options
from pfgp_hpc.learning.estimate import of_a_life
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need
from pfgp_hpc.reliability.life import LifeBounds, LifeIntegral, life_density
from pfgp_hpc.reliability.periods import OverElements, OverTime, Periods

# The nodes of a glance, and the fewest otherwise.
GLANCE_NODES, FEWEST_LIFE_NODES = 2**9, 2**12
# A bound on nodes * periods, which is about a minute's work.
MOST_ENTRIES = 2**26
# A period wants runs if the surrogate's part of its half-width is over this share of the
# tolerance, and so many times the part of integration, from which it cannot otherwise be told.
SURROGATE_SHARE, CLEAR_OF_INTEGRATION = 0.8, 1.5
# Runs are aimed at up to so many periods in a step, which are this share of the life apart.
MOST_AIMS, AIMS_APART = 3, 0.2
# Once fewer than this share survive, nothing is said of the annual probability.
FEWEST_SURVIVORS = 0.01


class LifeCurves:
    """Arrays are (3, T): of the instant, the annual and the cumulative probabilities."""

    nodes: int
    is_cut_short = False  # whether more nodes are wanted than the depth allowed
    _is_fitted = False
    _bounds: list[LifeBounds]  # under each crash policy

    def __init__(self, watched: Sequence[Need], options: Options, floor: float) -> None:
        """The first of those `watched` is about any period. `floor` is negligible in one."""
        self._options, self._floor = options, floor
        self._estimates = [each.estimate for each in watched]
        known = [each.prediction.bounds for each in watched]
        scales = [(first.error_scale or 0) * (1 + first.roughness) for first, *_ in known]
        self._scale = max(scales) if all(scales) else None
        self._space, self._runs = watched[0].prediction.estimand.space, watched[0].prediction.runs
        self._periods = _periods_of(watched[0].prediction)
        self._densities = [
            tuple(component for each in policy for component in each.integral.density)
            for policy in zip(*known, strict=True)
        ]

    def glance(self) -> None:
        """Integrate roughly, on the densities of the watched periods."""
        self._begin()
        self._extend(GLANCE_NODES)

    def refine(self, depth: int | None) -> list[int]:
        """Add nodes while they would settle a period. Returns the periods, from 1, that want runs.

        Nodes are work in vain if runs follow, for this life or another. So each `depth` allows
        only twice as many as the one before. With none, no runs can follow.
        """
        if not self._is_fitted:
            self._fit()
        size, self.is_cut_short = self._bounds[0].estimate.shape[1], False
        while not self._options.nodes and 2 * self.nodes * size <= MOST_ENTRIES:
            wanting = self._wants_runs(CLEAR_OF_INTEGRATION)
            if not (self._is_open() & ~wanting).any() or (depth and wanting.any()):
                return self._aims(wanting)
            if depth and self.nodes >= FEWEST_LIFE_NODES * 2 ** (depth - 1):
                self.is_cut_short = True
                return []
            self._extend(2 * self.nodes)
        return self._aims(self._wants_runs(1.0))

    def periods(self) -> tuple[Period, ...]:
        """With intervals that span the crash policies."""
        lower = np.min([each.estimate - each.half_width for each in self._bounds], axis=0).clip(0)
        upper = np.max([each.estimate + each.half_width for each in self._bounds], axis=0).clip(
            0, 1
        )
        lower[1, self._is_past()], upper[1, self._is_past()] = 0, 1
        ends = np.stack([self._bounds[0].estimate, lower, upper], axis=-1).swapaxes(0, 1).tolist()
        finish = partial(
            of_a_life, watched=self._estimates, options=self._options, floor=self._floor
        )
        return tuple(
            Period(
                instant=finish(Interval(*instant), periods=1),
                annual=finish(Interval(*annual), periods=1),
                cumulative=finish(Interval(*cumulative), periods=time),
            )
            for time, (instant, annual, cumulative) in enumerate(ends, start=1)
        )

    def stop(self) -> Stop:
        """Once no period wants runs."""
        estimate, lower, upper = np.array([astuple(each) for each in self.periods()]).T
        if not self._is_short(np.maximum(estimate - lower, upper - estimate), upper).any():
            return "tolerance"
        return "nodes" if self._is_open().any() or len(self._bounds) == 1 else "failed_region"

    def _fit(self) -> None:
        """Begin again, with a density that serves every period."""
        space, options, runs = self._space, self._options, self._runs.results
        self._densities = [
            life_density(periods, space, options, start, self._floor, runs)
            for periods, start in zip(self._periods, self._densities, strict=True)
        ]
        self._is_fitted = True
        self._begin()
        self._extend(options.nodes or FEWEST_LIFE_NODES)

    def _begin(self) -> None:
        self._integrals = [
            LifeIntegral(periods, self._space, self._options, density, self._runs.results)
            for periods, density in zip(self._periods, self._densities, strict=True)
        ]

    def _extend(self, nodes: int) -> None:
        for each in self._integrals:
            each.extend(nodes)
        self.nodes, self._bounds = nodes, [each.bounds(self._scale) for each in self._integrals]

    def _aims(self, wanting: Mask) -> list[int]:
        errors = self._bounds[0].surrogate
        excess, times = np.where(wanting, errors / self._allowed(), 0), np.arange(errors.shape[1])
        worst, aims = excess[:2].max(axis=0), list[int]()
        if wanting[2].any() and not worst.any():  # It owes its error to all the periods so far.
            worst = (errors[1] + 1e-300) * (times <= excess[2].argmax())
        while worst.any() and len(aims) < MOST_AIMS:
            aims.append(int(worst.argmax()) + 1)
            worst[np.abs(times - worst.argmax()) <= AIMS_APART * len(times)] = 0
        return aims

    def _allowed(self) -> Array:
        options, estimate = self._options, self._bounds[0].estimate
        return np.maximum((options.rel_tol or 0) * estimate, options.abs_tol or 1e-100)

    def _is_open(self) -> Mask:
        """Whether each is too wide, under the crash policy of the estimate."""
        bounds = self._bounds[0]
        return self._is_short(bounds.half_width, bounds.estimate + bounds.half_width)

    def _is_short(self, half_widths: Array, uppers: Array) -> Mask:
        floors = np.full(uppers.shape, self._floor)
        floors[2] *= np.arange(1, uppers.shape[1] + 1)
        is_short = (half_widths > self._allowed()) & (uppers > floors)
        is_short[1, self._is_past()] = False
        return is_short

    def _wants_runs(self, clear: float) -> Mask:
        """The open ones that no number of nodes would settle."""
        own, other = self._bounds[0].surrogate, self._bounds[0].integration
        return self._is_open() & (own > SURROGATE_SHARE * self._allowed()) & (own > clear * other)

    def _is_past(self) -> Mask:
        """(T,): whether nearly all have failed before each period."""
        return np.append(0, self._bounds[0].estimate[2, :-1]) > 1 - FEWEST_SURVIVORS


def _periods_of(anytime: Prediction) -> list[Periods]:
    """Under each crash policy."""
    life, space = anytime.options.life, anytime.estimand.space
    posterior = anytime.posterior.unfolded or anytime.posterior
    if life and life.time is not None:
        return [OverTime(event, space, life.time) for event in posterior.events]
    return [OverElements(event, space, posterior.periods) for event in posterior.events]
