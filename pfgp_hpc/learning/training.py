"""Fit the posterior: the surrogates of each level, and one for crashes."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import (
    AMONG_THE_RUNS,
    Array,
    Elements,
    Evidence,
    Frame,
    Json,
    Options,
    Rows,
    Space,
    Verification,
)
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.goals.protocol import Estimand
from pfgp_hpc.learning.level_training import MOST_SEPARATE, LevelTrainer, as_of
from pfgp_hpc.learning.observed_training import LikelihoodTrainer
from pfgp_hpc.learning.pairs import partners
from pfgp_hpc.learning.posterior import Posterior, Trained
from pfgp_hpc.learning.slicing import Conditional
from pfgp_hpc.learning.state import LevelState, ModelState, State
from pfgp_hpc.numerics.parallel import check_device
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.system import Event, SystemPosterior, system_limit_state
from pfgp_hpc.surrogates.classifier import classify
from pfgp_hpc.surrogates.large_system import Folded, SharedTrainer
from pfgp_hpc.surrogates.placed import Placed
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.reduction.subspace import Reduced, Subspace
from pfgp_hpc.surrogates.user_kernel import check_kernel

# With fewer answers than this, a level is not used.
FEWEST_LEVEL_RUNS = 4

AnyPosterior = TypeVar("AnyPosterior", bound=SystemPosterior)


class PosteriorTrainer:
    def __init__(self, design: Design) -> None:
        self._design, self._coordinates, self._options = design, design.coordinates, design.options
        check_device(self._options.device)
        if self._options.user_kernel is not None:
            check_kernel(self._options.user_kernel, design.space.width)
        self._trainers = {0: LevelTrainer(self._coordinates, self._options)}
        # A cheaper level has no gradients, and the full model's noise says nothing of its own.
        options = self._options
        options = replace(options, noise="learn" if options.has_noise else "slight")
        self._cheap_options = replace(options, gradient=False, is_low_fidelity=True)
        self._thresholds: dict[str, PosteriorTrainer] = {}  # by the estimand's point
        self._observed = LikelihoodTrainer(design)

    def fit(self, runs: Evidence, state: ModelState, *, hurry: bool = False) -> Posterior:
        """Learn from the runs that have finished since `state`.

        The levels go from the cheapest up, and each may rest on those before it.
        """
        state = ModelState(**{each.name: getattr(state, each.name) for each in fields(ModelState)})
        cheaper: dict[int, Trained] = {}
        known = state.learnt
        states = {level: state.levels.get(level, LevelState()) for level in runs.cheaper}
        for level, own in sorted(state.levels_in_use(runs).items(), key=lambda item: item[1].cost):
            if own.answered.sum() >= FEWEST_LEVEL_RUNS:
                if level not in self._trainers:
                    self._trainers[level] = LevelTrainer(self._coordinates, self._cheap_options)
                trainer = self._trainers[level]
                trained, states[level] = trainer.train(own, states[level], cheaper, hurry)
                cheaper[level] = trainer.filled_in(trained, own, runs, states[level], cheaper)
        full, state = self._trainers[0].train(runs, state, cheaper, hurry)
        periods, state = self._train_periods(runs, full.rows, state, len(full.rows) - known, hurry)
        classifier = self.classify(runs)
        likelihood = None
        if runs.residuals:
            likelihood, observed = self._observed.fit(runs, full, state.observed, hurry)
            state = replace(state, observed=observed)
        system = Event(
            conditions=full.conditions,
            join=self._options.join,
            classifier=classifier,
            likelihood=likelihood,
        )
        policies = crashes.policies(classifier is not None, self._options)
        for level, own in state.levels_in_use(runs).items():
            states[level] = self._judged(states[level], own, runs, level in system.levels)
        posterior = Posterior(
            events=tuple(replace(system, crash_fails=each) for each in policies),
            rows=full.rows,
            space=self._design.space,
            runs=runs,
            cheaper=cheaper,
            classify=self.classify,
            state=replace(state, levels=states),
            periods=periods,
        )
        return _folded(posterior) if state.shared else posterior

    def _train_periods(
        self, runs: Evidence, rows: Rows, state: ModelState, fresh: int, hurry: bool
    ) -> tuple[tuple[tuple[Surrogate, ...], ...], ModelState]:
        """Of a life whose periods are the elements of vectors. Every element counts there."""
        if not self._options.life or self._options.life.time is not None:
            return (), state
        trainer, points = SharedTrainer(self._coordinates, self._options), runs.points[rows]
        trained = [
            trainer.train(points, each.limit_states[rows], stored, fresh=fresh, hurry=hurry)
            for each, stored in zip_longest(runs.elements.values(), state.periods)
        ]
        histories, states = zip(*trained, strict=True)
        return tuple(zip(*histories, strict=True)), replace(state, periods=states)

    def view(
        self, posterior: Posterior, estimand: Estimand, state: State, *, hurry: bool
    ) -> Posterior:
        """The `posterior` as one estimand sees it: its threshold, conditions, period and slice."""
        if estimand.shift:
            posterior = _shifted(posterior, estimand.shift) or self._own(
                posterior, estimand, state, hurry
            )
        if estimand.check:
            posterior = _of_check(posterior.unfolded or posterior, estimand.check)
        if estimand.period and posterior.periods:
            posterior = _of_period(posterior.unfolded or posterior, estimand.period)
        if isinstance(estimand.space, Conditional):
            place = estimand.space.hold
        elif estimand.frame is not AMONG_THE_RUNS:
            place, posterior = estimand.frame.place, _with_own_crashes(posterior, estimand.frame)
        else:
            return posterior
        unfolded = posterior.unfolded
        return replace(placed(posterior, place), unfolded=unfolded and placed(unfolded, place))

    def _own(
        self, posterior: Posterior, estimand: Estimand, state: State, hurry: bool
    ) -> Posterior:
        """Fitted anew, for a threshold that cannot share the job's surrogates."""
        if (point := estimand.point) not in self._thresholds:
            self._thresholds[point] = PosteriorTrainer(self._design)
        if point not in posterior.separate:
            runs = (posterior.unfolded or posterior).runs.shifted(estimand.shift)
            earlier = state.thresholds.get(point, ModelState())
            own = self._thresholds[point].fit(replace(runs, residuals=None), earlier, hurry=hurry)
            posterior.separate[point] = own.given(posterior.events[0].likelihood)
        return posterior.separate[point]

    def keep_only(self, names: Collection[str]) -> None:
        self._thresholds = {name: each for name, each in self._thresholds.items() if name in names}

    def classify(self, evidence: Evidence) -> Surrogate | None:
        """Where one level crashes, if it ever has."""
        if not evidence.crashed.any():
            return None
        points, crashed = evidence.points[~evidence.pending], evidence.crashed[~evidence.pending]
        coordinates = self._coordinates
        if coordinates.active > tuning.FEW_INPUTS:
            rng = generator(self._options.seed, "crashes", len(points))
            subspace = Subspace.of_values(coordinates(points), crashed.astype(float), rng)
            coordinates = Reduced(coordinates, subspace)
        return classify(coordinates, points, crashed, self._options.device)

    def _judged(
        self, state: LevelState, own: Evidence, full: Evidence, is_useful: bool
    ) -> LevelState:
        """Give a level up if it has had its trial since the surrogates last rested on it."""
        pairs = int((partners(self._coordinates, own.points[~own.pending], full.points) >= 0).sum())
        since = pairs if is_useful else state.last_useful
        is_over = pairs - since >= max(self._design.trial(own.cost), self._design.least)
        answers = int(own.answered.sum()) if is_over else None
        return replace(state, last_useful=since, given_up_at=answers)


