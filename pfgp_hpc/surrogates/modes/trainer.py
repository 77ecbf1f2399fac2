"""Keep the modes up to date: sort new runs into them, and search again when that is due."""

from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.modes.maximum import Maximum
from pfgp_hpc.surrogates.modes.members import Builder
from pfgp_hpc.surrogates.modes.partition import NO_MODE, Partition
from pfgp_hpc.surrogates.modes.search import Search
from pfgp_hpc.surrogates.protocol import Trainer
from pfgp_hpc.surrogates.ties import Observations, observe


@dataclass(frozen=True, kw_only=True)
class ModesState:
    """With the runs, this rebuilds the surrogate to the last digit."""

    partition: Partition = Partition((), ())
    fitted: int = 0  # the number of measured runs at the last fit
    searched: int = 0  # and at the last thorough search


class ModesTrainer(Trainer):
    state_type = ModesState

    def train(
        self, points: Array, g: Array, state: ModesState | None, *, fresh: int, hurry: bool
    ) -> tuple[Maximum | None, ModesState | None]:
        options = self.options
        if not options.has_safeguards or options.noise != "slight":
            return None, None
        seen, state = observe(points, g), state or ModesState()
        if fresh and (seen.is_censored or len(g) > tuning.least_first_batch(points.shape[1])):
            state = self._update(points, seen, state, hurry)
        if len(state.partition.modes) < 2 and not seen.is_censored:
            return None, state  # One smooth mode is the plain Gaussian process.
        return Builder(self.coordinates, points, seen, options.device).build(state.partition), state

    def _update(self, points: Array, seen: Observations, state: ModesState, hurry: bool) -> ModesState:
        labels, runs = np.full(len(points), NO_MODE), int(seen.measured.sum())
        if not runs:
            return ModesState(partition=Partition((), tuple(labels.tolist())))
        search, earlier = Search(self.coordinates, points, seen, self.options), state.partition
        labels[: len(earlier.labels)] = earlier.labels
        known = labels[seen.measured]
        if earlier.modes:
            trial = search.judge(known, earlier.modes)
            is_surprised = (np.abs(trial.errors).min(axis=0)[known == NO_MODE] > tuning.SURPRISE).any()
            is_surprised |= any(mode.fit is None for mode in earlier.modes)
            trial = search.assign(known, earlier.modes, tuning.ASSIGNMENT_ROUNDS)
        else:
            trial, is_surprised = search.judge(np.zeros_like(known), [search.guess(None)]), True
        rule = tuning.HURRIED_REFIT if hurry else tuning.REFIT
        if runs >= (rule.growth_if_surprised if is_surprised else rule.growth) * state.fitted:
            least = max(tuning.SEARCH_GROWTH * state.searched, tuning.least_search(points.shape[1]))
            trial = search.settle(trial.labels, trial.modes)
            trial = search.improve(trial, thorough=runs >= least)
            state = replace(state, fitted=runs, searched=runs if runs >= least else state.searched)
        labels[:], labels[seen.measured] = NO_MODE, trial.labels
        return replace(state, partition=Partition(trial.modes, tuple(labels.tolist())))
