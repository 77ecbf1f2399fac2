"""Warnings: what a campaign's runs and history say about how far to trust it, in plain words."""

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc import tuning
from pfgp_hpc.core import AT_THRESHOLD, Evidence, Interval, Options, Space
from pfgp_hpc.learning.convergence import has_stalled, runs_needed
from pfgp_hpc.learning.standing import Standing
from pfgp_hpc.learning.state import Checkpoint, History
from pfgp_hpc.surrogates.protocol import Surrogate

# From so many on, gradients that miss the rise between runs by this share get a warning.
FEWEST_TESTED_GRADIENTS, GRADIENT_MISMATCH = 24, 0.2


UNCHECKED_GUIDE = (
    "The surrogate follows a cheaper level, and few runs of the full model have yet tested the "
    "boundary that it predicts. Until more have, the interval may be far too narrow."
)


def traits(surrogates: tuple[Surrogate, ...]) -> tuple[str, ...]:
    """A sentence for each condition whose output is not simply smooth."""
    is_system = len(surrogates) > 1
    return tuple(
        f"The runs suggest that {f'the output of condition {number}' if is_system else 'it'} "
        f"{', and '.join(each.traits)}."
        for number, each in enumerate(surrogates, start=1)
        if each.traits
    )


def no_failure_warning(interval: Interval, options: Options) -> str:
    warning = (
        "No failure seen: the result is only an upper bound. "
        f"The probability is below {interval.upper:.3g}."
    )
    if options.method == "surrogate":
        warning += (
            " That rests on the surrogate and on runs that it chose, so it is no confidence bound. "
            "`pfgp audit` gives one."
        )
    if not (options.abs_tol or options.target):
        warning += (
            " A relative tolerance cannot be met without a failure. If none comes, check the "
            "threshold and its units, or set stop.target to a probability that is small enough "
            "for you."
        )
    elif options.target:
        warning += " Check the threshold and its units."
    return warning


def tie_warnings(evidence: Evidence, surrogates: tuple[Surrogate, ...]) -> list[str]:
    warnings = []
    for g, surrogate in zip(evidence.limit_states[evidence.answered].T, surrogates, strict=True):
        if (ties := int((g == AT_THRESHOLD).sum())) < 2:  # One may be imported, and aimed there.
            continue
        fact = f"{ties} simulations gave an output exactly at the threshold, which counts as safe."
        if not surrogate.is_censored:  # as with `surrogate.noise`, or the paper's intervals
            warnings.append(
                f"{fact} The surrogate cannot tell which side such a plateau or rounding step is "
                "on, so the interval may be wrong. Have the model give more digits, or a margin "
                "that goes through zero."
            )
        elif not (g >= 0).any():
            warnings.append(
                f"{fact} None went beyond it. If the output stops there, and you mean that as "
                "failure, move the threshold a little towards the safe side."
            )
    return warnings


def gradient_warnings(evidence: Evidence, space: Space) -> list[str]:
    """Test the gradients by the trapezoidal rule, between the runs that are nearest together."""
    for condition, gradients in evidence.gradients.items() if not space.discrete else ():
        rows = np.flatnonzero(evidence.answered & np.isfinite(gradients).all(axis=1))
        if len(rows := rows[-tuning.MOST_FITTED_RUNS :]) < FEWEST_TESTED_GRADIENTS:
            continue
        x, g = space.correlate(evidence.points[rows]), evidence.limit_states[rows, condition]
        distances, slopes = cdist(x, x) + np.diag(np.full(len(x), np.inf)), gradients[rows]
        own = np.argsort(distances.min(axis=1), kind="stable")[: len(x) // 2]
        other = distances[own].argmin(axis=1)
        rises = g[other] - g[own]
        stated = ((slopes[own] + slopes[other]) * (x[other] - x[own])).sum(axis=1) / 2
        # Beside each term, as runs along the boundary have all but the same value.
        terms = np.linalg.norm(slopes[own] * (x[other] - x[own]), axis=1) + np.abs(rises)
        if np.median(np.abs(stated - rises) / terms.clip(1e-300)) > GRADIENT_MISMATCH:
            return [
                "The model's gradients do not account for the differences between neighbouring "
                "runs. They may be wrong, or the output rough. That costs runs: `pfgp check` "
                "compares a gradient with finite differences."
            ]
    return []


def contradiction_warnings(standing: Standing) -> list[str]:
    own, other = standing.credible.interval, standing.sampled
    if not (other and standing.is_contradicted):
        return []
    return [
        f"Sampling contradicts the surrogate: it gives [{other.lower:.3g}, {other.upper:.3g}], and "
        f"the surrogate [{own.lower:.3g}, {own.upper:.3g}]. The interval spans both. The likely "
        "cause is a jump, or a failure mode that was found late. More simulations will settle it."
    ]


def history_warnings(history: History, now: Checkpoint, tolerance: float) -> list[str]:
    warnings, estimate = [], now.interval.estimate
    missed = [
        each for each in history if not each.interval.lower <= estimate <= each.interval.upper
    ]
    if missed:
        last = missed[-1].interval
        warnings.append(
            f"The estimate has left an earlier interval, [{last.lower:.3g}, {last.upper:.3g}] "
            f"after {missed[-1].runs} simulations: the surrogate was too sure of itself then, and "
            "may be again. `pfgp audit` gives a second opinion."
        )
    needed = runs_needed(history, now, tolerance)
    if needed and has_stalled(history):
        warnings.append(
            f"The interval has stalled: it has narrowed little since simulation {history[0].runs}. "
            f"The tolerance needs about {needed:,} more simulations, if not more. Kinks, jumps, "
            'crashes and noise slow it. For noise, set surrogate.noise = "learn".'
        )
    return warnings


def misprediction_warnings(surrogates: tuple[Surrogate, ...]) -> list[str]:
    for surrogate in surrogates:
        made = len(surrogate.recent_errors)
        missed = sum(abs(error) > tuning.MISPREDICTED_BY for error in surrogate.recent_errors)
        is_frequent = (
            made >= tuning.FEWEST_PREDICTIONS and missed / made >= tuning.MISPREDICTED_SHARE
        )
        # A nearly exact one can be off by many of its tiny standard deviations, and no harm done.
        if is_frequent and not surrogate.leave_one_out().is_nearly_exact:
            return [
                f"The surrogate mispredicts its new points: {missed} of the last {made} were off "
                f"by more than {tuning.MISPREDICTED_BY:g} of its standard deviations. The model "
                "may have kinks, jumps or noise, and the interval may be too narrow. `pfgp audit` "
                "gives a second opinion."
            ]
    return []