def _shifted(posterior: Posterior, shift: float) -> Posterior | None:
    """The same surrogates at another threshold, if they will serve there."""
    g = posterior.runs.limit_states[posterior.rows]
    # The output transform reaches to the threshold. From far beyond the runs it cannot fit them.
    if posterior.periods or (np.abs(g).min(axis=0) > np.ptp(g, axis=0)).any():
        return None
    conditions = tuple(filter(None, (each.shifted(shift) for each in posterior.conditions)))
    if len(conditions) < len(posterior.conditions):
        return None
    events = tuple(replace(each, conditions=conditions) for each in posterior.events)
    return replace(posterior, events=events, runs=posterior.runs.shifted(shift))


def _of_check(posterior: Posterior, check: Verification) -> Posterior:
    def chosen(conditions: Sequence[Surrogate]) -> tuple[Surrogate, ...]:
        return tuple(conditions[k] for k in check.conditions)

    conditions = chosen(posterior.conditions)
    own = replace(
        posterior,
        events=tuple(replace(e, conditions=conditions, join=check.join) for e in posterior.events),
        runs=posterior.runs.of_conditions(check.conditions),
        periods=tuple(map(chosen, posterior.periods)),
    )
    return _folded(own) if len(conditions) > MOST_SEPARATE else own


