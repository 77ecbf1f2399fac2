"""Fit the weakest-link model by least squares, and take its posterior as Laplace does."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Options
from pfgp_hpc.numerics.coordinates import Blend, Coordinates
from pfgp_hpc.surrogates.gp.transform import OutputTransform
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate
from pfgp_hpc.surrogates.reduction.remainder import Tested, WithRemainder, retested
from pfgp_hpc.surrogates.ties import observe
from pfgp_hpc.surrogates.weakest_link.model import Links, Terms

# A link may feel only its own point, or the points around it too, as an element's stress does. Each
# reach has the radii of its means, in steps between the points.
RADII = (0.0,), (0.0, 1.0, 2.0, 4.0)
# A fit starts afresh too, with each blend and reach, once the runs have grown by this factor.
RESTART_GROWTH = 1.4
# The misfit is estimated in turn with the parameters: from the first figure on, and no lower than
# the second, in spreads of the output.
FIRST_MISFIT, LEAST_MISFIT, ROUNDS, EVALUATIONS = 0.3, 1e-3, 5, 25
BEND_STD, BEND_STEP = 2.0, 1e-3
# It has Student's tails, so that a run far out cannot spoil the fit where it matters.
FREEDOM = 4
# A linear formula cannot leave out a run that alone fixes a parameter. This caps its error.
LEAST_KEPT = 0.01
# It is not used if a run came nearer to failure than the fit has it, by so many standard
# deviations, and by this share both of its margin and of the spread. That may be another mode.
UNEXPLAINED_STDS, UNEXPLAINED_SHARE = 5.0, 0.5


@dataclass(frozen=True, kw_only=True)
class Fit:
    blend: Blend
    reach: int  # among RADII
    parameters: tuple[float, ...]
    transform: OutputTransform
    misfit: float  # a standard deviation, after the transform
    loss: float = math.inf  # minus the logarithm of the evidence


@dataclass(frozen=True, kw_only=True)
class LinkState:
    fit: Fit
    restarted: int  # the number of runs then
    tested: Tested = ()
    errors: tuple[float, ...] = ()  # see `Surrogate.recent_errors`


@dataclass(frozen=True, kw_only=True, eq=False)
class WeakestLink(Surrogate):
    links: Links
    coordinates: Coordinates
    fit: Fit
    points: Array  # (n, d): of the runs
    g: Array  # (n,)
    recent_errors: tuple[float, ...] = ()

    def mean(self, points: Array) -> Array:
        return np.concatenate(
            [self.links.values(each, self._parameters) for each in self._tiles(points)]
        )

    def predict(self, points: Array) -> tuple[Array, Array]:
        parts = map(self._linearised, self._tiles(points))
        means, variances = zip(*((mean, (own**2).sum(axis=1)) for mean, own in parts), strict=True)
        return np.concatenate(means), np.sqrt(np.concatenate(variances) + tuning.JITTER)

    def covariance(self, points: Array) -> Array:
        factor = np.vstack([self._linearised(each)[1] for each in self._tiles(points)])
        return factor @ factor.T + tuning.JITTER * np.eye(len(points))

    def leave_one_out(self) -> LeaveOneOut:
        return self._left_out

    def transform(self, g: Array) -> Array:
        return self.fit.transform(g)

    def inverse_transform(self, values: Array) -> Array:
        return self.fit.transform.invert(values)

    @cached_property
    def _left_out(self) -> LeaveOneOut:
        values, (mean, std) = self.transform(self.g), self.predict(self.points)
        scales = _scales(values - mean, self.fit.misfit)
        kept = (1 - (std / scales) ** 2).clip(LEAST_KEPT)
        return LeaveOneOut(values, values - (values - mean) / kept, scales / np.sqrt(kept))

    @cached_property
    def _parameters(self) -> Array:
        return np.array(self.fit.parameters)

    @cached_property
    def _root(self) -> Array:
        """(p, p): times its transpose, the parameters' covariance."""
        terms = self.links.terms(self.coordinates(self.points, self.fit.blend))
        mean, slopes = self.links.with_slopes(terms, self._parameters)
        factor = _precision_factor(slopes, _scales(self.transform(self.g) - mean, self.fit.misfit))
        return np.asarray(solve_triangular(factor, np.eye(len(factor))))

    def _tiles(self, points: Array) -> Iterator[Terms]:
        x = self.coordinates(points, self.fit.blend)
        return map(self.links.terms, np.array_split(x, x.size // 2**17 + 1))

    def _linearised(self, terms: Terms) -> tuple[Array, Array]:
        mean, slopes = self.links.with_slopes(terms, self._parameters)
        return mean, slopes @ self._root


class WeakestLinkTrainer:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._links = [Links.of(coordinates.fields, coordinates.active, each) for each in RADII]

    @staticmethod
    def applies(options: Options, coordinates: Coordinates) -> bool:
        is_plain = options.has_safeguards and not (options.has_noise or options.user_kernel)
        return bool(coordinates.fields) and is_plain and options.refit != "never"

    def train(
        self, points: Array, g: Array, state: LinkState | None, *, fresh: int, is_test: Mask
    ) -> tuple[Surrogate | None, LinkState | None]:
        """As `Reducer.train`."""
        if not 0 < np.ptp(g) < tuning.LARGEST_ELEMENT or observe(points, g).is_censored:
            return None, None
        if fresh:
            state = self._update(points, g, state, len(g) - fresh, is_test)
        if state is None:
            return None, None
        found = self._surrogate(points, g, state)
        return found if self._explains(points, g, state.fit) else None, state

    def _explains(self, points: Array, g: Array, fit: Fit) -> bool:
        links = self._links[fit.reach]
        mean = links.values(
            links.terms(self._coordinates(points, fit.blend)), np.array(fit.parameters)
        )
        allowed = np.maximum(UNEXPLAINED_STDS * fit.misfit, UNEXPLAINED_SHARE * (-mean).clip(1))
        return not ((fit.transform(g) - mean > allowed) & (mean < 0)).any()

    def _surrogate(self, points: Array, g: Array, state: LinkState) -> WithRemainder:
        inner = WeakestLink(
            links=self._links[state.fit.reach],
            coordinates=self._coordinates,
            fit=state.fit,
            points=points,
            g=g,
            recent_errors=state.errors,
        )
        found = WithRemainder.of(inner, state.tested, has_noise=False)
        return replace(found, least=max(found.least, state.fit.misfit))

    def _update(
        self, points: Array, g: Array, state: LinkState | None, known: int, is_test: Mask
    ) -> LinkState:
        fits, runs = [], len(g)
        if state:
            earlier = self._surrogate(points[:known], g[:known], state)
            (mean, std), rows = earlier.predict(points[known:]), is_test[known:]
            errors = (*state.errors, *((earlier.transform(g[known:]) - mean) / std).tolist())
            tested = retested(state.tested, g[known:][rows], earlier.inverse_transform(mean[rows]))
            state = replace(state, tested=tested, errors=errors[-tuning.REMEMBERED_ERRORS :])
            fits.append(self._fit(points, g, state.fit.blend, state.fit.reach, state.fit))
        if state and runs < RESTART_GROWTH * state.restarted and self._explains(points, g, fits[0]):
            return replace(state, fit=fits[0])
        fits += [
            self._fit(points, g, *each, None)
            for each in product(self._coordinates.ends, range(len(RADII)))
        ]
        best = min(fits, key=lambda each: (not self._explains(points, g, each), each.loss))
        return (
            replace(state, fit=best, restarted=runs)
            if state
            else LinkState(fit=best, restarted=runs)
        )

    def _fit(self, points: Array, g: Array, blend: Blend, reach: int, earlier: Fit | None) -> Fit:
        links = self._links[reach]
        terms = links.terms(self._coordinates(points, blend))
        ends = float(min(g.min(), 0.0)), float(max(g.max(), 0.0))

        def transform(bend: float) -> OutputTransform:
            """Its slope has the same geometric mean for every bend, as in Box and Cox's."""
            own = OutputTransform(*ends, bend=float(np.clip(BEND_STD * bend, -20, 20)), scale=1.0)
            return replace(own, scale=float(np.exp(np.log(own.slope(g)).mean()) * g.std()))

        def residuals(vector: Array) -> Array:
            errors = links.values(terms, vector[:-1]) - transform(vector[-1])(g)
            return np.concatenate([errors / scales, vector])

        def slopes(vector: Array) -> Array:
            low, high = (transform(vector[-1] + way * BEND_STEP)(g) for way in (-1, 1))
            own = links.with_slopes(terms, vector[:-1])[1], (low - high)[:, None] / (2 * BEND_STEP)
            return np.vstack([np.hstack(own) / scales[:, None], np.eye(len(vector))])

        vector, misfit = np.append(links.start(terms, transform(0.0)(g)), 0.0), FIRST_MISFIT
        if earlier:
            vector = np.append(earlier.parameters, earlier.transform.bend / BEND_STD)
            misfit = 2 * earlier.misfit
        scales = np.full(len(g), misfit)
        for _ in range(ROUNDS):
            vector = least_squares(
                residuals, vector, slopes, method="lm", max_nfev=EVALUATIONS, x_scale=1.0
            ).x
            errors = scales * residuals(vector)[: len(g)]
            factor = _precision_factor(links.with_slopes(terms, vector[:-1])[1], scales)
            # MacKay's estimate, which allows for the parameters that the runs have fixed.
            fixed = len(factor) - (solve_triangular(factor, np.eye(len(factor))) ** 2).sum()
            squares = ((errors * misfit / _scales(errors, misfit)) ** 2).sum()
            misfit = max(math.sqrt(squares / max(len(g) - fixed, 1)), LEAST_MISFIT)
            scales = _scales(errors, misfit)
        loss = (
            (FREEDOM + 1) * np.log(scales / misfit) + math.log(misfit)
        ).sum() + vector @ vector / 2
        return Fit(
            blend=blend,
            reach=reach,
            parameters=tuple(vector[:-1].tolist()),
            transform=transform(vector[-1]),
            misfit=misfit,
            loss=float(loss + np.log(np.abs(factor.diagonal())).sum()),
        )


def _scales(errors: Array, misfit: float) -> Array:
    """(n,): the standard deviations with which least squares fits as Student's law would."""
    return np.sqrt((FREEDOM * misfit**2 + errors**2) / (FREEDOM + 1))


def _precision_factor(slopes: Array, scales: Array) -> Array:
    """(p, p): the upper Cholesky factor of the parameters' precision, from the slopes (n, p)."""
    return np.linalg.qr(np.vstack([slopes / scales[:, None], np.eye(slopes.shape[1])])).R
