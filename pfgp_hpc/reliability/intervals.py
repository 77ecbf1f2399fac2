"""Estimates and credible intervals for the probability of an event. The manual derives them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
from scipy.special import expit, ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Mask, Options
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import binomial, calibration
from pfgp_hpc.reliability.importance_sampling import PLAIN, Density, basis_of, fit_density
from pfgp_hpc.reliability.integration import Integral, Nodes
from pfgp_hpc.reliability.system import Event
from pfgp_hpc.reliability.updating import IMPLAUSIBLE
from pfgp_hpc.reliability.variance import LikelihoodPoints, VariancePoints

# Nodes are added until they cause at most this share of the half-width, or until the half-width is
# this share of the tolerance: a nearly exact surrogate would otherwise call for nodes without end.
INTEGRATION_SHARE, AMPLE_PRECISION = 0.05, 0.5
# A quantile of the paths needs so many beyond it.
FEWEST_TAIL_PATHS = 16
# A second density is fitted to nodes with at least this chance of failure. It takes the first
# figure of them to be worth it, and more than the second would only cost time.
ELITE_CHANCE, ELITE_COUNTS = 0.01, (32, 2**13)


@dataclass(frozen=True, kw_only=True, eq=False)
class Bounds:
    """An estimate and a half-width by each interval method, before integration error."""

    integral: Integral
    variance_points: VariancePoints
    alpha: float
    by_method: dict[str, tuple[float, float]]
    # Of the surrogates that are in doubt anywhere.
    error_scale: float | None = None
    roughness: float = 0.0
    # If observed outputs are in doubt: where, and their share of the variance.
    likelihood_points: LikelihoodPoints | None = None
    likelihood_share: float = 0.0

    @classmethod
    def of(cls, integral: Integral, options: Options, rng: np.random.Generator) -> "Bounds":
        """The paper's two are always there. The joint paths are drawn only if they are wanted."""
        alpha = 1 - options.confidence
        weights, error = integral.weights[integral.doubtful], integral.error
        towards = np.where(integral.predicted[integral.doubtful], -1.0, 1.0)
        points = VariancePoints.draw(integral, tuning.VARIANCE_POINTS, rng)
        estimate = integral.estimate
        mean = estimate + float(weights @ (towards * error))
        observed = LikelihoodPoints.draw(integral, tuning.VARIANCE_POINTS, rng)
        moves = observed.errors(rng) if observed else np.zeros(1)
        moved = float(np.abs(moves).mean())
        by_method = {
            # Sorokin and Rao's two theorems.
            "markov": (estimate, (float(weights @ error) + moved) / alpha),
            "markov-mean": (mean, (2 * float(weights @ (error * (1 - error))) + moved) / alpha),
        }
        is_in_doubt = [np.isfinite(each).any() for each in integral.scores]
        others = observed.likelihood.surrogates if observed else ()
        scale = calibration.error_scale(
            [*compress(integral.event.surrogates, is_in_doubt), *others]
        )
        roughness, share = 0.0, 0.5
        if options.has_safeguards:
            errors, centre = points.errors(rng), estimate
            if integral.event.classifier:  # Crashes may be scattered, where no mean predicts them.
                errors, centre = errors - errors.mean(), mean
            if observed and integral.update and integral.update.plausibility >= IMPLAUSIBLE:
                own, other = np.mean(errors**2), np.mean(moves**2)
                share = float(other / ((own + other) or 1))
            errors = errors + moves
            is_unsampled = error <= tuning.LEAST_SAMPLED_ERROR
            unsampled = float(weights @ (error * is_unsampled))
            roughness = calibration.roughness(compress(integral.event.conditions, is_in_doubt))
            width = half_width_of_paths(
                errors, unsampled, scale and scale * (1 + roughness), options
            )
            by_method[options.interval] = centre, width
        return cls(
            integral=integral,
            variance_points=points,
            alpha=alpha,
            by_method=by_method,
            error_scale=scale,
            roughness=roughness,
            likelihood_points=observed,
            likelihood_share=share,
        )

    def half_width(self, method: str) -> float:
        """With integration error. Its mean square adds to the surrogate's, being independent."""
        own, integration = self.by_method[method][1], self.integral.standard_error / self.alpha**0.5
        return own + integration if method.startswith("markov") else math.hypot(own, integration)

    def interval(self, method: str) -> Interval:
        return Interval.around(self.by_method[method][0], self.half_width(method))

    def figures(self) -> dict[str, float]:
        """Every method's own interval, for the record."""
        figures = {
            "nodes": float(len(self.integral.points)),
            "integration_error": self.integral.standard_error,
        }
        for method, (estimate, half_width) in self.by_method.items():
            interval, name = Interval.around(estimate, half_width), method.replace("-", "_")
            figures |= {f"{name}_{end}": value for end, value in vars(interval).items()}
        return figures