def _with_own_crashes(posterior: Posterior, frame: Frame) -> Posterior:
    """Those of other designs have no bearing on this one."""
    crashes = posterior.runs.points[posterior.runs.crashed]
    if not len(crashes):
        return posterior
    event = posterior.events[-1].unless_explained(crashes[frame.holds(crashes)])
    if event.classifier:
        return posterior
    unfolded = posterior.unfolded and _with_own_crashes(posterior.unfolded, frame)
    return replace(posterior, events=(event,), unfolded=unfolded)


def _of_period(posterior: Posterior, period: int) -> Posterior:
    """With one element of each history in its place."""
    runs, conditions = posterior.runs, posterior.periods[period - 1]
    elements = (runs.elements[k] for k in range(len(conditions)))
    g = [Elements(values[:, [period - 1]], lowest).limit_states for values, lowest in elements]
    return replace(
        posterior,
        events=tuple(replace(each, conditions=conditions) for each in posterior.events),
        runs=replace(runs, limit_states=np.hstack(g), elements={}, gradients={}),
    )


def _folded(posterior: Posterior) -> Posterior:
    """With the conditions of a large system as one."""
    fold, runs = partial(system_limit_state, posterior.events[0].join), posterior.runs
    conditions = (Folded(posterior.conditions, fold),)
    g = np.where(runs.answered, fold(runs.limit_states.T), np.nan)[:, None]
    return replace(
        posterior,
        events=tuple(replace(each, conditions=conditions, join="any") for each in posterior.events),
        runs=replace(runs, limit_states=g, elements={}, gradients={}),
        unfolded=posterior,
    )


def restore(
    space: Space,
    options: Options,
    evidence: Evidence,
    stored: Json,
    place: Callable[[Array], Array] | None = None,
) -> SystemPosterior:
    """The surrogates of the step that left the state `stored`. Later runs are left out.

    They take points that `place`, if given, maps into the `space` of the evidence.
    """
    state = State.read(stored)
    cheaper = {
        level: as_of(evidence.cheaper[level], own)
        for level, own in state.levels.items()
        if level in evidence.cheaper
    }
    evidence = replace(as_of(evidence, state), cheaper=cheaper)
    posterior = PosteriorTrainer(Design(space, options)).fit(evidence, state)
    posterior = posterior.unfolded or posterior
    return placed(posterior, place) if place else posterior


def placed(posterior: AnyPosterior, place: Callable[[Array], Array]) -> AnyPosterior:
    """The posterior that has at points (n, d) what this one has at `place(points)`."""
    first = posterior.events[0]
    conditions = tuple(Placed(each, place) for each in first.conditions)
    classifier = first.classifier and Placed(first.classifier, place)
    likelihood = first.likelihood and first.likelihood.placed(place)
    events = (
        replace(each, conditions=conditions, classifier=classifier, likelihood=likelihood)
        for each in posterior.events
    )
    return replace(posterior, events=tuple(events))
