"""Finish by importance sampling, where the surrogate cannot become sure soon enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pfgp_hpc.core import Evidence, Options
from pfgp_hpc.learning.estimate import Check, PolicyEstimate
from pfgp_hpc.learning.prediction import Prediction
from pfgp_hpc.learning.rules.protocol import Need, Plan, Required, Rule, Ticket, results_of
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import control_variate
from pfgp_hpc.reliability.control_variate import Control, Tally
from pfgp_hpc.reliability.importance_sampling import mixture_of
from pfgp_hpc.reliability.system import Event, failures

# The share of the draws that take the nodes as they come, and the nodes that they are drawn from.
DEFENSIVE_SHARE, NODES = 0.1, 2**14

Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class Draw(Ticket):
    weight: float
    predicted: tuple[bool, ...]  # whether it fails, under each crash policy
    controls: tuple[Control, ...]  # likewise


@dataclass(frozen=True, kw_only=True)
class Sampling:
    tallies: tuple[Tally, ...] = ()  # under each crash policy
    draws: tuple[Draw, ...] = ()  # that are not yet tallied
    lowest_upper: float = 1.0  # of the credible intervals at the times of drawing


class ImportanceSampling(Rule):
    state_type = Sampling

    @staticmethod
    def applies(options: Options) -> bool:
        """Draws tell of one probability, and not of each period of a life, nor of a ratio."""
        is_plain = not (options.life or options.observations)
        return options.has_safeguards and is_plain and not options.has_noise

    def check(self, prediction: Prediction, state: Sampling | None) -> tuple[Check, Sampling]:
        # An estimate that the surrogate had ruled out while drawing means a region that those draws
        # had little chance to hit. They are unbiased only through a rare heavy term, without which
        # their interval would be narrow and too low. So they are dropped.
        if state is None or prediction.intervals[0].estimate > state.lowest_upper:
            state = Sampling()
        state = tallied(state, prediction.posterior.events, prediction.runs)
        return Check(tallies=state.tallies), state

    def propose(self, need: Need, plan: Plan, required: Required, state: Sampling) -> Sampling:
        if not (plan.free and need.is_sampling):
            return state
        integrals = [each.integral for each in need.prediction.bounds]
        keys = len(need.prediction.runs.points), state.tallies[0].runs, len(state.draws)
        density = tuple(component for each in integrals for component in each.density)
        sample = control_variate.draw(
            [each.event for each in integrals],
            mixture_of(density, need.prediction.estimand.space.dimension),
            count=plan.free,
            nodes=NODES,
            defensive=DEFENSIVE_SHARE,
            rng=generator(self.design.options.seed, "sample", *keys),
        )
        ids = plan.add(sample.points, "sample")
        columns = ids, sample.weights.tolist(), sample.predicted.T.tolist()
        controls = tuple(map(_as_trusted, sample.controls, need.estimate.by_policy))
        draws = [
            Draw(id=each, weight=weight, predicted=tuple(fails), controls=controls)
            for each, weight, fails in zip(*columns, strict=True)
        ]
        lowest = min(state.lowest_upper, need.estimate.by_policy[0].credible.interval.upper)
        return replace(state, draws=(*state.draws, *draws), lowest_upper=lowest)


def _as_trusted(control: Control, found: PolicyEstimate) -> Control:
    """A surrogate that is sure and wrong would outweigh the very draws that contradict it."""
    if not found.is_contradicted:
        return control
    return replace(control, share=min(control.share, found.tally.shares / found.tally.runs))


def tallied(sampling: Sampling, events: Sequence[Event], runs: Evidence) -> Sampling:
    """With the draws that have finished."""
    tallies = [_of_policy(sampling.tallies or (Tally(),), index) for index in range(len(events))]
    done, waiting = results_of(sampling.draws, runs)
    for each, row in done:
        tallies = [
            tally.add(
                _of_policy(each.controls, index),
                np.array([each.weight]),
                np.array([_of_policy(each.predicted, index)]),
                failures(runs.limit_states[[row]], event.join, event.crash_fails),
            )
            for index, (tally, event) in enumerate(zip(tallies, events, strict=True))
        ]
    return replace(sampling, tallies=tuple(tallies), draws=waiting)


def _of_policy(values: Sequence[Value], index: int) -> Value:
    """Until the first crash adds a second policy, both would have had the same."""
    return values[min(index, len(values) - 1)]
