"""Keep the modes up to date: sort new runs into them, and search again when that is due."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.modes.maximum import Maximum
from pfgp_hpc.surrogates.modes.members import Builder
from pfgp_hpc.surrogates.modes.partition import NO_MODE, Partition
from pfgp_hpc.surrogates.modes.search import Search
from pfgp_hpc.surrogates.protocol import Trainer
from pfgp_hpc.surrogates.ties import Observations, observe

# A search costs runs^3, and so ends at this many.
MOST_SEARCHED_RUNS = 1500
# A single mode with no outlier is fitted again once the runs have grown by this factor.
IDLE_GROWTH = 2.0
# A thorough search takes seconds, so it waits until the runs have grown by this factor.
SEARCH_GROWTH = 1.25


def least_search(dimension: int) -> int:
    """The runs for a thorough search: enough for several planes."""
    return max(48, 6 * dimension)


@dataclass(frozen=True, kw_only=True)
class ModesState:
    """With the runs, this rebuilds the surrogate to the last digit."""

    partition: Partition
    fitted: int = 0  # the number of measured runs at the last fit
    searched: int = 0  # and at the last thorough search
    errors: tuple[float, ...] = ()  # see `Surrogate.recent_errors`


class ModesTrainer(Trainer):
    state_type = ModesState
    _held: tuple[Partition, Maximum] | None = None

    @staticmethod
    def applies(options: Options, coordinates: Coordinates) -> bool:
        return options.has_safeguards

    def train(
        self, points: Array, g: Array, state: ModesState | None, *, fresh: int, hurry: bool
    ) -> tuple[Maximum | None, ModesState | None]:
        seen, state = self._observe(points, g), state or ModesState(partition=Partition())
        if fresh and (_is_needed(seen, state) or self._may_find_modes(points, state)):
            errors = self._errors(points, g, seen, state)
            state = replace(self._update(points, seen, state, hurry), errors=errors)
        return self._surrogate(points, seen, state), state

    def _observe(self, points: Array, g: Array) -> Observations:
        """With noise, a run that ties is no bound on the mean response."""
        return Observations.exact(g) if self.options.has_noise else observe(points, g)

    def _may_find_modes(self, points: Array, state: ModesState) -> bool:
        """Whether to look at an output that has shown only one so far. It costs runs^3."""
        runs = len(points)
        return (
            self.options.refit != "never"
            and tuning.runs_for_a_kernel(self.coordinates.dimension) < runs <= MOST_SEARCHED_RUNS
            and runs >= tuning.REFIT.growth_if_surprised * len(state.partition.labels)
        )

    def _surrogate(self, points: Array, seen: Observations, state: ModesState) -> Maximum | None:
        partition = state.partition
        if not _is_needed(seen, state):
            return None
        if not self._held or self._held[0] != partition:
            builder = Builder(self.coordinates, points, seen, self.options.device)
            self._held = partition, builder.build(partition)
        surrogate, noise = self._held[1], 0.0
        if self.options.has_noise:
            chosen = partition.modes[np.bincount(partition.labels).argmax()].hyperparameters
            noise = (
                chosen.nugget / float(chosen.transform.slope(np.zeros(1))[0] * surrogate.scale) ** 2
            )
        return replace(surrogate, noise=noise, recent_errors=state.errors)

    def _errors(
        self, points: Array, g: Array, seen: Observations, state: ModesState
    ) -> tuple[float, ...]:
        """The recent errors, with those that the surrogate of `state` makes on the later runs."""
        known = len(state.partition.labels)
        earlier = known and self._surrogate(
            points[:known], self._observe(points[:known], g[:known]), state
        )
        if not earlier:
            return ()
        mean, std = earlier.predict(points[known:])
        nearest = np.clip(mean * earlier.scale, seen.lower[known:], seen.upper[known:])
        std = np.sqrt(std**2 + earlier.noise)
        errors = np.clip((earlier.transform(nearest) - mean) / std, -1e6, 1e6)
        return (*state.errors, *errors.tolist())[-tuning.REMEMBERED_ERRORS :]

    def _update(
        self, points: Array, seen: Observations, state: ModesState, hurry: bool
    ) -> ModesState:
        labels, runs = np.full(len(points), NO_MODE), int(seen.measured.sum())
        if not runs:
            return ModesState(partition=Partition((), tuple(labels.tolist())))
        search, earlier = Search(self.coordinates, points, seen, self.options), state.partition
        labels[: len(earlier.labels)] = earlier.labels
        known = labels[seen.measured]
        if earlier.modes:
            trial = search.judge(known, earlier.modes)
            is_surprised = (
                np.abs(trial.errors).min(axis=0)[known == NO_MODE] > tuning.SURPRISE
            ).any()
            is_surprised |= any(mode.fit is None for mode in earlier.modes)
            trial = search.assign(known, earlier.modes, tuning.ASSIGNMENT_ROUNDS)
        else:
            trial, is_surprised = search.judge(np.zeros_like(known), [search.guess(None)]), True
        rule = tuning.HURRIED_REFIT if hurry else tuning.REFIT
        least = least_search(self.coordinates.dimension)
        least = max(math.ceil(SEARCH_GROWTH * state.searched), least)
        growth = rule.growth_if_surprised if is_surprised else rule.growth
        # A single mode is not the answer. It is kept only to show when a second one sets in.
        is_idle = not (_is_needed(seen, state) or is_surprised or runs >= least)
        if is_idle and not search.has_outliers(trial):
            growth = IDLE_GROWTH
        if runs >= growth * state.fitted:
            trial = search.settle(trial.labels, trial.modes)
            if runs <= MOST_SEARCHED_RUNS:
                trial = search.improve(trial, thorough=runs >= least)
            state = replace(state, fitted=runs, searched=runs if runs >= least else state.searched)
        labels[:], labels[seen.measured] = NO_MODE, trial.labels
        return replace(state, partition=Partition(trial.modes, tuple(labels.tolist())))


def _is_needed(seen: Observations, state: ModesState) -> bool:
    """One mode without ties is the plain Gaussian process."""
    return len(state.partition.modes) > 1 or seen.is_censored
