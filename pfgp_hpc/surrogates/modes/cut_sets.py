"""A gate of units that are each up or down: it is open if all the units of some cut set are down.

That supposes a coherent system, in which a further outage never helps. One run at which the gate is
shut then clears every set of its outages, as in group testing.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import expit, logit, ndtri

from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.modes.gates import SETTLED, Gate

# Before any run, the chance that a set of one, two or three outages is a cut set. Those of more
# are improbable, and a run that needs one counts against this kind of gate.
PRIOR_CHANCES = 0.05, 0.05, 0.01
# The rounds of belief propagation between the sets and the runs at which the gate was open.
ROUNDS = 20
# A block of states, times the sets in doubt, has at most so many entries.
BLOCK_ENTRIES = 2**24


@dataclass(frozen=True, kw_only=True, eq=False)
class CutSets(Gate):
    coordinates: Coordinates
    sets: Rows  # (s, 3): the outages of each that no run has cleared, the last repeated to fill it
    log_clear: Array  # (s,): the log-chance that each is no cut set

    @classmethod
    def of(
        cls, coordinates: Coordinates, points: Array, inside: Mask, outside: Mask, steepness: float
    ) -> Self | None:
        """From points (n, d) at which it was open or shut; none if no cut sets explain them."""
        down = coordinates.outages(points)
        sizes = range(1, len(PRIOR_CHANCES) + 1)
        sets = np.array(
            [(*s, *s[-1:] * (3 - k)) for k in sizes for s in combinations(range(down.shape[1]), k)]
        )
        if not len(sets):
            return None
        priors = np.take(PRIOR_CHANCES, (np.diff(sets) > 0).sum(axis=1))
        holds = _holds(down, sets)
        clearings = holds[outside].sum(axis=0)
        is_left = clearings == 0
        causes = np.unique(holds[inside][:, is_left], axis=0)
        if not causes.any(axis=1).all():
            return None
        log_clear, log_explained = _propagated(causes, priors[is_left])
        # Without a run at which it was shut, the sets that only that one has cleared are in doubt.
        alone = (holds & outside[:, None]) @ np.where(clearings == 1, np.log1p(-priors), 0.0)
        return cls(
            coordinates=coordinates,
            sets=sets[is_left],
            log_clear=log_clear,
            steepness=steepness,
            left_out=_scores(holds[:, is_left] @ log_clear + alone),
            log_evidence=float(np.log1p(-priors[~is_left]).sum()) + log_explained,
        )

    def mean(self, points: Array) -> Array:
        down = self.coordinates.outages(points)
        # Few states hold nearly all of the probability, and so most points share theirs.
        packed = np.ascontiguousarray(np.packbits(down, axis=1))
        _, firsts, rows = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        blocks = np.array_split(down[firsts], len(firsts) * len(self.sets) // BLOCK_ENTRIES + 1)
        log_shut = np.concatenate([_holds(each, self.sets) @ self.log_clear for each in blocks])
        return _scores(log_shut)[rows]

    def covariance(self, points: Array) -> Array:
        """Two states err together as far as the same sets are in doubt."""
        doubt = np.sqrt(-np.expm1(self.log_clear) * np.exp(self.log_clear)) + 1e-9
        loadings = _holds(self.coordinates.outages(points), self.sets) * doubt
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True).clip(1e-300)
        covariance = loadings @ loadings.T
        np.fill_diagonal(covariance, 1)
        return covariance


def _holds(down: Mask, sets: Rows) -> Mask:
    """(n, s): whether all of each set are among the outages (n, m) of each state."""
    return down[:, sets[:, 0]] & down[:, sets[:, 1]] & down[:, sets[:, 2]]


def _scores(log_shut: Array) -> Array:
    return ndtri(-np.expm1(log_shut)).clip(-SETTLED, SETTLED)


def _propagated(causes: Mask, priors: Array) -> tuple[Array, float]:
    """Each set's log-chance (s,) to be none, if each row of `causes` (k, s) has a cut set.

    The log-probability of that comes too, by taking the rows in turn.
    """
    messages = np.zeros(causes.shape)  # from each row to each set, in log-odds
    for _ in range(ROUNDS):
        for row, own in enumerate(causes):
            odds = logit(priors[own]) + messages[:, own].sum(axis=0) - messages[row, own]
            log_clear = -np.logaddexp(0, odds)
            others = -np.expm1(log_clear.sum() - log_clear)
            messages[row, own] = -np.log(np.maximum(others, 1e-30))
    odds = logit(priors) + messages.sum(axis=0)
    log_explained, is_used = 0.0, np.zeros(len(priors), dtype=bool)
    for own in causes[np.argsort(causes.sum(axis=1), kind="stable")]:
        if not (own & is_used).any():
            log_explained += math.log(-math.expm1(np.log1p(-priors[own]).sum()))
            is_used[np.where(own, expit(odds), -1).argmax()] = True
    return -np.logaddexp(0, odds), log_explained
