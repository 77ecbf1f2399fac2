"""Train one level's surrogates: for each condition, its own or a multi-fidelity one."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.stats import rankdata

from pfgp_hpc import tuning
from pfgp_hpc.core import (
    MAX_SURROGATE_RUNS,
    Array,
    Elements,
    Evidence,
    Json,
    Mask,
    Options,
    Rows,
    parsed,
)
from pfgp_hpc.learning.pairs import correlation, partners
from pfgp_hpc.learning.posterior import Trained
from pfgp_hpc.learning.state import Training
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.reliability.system import system_limit_state
from pfgp_hpc.surrogates import large_system
from pfgp_hpc.surrogates.gp.trainer import GaussianProcessTrainer
from pfgp_hpc.surrogates.hierarchical import Hierarchical, LowFidelity
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.reduction.reducer import Reducer
from pfgp_hpc.surrogates.selection import Selection, surest
from pfgp_hpc.surrogates.weakest_link.trainer import LinkState, WeakestLinkTrainer

# With more inputs than this, gradients find a subspace. With no more, they are data themselves.
FEW_SLOPES = 12
# A condition's own surrogates take about a quarter of a second a step. Of more than so many, only
# the leading ones have any.
MOST_SEPARATE = 32
# A level is used if it cuts the leave-one-out errors to this share. Chance alone gives some cut.
MULTI_FIDELITY_ERROR = 0.7
# Below this correlation with the high-fidelity runs, a level is not even tried.
LEAST_CORRELATION = 0.5
_LINK = "weakest-link"  # among the states of a condition's surrogates


Own = TypeVar("Own", bound=Training)


class LevelTrainer:
    def __init__(self, coordinates: Coordinates, options: Options) -> None:
        self._coordinates, self._options = coordinates, options
        self._plain: dict[int, Selection | Reducer] = {}  # by the condition
        few = FEW_SLOPES if options.gradient else tuning.FEW_INPUTS
        self._is_reduced = coordinates.active > few and options.user_kernel is None
        self._links = None
        if WeakestLinkTrainer.applies(options, coordinates):
            self._links = WeakestLinkTrainer(coordinates)

    def train(
        self, evidence: Evidence, state: Own, cheaper: dict[int, Trained], hurry: bool
    ) -> tuple[Trained, Own]:
        """Learn from the runs that have finished since `state`, alone and on each of `cheaper`."""
        known = _learnt(evidence, state)
        # A repeat would foretell its twin, and so hide that one's misfit.
        is_new = evidence.answered & (evidence.origins != "repeat")
        fresh = np.setdiff1d(np.flatnonzero(is_new), known)
        fresh = fresh[: MAX_SURROGATE_RUNS - len(known)]  # A large audit can pass the limit.
        # A result that comes late goes last, so the surrogates need only be extended.
        rows = np.concatenate([known, fresh])
        points, g = evidence.points[rows], evidence.limit_states[rows]
        count, how = g.shape[1], {"fresh": len(fresh), "hurry": hurry}
        conditions, shared, own = dict[int, Surrogate](), None, list(range(count))
        if count > MOST_SEPARATE and not self._is_reduced:
            trainer = large_system.SharedTrainer(self._coordinates, self._options)
            elements, shared = trainer.train(points, g, state.shared, fresh=len(fresh), hurry=hurry)
            conditions, own = dict(enumerate(elements)), large_system.leading(g, self._fold)
        states, multi_fidelity = [Json() for _ in range(count)], dict[str, Json]()
        for k in own:
            conditions[k], states[k], others = self._best(k, evidence, rows, state, cheaper, how)
            multi_fidelity |= others
        self._plain = {k: self._plain[k] for k in own}
        return Trained(tuple(conditions.values()), rows), replace(
            state,
            rows=len(evidence.points),
            pending=tuple(np.flatnonzero(evidence.pending).tolist()),
            order=_ranges(rows),
            surrogates=tuple(states),
            multi_fidelity=multi_fidelity,
            shared=shared,
        )

    def _best(
        self,
        k: int,
        evidence: Evidence,
        rows: Rows,
        state: Training,
        cheaper: dict[int, Trained],
        how: dict[str, Any],
    ) -> tuple[Surrogate, Json, dict[str, Json]]:
        """Of one condition: its surrogate, its own state, and the multi-fidelity ones' states."""
        points, g, vector = evidence.points[rows], evidence.limit_states[rows, k], None
        if k in evidence.elements:
            vector = Elements(evidence.elements[k].values[rows], evidence.elements[k].lowest)
        gradients = evidence.gradients[k][rows] if k in evidence.gradients else None
        how = how | {"elements": vector, "gradients": gradients}
        is_test = np.isin(evidence.origins[rows], ["adaptive", "sample"])
        if self._is_reduced:
            how["is_test"] = is_test
        if k not in self._plain:
            self._plain[k] = self._selection(k)
        stored = state.surrogates[k] if state.surrogates else {}
        link = parsed(LinkState, stored.get(_LINK))
        best, stored = self._plain[k].train(points, g, stored, **how)
        if self._links and not vector:
            other, link = self._links.train(points, g, link, fresh=how["fresh"], is_test=is_test)
            best, stored = (
                surest([best, other], points, g) if other else best,
                stored | {_LINK: link},
            )
        multi_fidelity, to_beat = {}, MULTI_FIDELITY_ERROR * best.near_error(g) if cheaper else 0.0
        for level, trained in cheaper.items():
            low_fidelity = LowFidelity.over(points, level, trained.conditions[k])
            key = " ".join(map(str, (k, *low_fidelity.levels)))
            if vector and not self._options.is_low_fidelity:
                low_fidelity = low_fidelity.with_patterns(points)
                key += f", {low_fidelity.terms} terms"
            with_terms = low_fidelity.beside(points)
            if _follows(with_terms[:, -1], g):
                # Afresh, as the low-fidelity terms of the earlier runs change at each step.
                inner, multi_fidelity[key] = self._selection(k, low_fidelity).train(
                    with_terms, g, state.multi_fidelity.get(key, {}), **how
                )
                if (error := inner.near_error(g)) < to_beat:
                    best, to_beat = Hierarchical(inner, low_fidelity), error
        return best, stored, multi_fidelity

    def _fold(self, values: Array) -> Array:
        return system_limit_state(self._options.join, values)

    def filled_in(
        self,
        trained: Trained,
        own: Evidence,
        full: Evidence,
        state: Training,
        cheaper: dict[int, Trained],
    ) -> Trained:
        """A cheaper level's surrogates, sure of their predictions where only the full model ran.

        Where the level crashes, its uncertainty could otherwise never be removed. What it predicts
        there is now simply the trend, whose error the full model's surrogate learns.
        """
        lost = own.crashed.copy()
        if lost.any():
            lost[lost] = (
                partners(self._coordinates, own.points[lost], full.points[full.answered]) >= 0
            )
        if not lost.any():
            return trained
        g, points = own.limit_states.copy(), own.points[lost]
        g[lost] = np.transpose([s.inverse_transform(s.mean(points)) for s in trained.conditions])
        frozen = LevelTrainer(self._coordinates, replace(self._options, refit="never"))
        return frozen.train(replace(own, limit_states=g, elements={}), state, cheaper, True)[0]

    def _selection(
        self, condition: int, low_fidelity: LowFidelity | None = None
    ) -> Selection | Reducer:
        options = self._options.for_condition(condition)
        if self._is_reduced:
            return Reducer(self._coordinates, options, condition, low_fidelity)
        coordinates = (
            low_fidelity.coordinates(self._coordinates) if low_fidelity else self._coordinates
        )
        return Selection(coordinates, options, condition)


