"""Gates, which say where a mode applies.

A switch, a joint weakness or a pair of outages involves few inputs. A classifier of them all would
have to learn, run by run, that each of the others makes no difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.numerics.coordinates import UNBLENDED, Blend, Coordinates
from pfgp_hpc.surrogates.gp.censoring import Conditioned
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.protocol import LeaveOneOut, Surrogate

# Each round keeps this share of the coordinates, or all but one.
KEPT_SHARE = 0.7
# The search ends once the log-evidence has fallen this far below its best.
HOPELESS = 4.0
# A point that the runs have settled is this many standard deviations from the edge of a gate.
SETTLED = 9.0


class Fitted(NamedTuple):
    """A mode's response, or a gate."""

    coordinates: Coordinates
    chosen: Hyperparameters
    conditioned: Conditioned

    @property
    def log_evidence(self) -> float:
        return self.conditioned.log_evidence


@dataclass(frozen=True, kw_only=True, eq=False)
class Gate(Surrogate):
    """One of a set shape. Its mean is the normal score of the chance that it is open."""

    steepness: float  # of the output, in its own units for each standard deviation
    left_out: Array  # (n,): the score of each run, about as the other runs have it
    log_evidence: float

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self.mean(points), np.ones(len(points))

    def leave_one_out(self) -> LeaveOneOut:
        return LeaveOneOut(np.sign(self.left_out), self.left_out, np.ones(len(self.left_out)))

    def transform(self, g: Array) -> Array:
        return g / self.steepness

    def inverse_transform(self, values: Array) -> Array:
        return values * self.steepness


class Selected(Coordinates):
    """Some of the coordinates that a kernel acts on, and no others."""

    def __init__(self, inner: Coordinates, columns: list[int]) -> None:
        self._inner, self._columns = inner, columns
        self.active = self.dimension = len(columns)

    def __call__(self, points: Array, blend: Blend = UNBLENDED) -> Array:
        return self._inner(points, blend)[:, self._columns]


def fewest_inputs(
    whole: Fitted, points: Array, fit: Callable[[Coordinates], Fitted]
) -> tuple[Fitted, float]:
    """The best gate and its log-evidence, by backward elimination from one of all coordinates."""
    count = whole.coordinates.active
    best, most = whole, whole.log_evidence
    latest, columns = whole, list(range(count))
    while len(columns) > 1:
        order = np.argsort(-_effects(latest, points), kind="stable")
        kept = min(math.ceil(KEPT_SHARE * len(columns)), len(columns) - 1)
        columns = sorted(columns[each] for each in order[:kept])
        latest = fit(Selected(whole.coordinates, columns))
        # Among so many sets of that size, one would part the labels by chance.
        evidence = latest.log_evidence
        if evidence - math.log(math.comb(count, kept)) > most:
            best, most = latest, evidence - math.log(math.comb(count, kept))
        if not evidence > most - HOPELESS:
            break
    return best, most


def _effects(gate: Fitted, points: Array) -> Array:
    """(active,): how far its mean moves, near its edge, if a coordinate is another run's."""
    posterior, x = gate.conditioned.posterior, gate.coordinates(points, gate.chosen.blend)
    mean = posterior.mean(x)
    near = np.argsort(-mean, kind="stable")[: max(2 * (mean > 0).sum(), len(x) // 4)]
    effects = []
    for column in range(gate.coordinates.active):
        moved = x[near]
        moved[:, column] = x[near - len(x) // 2, column]
        effects.append(np.mean((posterior.mean(moved) - mean[near]) ** 2))
    return np.array(effects)
