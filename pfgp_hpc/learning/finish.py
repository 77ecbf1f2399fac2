"""Finish by importance sampling, where the surrogate cannot become sure soon enough."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Options
from pfgp_hpc.learning.standing import Standing
from pfgp_hpc.learning.state import Draw, Sampling
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import control_variate
from pfgp_hpc.reliability.control_variate import Tally
from pfgp_hpc.reliability.importance_sampling import mixture_of
from pfgp_hpc.reliability.system import Event, failures

# The share of the draws that take the nodes as they come, and the nodes that they are drawn from.
SAMPLING_DEFENCE, SAMPLING_NODES = 0.1, 2**14


Value = TypeVar("Value")


def count_results(
    sampling: Sampling, events: Sequence[Event], evidence: Evidence, coordinates: Coordinates
) -> Sampling:
    """Tally the draws that have finished."""
    tallies = [_of_policy(sampling.tallies or (Tally(),), index) for index in range(len(events))]
    done, waiting = results_of(sampling.draws, evidence, coordinates)
    for each, row in done:
        tallies = [
            tally.add(
                _of_policy(each.guides, index),
                np.array([each.weight]),
                np.array([_of_policy(each.predicted, index)]),
                failures(evidence.limit_states[[row]], event.join, event.crash_fails),
            )
            for index, (tally, event) in enumerate(zip(tallies, events, strict=True))
        ]
    return replace(sampling, tallies=tuple(tallies), draws=waiting)


def results_of(
    draws: Sequence[Draw], evidence: Evidence, coordinates: Coordinates
) -> tuple[list[tuple[Draw, int]], tuple[Draw, ...]]:
    """The draws up to the first that is still running, each with its row; and those to wait for.

    Failures may be the slow runs, so counting out of turn would be biased.
    """
    rows = np.flatnonzero(evidence.origins == "sample")
    places, done, waiting, is_blocked = coordinates(evidence.points[rows]), [], [], False
    for each in draws:
        distances = np.abs(places - coordinates(np.array([each.point]))).max(axis=1)
        found = rows[(distances < tuning.SAME_SAMPLE_POINT) & (rows >= each.rows)][:1]
        if not len(found):
            # In async mode a proposal can be sent during the next step, and otherwise never is.
            waiting += [] if each.is_overdue else [replace(each, is_overdue=True)]
        elif is_blocked := is_blocked or evidence.pending[found[0]]:
            waiting.append(each)
        else:
            done.append((each, int(found[0])))
    return done, tuple(waiting)


def draw(
    sampling: Sampling, standings: Sequence[Standing], rows: int, count: int, options: Options
) -> tuple[Array, Sampling]:
    """`count` points (k, d) for a record of `rows` runs."""
    integrals = [each.bounds.integral for each in standings]
    rng = generator(options.seed, "sample", rows, sampling.tallies[0].runs, len(sampling.draws))
    density = tuple(component for each in integrals for component in each.density)
    sample = control_variate.draw(
        [each.event for each in integrals],
        mixture_of(density, integrals[0].points.shape[1]),
        count=count,
        nodes=SAMPLING_NODES,
        defensive=SAMPLING_DEFENCE,
        rng=rng,
    )
    columns = sample.points.tolist(), sample.weights.tolist(), sample.predicted.T.tolist()
    draws = [
        Draw(rows=rows, point=tuple(point), weight=w, predicted=tuple(fails), guides=sample.guides)
        for point, w, fails in zip(*columns, strict=True)
    ]
    lowest = min(sampling.lowest_upper, standings[0].credible.interval.upper)
    return sample.points, replace(sampling, draws=(*sampling.draws, *draws), lowest_upper=lowest)


def unless_outdated(sampling: Sampling, estimate: float) -> Sampling:
    """Start afresh if the surrogate's `estimate` is now one that it had ruled out while drawing.

    It has then found a region that those draws had little chance to hit. They are unbiased only
    through a rare heavy term, without which their interval would be narrow and too low.
    """
    is_outdated = estimate > sampling.lowest_upper
    return Sampling(tallies=(Tally(),) * len(sampling.tallies)) if is_outdated else sampling


def _of_policy(values: Sequence[Value], index: int) -> Value:
    """Until the first crash adds a second policy, both would have had the same."""
    return values[min(index, len(values) - 1)]