def _follows(heights: Array, g: Array) -> bool:
    """By values or by ranks: a sentinel spoils the one, and runs on the boundary the other."""
    found = correlation(heights, g), correlation(rankdata(heights), rankdata(g))
    return any(abs(each or 0) >= LEAST_CORRELATION for each in found)


def as_of(evidence: Evidence, state: Training) -> Evidence:
    """With the runs that `state` had not seen made pending again."""
    finished = _finished_at(evidence, state) & evidence.crashed
    finished[_learnt(evidence, state)] = True
    return replace(evidence, pending=~finished)


def with_any_noise(
    coordinates: Coordinates, options: Options, points: Array, g: Array
) -> Surrogate:
    """One plain process of the limit states (n,) at points (n, d), whose noise has no bound."""
    options = replace(options, noise="learn", user_kernel=None, refit="auto")
    trainer = GaussianProcessTrainer(coordinates, options, 0)
    return trainer.train(points, g, None, fresh=len(g), hurry=False)[0]


def _finished_at(evidence: Evidence, state: Training) -> Mask:
    """(n,): the rows that had finished when `state` was made."""
    rows = np.arange(len(evidence.points))
    return (rows < state.rows) & ~np.isin(rows, state.pending)


def _learnt(evidence: Evidence, state: Training) -> Rows:
    """The rows that the surrogates of `state` were trained on, in their order."""
    if state.order is None:
        answered = _finished_at(evidence, state) & evidence.answered
        return np.flatnonzero(answered)[:MAX_SURROGATE_RUNS]
    return np.concatenate([np.arange(*ends) for ends in state.order])


def _ranges(rows: Rows) -> tuple[tuple[int, int], ...]:
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    return tuple((int(each[0]), int(each[-1]) + 1) for each in stretches)
