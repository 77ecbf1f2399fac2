"""Train the surrogates of the observed outputs, and make the likelihood of them."""

from dataclasses import replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Evidence, parsed
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.level_training import LevelTrainer
from pfgp_hpc.learning.posterior import Trained
from pfgp_hpc.learning.slicing import Conditional
from pfgp_hpc.learning.state import ObservedState
from pfgp_hpc.reliability.likelihood import Likelihood
from pfgp_hpc.surrogates.chained import SPREAD_RUNS, ChainedTrainer
from pfgp_hpc.surrogates.gp.fitting import GaussianProcessState
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.selection import surest

# Each condition is a further input of a chained surrogate, so there may be only so many.
MOST_CHAINED = 4


class LikelihoodTrainer:
    def __init__(self, design: Design) -> None:
        options = design.options
        self._design, self._observations = design, options.observations
        self._learnt = [k for k, each in enumerate(self._observations) if not each.of_inputs]
        self._options = replace(
            options,
            join="any",
            noise="learn" if options.has_noise else "slight",
            gradient=False,
            needs_values=any(each.std for each in self._observations),
        )
        self._trainer = LevelTrainer(design.coordinates, self._options)
        self._chains: dict[str, ChainedTrainer] = {}

    def fit(
        self, runs: Evidence, failure: Trained, state: ObservedState | None, hurry: bool
    ) -> tuple[Likelihood, ObservedState]:
        """`failure` has the surrogates of the conditions."""
        space, curve, surrogates = self._design.space, self._options.curve, list[Surrogate]()
        state = state or ObservedState()
        if self._learnt:
            surrogates, state = self._train(runs, failure, state, hurry)
        of_inputs = tuple(each for each in self._observations if each.of_inputs)
        of_outputs = tuple(self._observations[k] for k in self._learnt)
        likelihood = Likelihood(space, of_inputs, of_outputs, tuple(surrogates))
        if curve and curve.column is not None and curve.nominal is not None:
            # What was observed had the constant's own value, wherever the curve takes it.
            likelihood = likelihood.placed(Conditional(space, curve.column, curve.nominal).hold)
        return likelihood, state

    def _train(
        self, runs: Evidence, failure: Trained, state: ObservedState, hurry: bool
    ) -> tuple[list[Surrogate], ObservedState]:
        """Each as a condition is, unless it is better learnt from the conditions too."""
        own, known = runs.of_observations(self._learnt), state.learnt
        (plain, rows), state = self._trainer.train(own, state, {}, hurry)
        usable = self._usable(failure) if np.array_equal(rows, failure.rows) else []
        best = [
            each.for_values() if self._observations[k].std else each
            for k, each in zip(self._learnt, plain, strict=True)
        ]
        chained = {}
        for number in (k for k, each in enumerate(plain) if usable and self._may_chain(k, each)):
            if (key := f"{number} on {usable}") not in self._chains:
                coordinates = self._design.coordinates
                self._chains[key] = ChainedTrainer(coordinates, self._options, len(usable))
            other, chained[key] = self._chains[key].train(
                runs.points[rows],
                residuals := own.limit_states[rows, number],
                [failure.conditions[k].for_values() for k in usable],
                runs.limit_states[rows][:, usable],
                parsed(GaussianProcessState, state.chained.get(key)),
                fresh=len(rows) - known,
                hurry=hurry,
            )
            best[number] = surest([best[number], other], runs.points[rows], residuals)
        return best, replace(state, chained=chained)

    def _usable(self, failure: Trained) -> list[int]:
        """The conditions that an observed output may be learnt from."""
        is_few = len(failure.conditions) <= MOST_CHAINED and len(failure.rows) >= SPREAD_RUNS
        if not is_few or self._design.space.width > tuning.FEW_INPUTS or self._options.has_noise:
            return []
        return [k for k, s in enumerate(failure.conditions) if s.knows_values and not s.is_censored]

    def _may_chain(self, number: int, plain: Surrogate) -> bool:
        """A plain process knows nothing of plateaus, which a bound may well lie beside."""
        return bool(self._observations[self._learnt[number]].std) or not plain.is_censored
