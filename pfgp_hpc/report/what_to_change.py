"""The sensitivities of the reliability index, from a record's latest surrogate."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.analysis.design_points import DesignPoint, design_points
from pfgp_hpc.analysis.index_slopes import Rates, index_slopes, influence_factors
from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.analysis.sensitivity import decorrelation, separations
from pfgp_hpc.core import Evidence, Json
from pfgp_hpc.job import Job
from pfgp_hpc.numerics.parallel import serial_libraries
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.moving import score_rates, stated_moments
from pfgp_hpc.problem.space import InputSpace

# The standard deviation of an input's score, given all others. With less it cannot move alone.
_LEAST_FREEDOM = 0.03


@dataclass(frozen=True)
class Sensitivity:
    """Of one random input.

    The derivatives are None for one that has atoms or no variance, or is fixed by the others.
    """

    influence: float | None  # FORM's alpha; None if the medians fail
    by_mean: float | None  # the derivative of the reliability index, per unit of the input
    by_std: float | None


def sensitivities(
    sample: SurrogateSample, space: InputSpace, found: list[DesignPoint]
) -> dict[str, Sensitivity]:
    """By name, for the random inputs or, of many, for those that matter most."""
    if not sample.cases.can_rank:
        return {}
    columns, alphas = list(range(space.dimension)), influence_factors(found, space)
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
        and freedom[k] > _LEAST_FREEDOM
    }
    slopes = index_slopes(sample, space, rates)
    return {
        space.names[space.random[k]]: Sensitivity(
            None if alphas is None else float(alphas[k]),
            *(slopes[k].tolist() if k in slopes else (None, None)),
        )
        for k in columns
    }


def of_state(job: Job, evidence: Evidence, state: Json) -> dict[str, Sensitivity]:
    """From the surrogates of the step that left `state`."""
    from pfgp_hpc.learning.training import restore  # loads torch

    options, space = replace(job.options(workers=1), device="cpu"), job.space()
    with serial_libraries():
        posterior = restore(job.joint_space(), options, evidence, state, job.into_joint_space)
        sample = SurrogateSample(posterior, space.dimension, options)
        return sensitivities(sample, space, design_points(sample, space))
