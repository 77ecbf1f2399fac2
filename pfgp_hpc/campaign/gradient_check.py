"""For `pfgp check`: compare the model's gradient with finite differences."""

from dataclasses import dataclass

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.job import Job
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.workers.pool import Pool

# In standard deviations: short beside a bend, and long beside a solver's own noise.
_STEP = 0.01
_TOLERANCE = 0.02


@dataclass(frozen=True)
class GradientCheck:
    account: str
    fault: bool = False


def check_gradient(job: Job, pool: Pool) -> GradientCheck:
    """Of the first condition, in five runs and one gradient, however many inputs there are.

    It is made at a random point, as symmetry can hide a wrong term at the medians. The differences
    go along the gradient, and along a random direction, which shows a term that is missing.
    """
    space, condition = job.space(), job.failure.on_outputs[0]
    scores, other = generator(job.sampling.seed, "gradient").standard_normal((2, space.dimension))
    other[list(space.discrete)] = 0

    def at(scores: Array) -> Array:
        return space.to_physical(space.points_at(scores[None]))

    def limit_state(inputs: Array) -> float:
        output = pool.submit(0, space.given(inputs[0])).result().output
        return np.nan if output is None else condition.limit_state(np.array([output]), inputs)[0]

    inputs = at(scores)
    outcome = pool.submit(0, values := space.given(inputs[0])).result()
    if outcome.output is not None:
        weights, direct = condition.linearised(np.array(outcome.output), inputs[0])
        outcome = pool.submit(0, values, weights, outcome.worker).result()
    if outcome.output is None:
        return GradientCheck(f"No gradient was had at a random point: {outcome.reason}", True)
    slopes = space.by_scores(inputs, (direct + outcome.output)[None])[0]
    if not other.any():
        return GradientCheck("Every input is discrete. Leave model.gradient out.", True)
    directions = [
        each / np.linalg.norm(each) for each in (slopes, other) if np.nan_to_num(each).any()
    ]
    stated = np.array(directions) @ slopes
    ends = [
        [limit_state(at(scores + side * _STEP * each)) for side in (-1, 1)] for each in directions
    ]
    found = np.diff(ends).ravel() / (2 * _STEP)
    # Along a random direction, the slope is about this share of the greatest.
    typical = np.abs(found).max() / np.sqrt(np.count_nonzero(other))
    errors = np.abs(stated - found) / np.maximum(np.abs(found), typical).clip(1e-300)
    if errors.max() <= _TOLERANCE:
        return GradientCheck(
            f"It agrees with finite differences, to {max(errors.max(), 1e-4):.2%}."
        )
    worst = int(errors.argmax())
    return GradientCheck(
        f"The gradient gives {condition.label} a slope of {condition.sign * stated[worst]:.4g} for "
        f"each standard deviation along one direction, and a finite difference gives "
        f"{condition.sign * found[worst]:.4g}. Check that it is by the job's inputs, in their "
        "order and units. Noise in the output can also cause this.",
        True,
    )
