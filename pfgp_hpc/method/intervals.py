"""Estimates and credible intervals for the probability of an event. docs/method.md derives them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pfgp_hpc.method.density import around
from pfgp_hpc.method.event import Event
from pfgp_hpc.method.nodes import FEWEST_NODES, Integral, Nodes
from pfgp_hpc.method.protocol import Interval, Options
from pfgp_hpc.method.sequences import generator
from pfgp_hpc.method.witnesses import WITNESSES, Witnesses

# Nodes are added until they cause no more than this share of the half-width.
_INTEGRATION_SHARE = 0.05
_GUIDES, _FEWEST_GUIDES, _FAINTEST_GUIDE = 2**13, 32, 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class Bounds:
    """An estimate and a half-width by each interval method, before integration error."""

    integral: Integral
    witnesses: Witnesses
    alpha: float
    by_method: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, integral: Integral, options: Options, rng: np.random.Generator) -> "Bounds":
        """The paper's two are always there. The joint paths are drawn only if they are wanted."""
        alpha = 1 - options.confidence
        weights, error = integral.weights[integral.doubtful], integral.error
        towards = np.where(integral.predicted[integral.doubtful], -1.0, 1.0)
        witnesses = Witnesses.draw(integral, WITNESSES, rng)
        estimate = integral.estimate
        mean = estimate + float(weights @ (towards * error))
        by_method = {
            # Sorokin and Rao's two theorems.
            "markov": (estimate, float(weights @ error) / alpha),
            "markov-mean": (mean, 2 * float(weights @ (error * (1 - error))) / alpha),
        }
        if options.interval == "chebyshev":
            errors, centre = witnesses.errors(rng), estimate
            if integral.event.breakdown:  # It may be scattered, in spots that no mean predicts.
                errors, centre = errors - errors.mean(), mean
            by_method["chebyshev"] = centre, math.sqrt(np.mean(errors**2) / alpha)
        return cls(integral=integral, witnesses=witnesses, alpha=alpha, by_method=by_method)

    def half_width(self, method: str) -> float:
        """With integration error. Its mean square adds to the surrogate's, being independent."""
        own, integration = self.by_method[method][1], self.integral.sampling_error / self.alpha**0.5
        return math.hypot(own, integration) if method == "chebyshev" else own + integration

    def interval(self, method: str) -> Interval:
        return clipped(self.by_method[method][0], self.half_width(method))

    def figures(self) -> dict[str, float]:
        """Every method's own interval, for the record."""
        figures = {
            "nodes": float(len(self.integral.points)),
            "integration_error": self.integral.sampling_error,
        }
        for method, (estimate, half_width) in self.by_method.items():
            interval, name = clipped(estimate, half_width), method.replace("-", "_")
            figures |= {f"{name}_{end}": value for end, value in vars(interval).items()}
        return figures


def clipped(estimate: float, half_width: float) -> Interval:
    estimate = min(max(estimate, 0.0), 1.0)
    return Interval(estimate, max(estimate - half_width, 0.0), min(estimate + half_width, 1.0))


def bound(event: Event, nodes: Nodes, options: Options, runs: int) -> Bounds:
    """Integrate on more and more nodes, until more would make little difference."""
    mixture, method = nodes.density(event, runs), options.interval
    most = options.nodes or nodes.affordable(runs)
    count, integral = options.nodes or FEWEST_NODES, None

    def bounds_of(integral: Integral) -> Bounds:
        return Bounds.of(integral, options, generator(options.seed, "paths", runs))

    while True:
        integral = nodes.integrate(event, mixture, count, integral)
        bounds = bounds_of(integral)
        (estimate, own), whole = bounds.by_method[method], bounds.half_width(method)
        # A surrogate that is nearly exact would otherwise call for nodes without end.
        if whole <= max(own / (1 - _INTEGRATION_SHARE), options.tolerance(estimate) / 3):
            return bounds
        if 2 * count > most:
            break
        count *= 4 if 4 * count <= most else 2

    # No more nodes can be afforded, but they show where to look far better than the search for a
    # density did. That goes astray on a sharp surrogate, whose chance is least beside the boundary.
    chance = event.chance(ndtr(integral.scores))
    guides = np.flatnonzero(chance > _FAINTEST_GUIDE)[:_GUIDES]
    if mixture.is_standard or len(guides) < _FEWEST_GUIDES:
        return bounds
    weights, rng = (integral.weights * chance)[guides], generator(options.seed, "guides", runs)
    mixture = around(integral.points[guides], weights / weights.sum(), rng)
    return bounds_of(nodes.integrate(event, mixture, count))
