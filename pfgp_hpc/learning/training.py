"""Train all the surrogates of a campaign: those of each level, and one for crashes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Json, Options, Space
from pfgp_hpc.learning.level_training import LevelTrainer, Trained, as_of
from pfgp_hpc.learning.state import ActiveState, LevelState
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.system import Event, SystemPosterior
from pfgp_hpc.surrogates.classifier import classify
from pfgp_hpc.surrogates.placed import Placed
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.reduction.subspace import Reduced, Subspace

# With fewer answers than this, a level guides nothing.
FEWEST_GUIDING_RUNS = 4


class Fit(NamedTuple):
    posterior: SystemPosterior
    cheaper: dict[int, Trained]  # by level
    state: ActiveState
    # A level's runs -> the surrogate of its crashes, if it has any.
    classify: Callable[[Evidence], Surrogate | None]


class SystemTrainer:
    def __init__(self, coordinates: Coordinates, options: Options) -> None:
        self._coordinates, self._options = coordinates, options
        self._trainers = {0: LevelTrainer(coordinates, options)}
        # A cheaper level has no gradients, and the full model's noise says nothing of its own.
        noisy = options if options.noise == "slight" else replace(options, noise="learn")
        self._cheap_options = replace(noisy, gradient=False, is_guide=True)

    def train(self, evidence: Evidence, state: ActiveState, *, hurry: bool = False) -> Fit:
        """Learn from the runs that have finished since `state`. The cheaper levels' come too.

        They go from the cheapest up, and each may guide those after it.
        """
        cheaper: dict[int, Trained] = {}
        states = {level: state.levels.get(level, LevelState()) for level in evidence.cheaper}
        for level, own in sorted(evidence.cheaper.items(), key=lambda item: item[1].cost):
            is_enough = own.answered.sum() >= FEWEST_GUIDING_RUNS
            if is_enough and not states[level].is_given_up(own):
                if level not in self._trainers:
                    self._trainers[level] = LevelTrainer(self._coordinates, self._cheap_options)
                trainer = self._trainers[level]
                trained, states[level] = trainer.train(own, states[level], cheaper, hurry)
                cheaper[level] = trainer.filled_in(trained, own, evidence, states[level], cheaper)
        full, state = self._trainers[0].train(evidence, state, cheaper, hurry)
        options, classifier = self._options, self.classify(evidence)
        events = tuple(
            Event(
                conditions=full.conditions,
                join=options.join,
                classifier=classifier,
                crash_fails=each,
            )
            for each in crashes.policies(classifier is not None, options)
        )
        posterior = SystemPosterior(events, full.rows)
        return Fit(posterior, cheaper, replace(state, levels=states), self.classify)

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
    state = ActiveState.read(stored)
    cheaper = {
        level: as_of(evidence.cheaper[level], own)
        for level, own in state.levels.items()
        if level in evidence.cheaper
    }
    evidence = replace(as_of(evidence, state), cheaper=cheaper)
    posterior = SystemTrainer(Coordinates(space), options).train(evidence, state).posterior
    return placed(posterior, place) if place else posterior


def placed(posterior: SystemPosterior, place: Callable[[Array], Array]) -> SystemPosterior:
    """The posterior that has at points (n, d) what this one has at `place(points)`."""
    first = posterior.events[0]
    conditions = tuple(Placed(each, place) for each in first.conditions)
    classifier = first.classifier and Placed(first.classifier, place)
    events = (replace(e, conditions=conditions, classifier=classifier) for e in posterior.events)
    return replace(posterior, events=tuple(events))
