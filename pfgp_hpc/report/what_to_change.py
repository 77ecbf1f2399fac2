"""The sensitivities of the reliability index, from a record's latest surrogate."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.analysis.design_points import DesignPoint
from pfgp_hpc.analysis.index_slopes import Rates, index_slopes
from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.analysis.sensitivity import separations
from pfgp_hpc.analysis.updated_slopes import influences, score_slopes
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.moving import keeps_bounds, score_rates, stated_moments
from pfgp_hpc.problem.space import InputSpace
from pfgp_hpc.reliability.redrawing import decorrelation
from pfgp_hpc.report.design_values import of_a_group

# The standard deviation of an input's score, given all others. With less it cannot move alone.
_LEAST_FREEDOM = 0.03


@dataclass(frozen=True)
class Sensitivity:
    """Of one random input, or of a group.

    The derivatives are None for one that has atoms or no variance, or is fixed by the others.
    """

    influence: float | None  # FORM's alpha in the most probable region; None if the medians fail
    by_mean: float | None  # the derivative of the reliability index, per unit of the input
    by_std: float | None


def sensitivities(
    sample: SurrogateSample, space: InputSpace, found: list[DesignPoint]
) -> dict[str, Sensitivity]:
    """By name, for the random inputs or, of many, for those that matter most."""
    if not sample.cases.can_rank:
        return {}
    columns = list(range(space.dimension))
    alphas = found[0].alpha(space) if found and found[0].point.any() else None
    if sample.cases.is_updated:
        alphas = influences(sample.cases, space)
    if len(columns) > tuning.FEW_INPUTS:
        leading = np.argsort(-separations(space, sample.cases), kind="stable")
        columns = sorted(leading[: tuning.FEW_INPUTS].tolist())
    freedom = 1 / np.linalg.norm(decorrelation(space), axis=1)
    rates: dict[int, Rates] = {
        k: partial(score_rates, each)
        for k in columns
        if isinstance(each := space.marginals[k], Marginal)
        and all(map(math.isfinite, stated_moments(each)))
        and not len(each.atoms)
        and space.random[k] not in space.followers.places
        and freedom[k] > _LEAST_FREEDOM
    }
    bent = set(rates) if sample.cases.is_updated else space.with_tail_dependence
    slopes = index_slopes(sample, space, {k: rates[k] for k in rates if k not in bent})
    if scored := {k: rates[k] for k in rates if k in bent and keeps_bounds(space.marginals[k])}:
        slopes |= score_slopes(sample.cases, space, scored, generator(0, "divergence"))
    each_input = {
        k: Sensitivity(
            None if alphas is None else float(alphas[k]),
            *(slopes[k].tolist() if k in slopes else (None, None)),
        )
        for k in columns
    }
    # A group's mean or deviation moves that of each member.
    groups = {
        name: Sensitivity(
            None if alphas is None else of_a_group(alphas[own].tolist()),
            *(
                np.sum([slopes[k] for k in own], axis=0).tolist()
                if slopes.keys() >= {*own}
                else (None, None)
            ),
        )
        for name, own in space.groups.items()
    }
    return {space.names[space.random[k]]: own for k, own in each_input.items()} | groups
