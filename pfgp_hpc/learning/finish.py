"""Finish by importance sampling, where the surrogate cannot become sure soon enough."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Options
from pfgp_hpc.learning.state import Draw, Sampling
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import control_variate
from pfgp_hpc.reliability.control_variate import Tally
from pfgp_hpc.reliability.integration import Integral, Nodes
from pfgp_hpc.reliability.system import Event, failures


def count_results(
    sampling: Sampling, events: Sequence[Event], evidence: Evidence, coordinates: Coordinates
) -> Sampling:
    """Tally the draws that have finished, up to the first that is still running.

    Failures may be the slow runs, so counting out of turn would be biased.
    """
    # Until the first crash adds a policy, both would have had the same tally.
    tallies = [_of_policy(sampling.tallies or (Tally(),), index) for index in range(len(events))]
    rows = np.flatnonzero(evidence.origins == "sample")
    places, waiting, is_blocked = coordinates(evidence.points[rows]), [], False
    for draw in sampling.draws:
        distances = np.abs(places - coordinates(np.array([draw.point]))).max(axis=1)
        found = rows[(distances < tuning.SAME_SAMPLE_POINT) & (rows >= draw.rows)][:1]
        if not len(found):
            # In async mode a proposal can be sent during the next step, and otherwise never is.
            waiting += [] if draw.is_overdue else [replace(draw, is_overdue=True)]
        elif is_blocked := is_blocked or evidence.pending[found[0]]:
            waiting.append(draw)
        else:
            tallies = [
                tally.add(
                    _of_policy(draw.guides, index),
                    np.array([draw.weight]),
                    np.array([_of_policy(draw.predicted, index)]),
                    failures(evidence.limit_states[found], event.join, event.crash_fails),
                )
                for index, (tally, event) in enumerate(zip(tallies, events, strict=True))
            ]
    return Sampling(tallies=tuple(tallies), draws=tuple(waiting))


def propose(
    sampling: Sampling, integrals: Sequence[Integral], rows: int, count: int, options: Options
) -> tuple[Array, Sampling]:
    """`count` points (k, d) for a record of `rows` runs, given each crash policy's integral."""
    rng = generator(options.seed, "sample", rows, sampling.tallies[0].runs, len(sampling.draws))
    nodes = Nodes(integrals[0].points.shape[1], replace(options, seed=int(rng.integers(2**63))))
    density = tuple(component for each in integrals for component in each.density)
    size = max(tuning.SAMPLING_NODES, tuning.CANDIDATES_PER_POINT * count)
    fresh = [nodes.integrate(each.event, density, size) for each in integrals]
    sample = control_variate.draw(fresh, count, tuning.SAMPLING_DEFENCE, rng)
    points = fresh[0].points[sample.nodes]
    draws = [
        Draw(
            rows=rows,
            point=tuple(point),
            weight=weight,
            predicted=tuple(bool(each.predicted[node]) for each in fresh),
            guides=sample.guides,
        )
        for node, point, weight in zip(
            sample.nodes, points.tolist(), sample.weights.tolist(), strict=True
        )
    ]
    return points, replace(sampling, draws=(*sampling.draws, *draws))


def _of_policy(values, index):
    return values[min(index, len(values) - 1)]