def half_width_of_paths(
    errors: Array, unsampled: float, scale: float | None, options: Options
) -> float:
    """From the paths' errors (k,), and the mean error on the nodes that they leave out."""
    alpha, spread = 1 - options.confidence, math.sqrt(np.mean(errors**2))
    worst_case = _two_part_bound(calibration.chebyshev, spread, unsampled, alpha)
    if scale is None:
        return worst_case
    # A mean square follows one path on which all likely inputs fail, however small its chance.
    if alpha / 2 * len(errors) >= FEWEST_TAIL_PATHS:
        spread = float(np.quantile(np.abs(errors), 1 - alpha / 2) / -ndtri(alpha / 4))
    width = _two_part_bound(partial(calibration.student, scale=scale), spread, unsampled, alpha)
    return width if options.interval == "calibrated" else max(width, worst_case)


def _two_part_bound(
    multiple: Callable[[Array], Array], root_mean_square: float, mean_absolute: float, alpha: float
) -> float:
    """What a sum of two errors exceeds with chance at most alpha, given a moment of each.

    The first is bounded by a `multiple` and the second by Markov's inequality. They share alpha.
    """
    if not (root_mean_square and mean_absolute):
        return float(multiple(np.array(alpha))) * root_mean_square + mean_absolute / alpha
    shares = expit(np.linspace(-12, 12, 97))
    widths = multiple(shares * alpha) * root_mean_square + mean_absolute / ((1 - shares) * alpha)
    return float(widths.min())


def bound(
    event: Event, nodes: Nodes, options: Options, runs: int, earlier: Density = PLAIN
) -> Bounds:
    """Integrate on more and more nodes, until more would make little difference.

    The `earlier` density is used again if it still serves.
    """
    density, method = nodes.density(event, runs, earlier), options.interval
    count, integral = options.nodes or tuning.FEWEST_NODES, None

    def bounds_of(integral: Integral) -> Bounds:
        return Bounds.of(integral, options, generator(options.seed, "paths", runs))

    while True:
        integral = nodes.integrate(event, density, count, integral)
        bounds = bounds_of(integral)
        (estimate, own), whole = bounds.by_method[method], bounds.half_width(method)
        ample = AMPLE_PRECISION * options.tolerance(estimate)
        if whole <= max(own / (1 - INTEGRATION_SHARE), ample):
            return bounds
        at_need = whole > max(options.tolerance(estimate), math.sqrt(2) * own)
        most = options.nodes or nodes.affordable(event, runs, at_need=at_need)
        if 2 * count > most:
            break
        count *= 4 if 4 * count <= most else 2

    # No more nodes can be afforded, but they show where to look far better than the search for a
    # density did. That goes astray on a sharp surrogate, whose chance is least beside the boundary.
    chance = event.chance(ndtr(integral.scores))
    fewest_elite, most_elite = ELITE_COUNTS
    elite = np.flatnonzero(chance > ELITE_CHANCE)[:most_elite]
    if density == PLAIN or integral.update or len(elite) < fewest_elite:
        return bounds
    weights, rng = (integral.weights * chance)[elite], generator(options.seed, "refit", runs)
    fitted = fit_density(integral.points[elite], weights / weights.sum(), rng, basis_of(density))
    density = tuple(replace(each, sequence=1 - density[0].sequence) for each in fitted)
    return bounds_of(nodes.integrate(event, density, count))


def if_one_sided(interval: Interval, failed: Mask, sought: int, options: Options) -> Interval:
    """Widen a surrogate's interval if the runs, of which `failed` (n,) tells, are all of one kind.

    It has then seen no boundary, so there is no reason to believe it about where that lies. It may
    claim no more than `sought` independent draws could: that many runs went looking for the other
    kind. They were no such draws, so this is a least width and not a confidence bound.
    """
    estimate, lower, upper = interval.estimate, interval.lower, interval.upper
    unseen = binomial.upper_bound(0, sought, 1 - options.confidence)
    if not failed.any() or estimate == 0:
        lower, upper = 0.0, max(upper, unseen)
    if failed.all() or estimate == 1:
        lower, upper = min(lower, 1 - unseen), 1.0
    return Interval(estimate, lower, upper)
