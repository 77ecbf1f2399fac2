"""From an estimate to its status: the figures, and the cautions that its runs call for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from pfgp_hpc import cautions, tuning
from pfgp_hpc.assessment import Assessment, Interval, Stop
from pfgp_hpc.cautions import Caution, FailedCheck
from pfgp_hpc.core import AT_THRESHOLD, Evidence, Space
from pfgp_hpc.learning.checks import FEWEST_TIES
from pfgp_hpc.learning.convergence import Checkpoint, History, has_stalled, runs_needed
from pfgp_hpc.learning.estimate import Check, estimate
from pfgp_hpc.learning.goals.protocol import Status, no_failure_seen
from pfgp_hpc.learning.prediction import Integrator, Prediction
from pfgp_hpc.learning.rules.protocol import Need
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.updating import IMPLAUSIBLE, Update
from pfgp_hpc.surrogates.protocol import Surrogate

# From so many on, gradients that miss the rise between runs by this share get a warning.
FEWEST_TESTED_GRADIENTS, GRADIENT_MISMATCH = 24, 0.2


def status_of(need: Need, stop: Stop | None) -> Status:
    prediction, found = need.prediction, need.estimate
    posterior, search = prediction.posterior, found.check.search
    assessment = Assessment(
        interval=found.interval,
        is_sampled=found.by_policy[0].is_sampled,
        detectable=search.detectable if search else None,
        detectable_anywhere=search.anywhere if search else None,
        traits=tuple(_traits(posterior.conditions)),
        stop=stop,
        figures=prediction.bounds[0].figures(),
        runs_needed=need.required_runs if found.stop else found.runs_needed or None,
        levels=posterior.levels,
    )
    return Status(assessment, bool(found.stop), tuple(_cautions(need)))


def conditions_of(need: Need, integrator: Integrator) -> Iterator[tuple[Prediction, Interval]]:
    """Each condition's own probability, if there are several."""
    whole, found = need.prediction, need.estimate
    most = crashes.span([each.interval for each in found.by_policy]).upper
    search = found.check.search
    unseen = search.detectable if search and not len(search.points) else None
    for prediction in integrator.conditions(whole):
        surrogate = prediction.posterior.conditions[0]
        check = Check(
            is_rough=found.check.is_rough,
            open_traces=found.check.open_traces if surrogate.traces else None,
            # A plateau says nothing of how near to failing it is.
            unseen=None if surrogate.is_censored else unseen,
        )
        own = estimate(prediction, [check]).interval
        if whole.options.join == "any":  # No part of a union is more probable than the whole.
            own = replace(own, upper=min(own.upper, max(most, own.estimate)))
        yield prediction, own


def _traits(surrogates: tuple[Surrogate, ...]) -> Iterator[str]:
    """A sentence for each condition whose output is not simply smooth."""
    for number, each in enumerate(surrogates, start=1):
        if each.traits:
            subject = f"the output of condition {number}" if len(surrogates) > 1 else "it"
            yield f"The runs suggest that {subject} {', and '.join(each.traits)}."


def _cautions(need: Need) -> Iterator[Caution]:
    prediction, found, worst = need.prediction, need.estimate, need.estimate.worst
    posterior, space = prediction.posterior, prediction.estimand.space
    if not posterior.has_failure:
        yield no_failure_seen(found.interval, prediction.estimand.criterion, is_counted=False)
    for required in need.required.values():
        yield from required.cautions
    yield from crashes.cautions([each.interval for each in found.by_policy])
    integral = prediction.bounds[0].integral
    failing = np.flatnonzero(integral.predicted)[: tuning.FEWEST_NODES]
    yield from space.tail_warnings(integral.points[failing], integral.weights[failing])
    yield from _of_update(integral.update) if integral.update else ()
    for surrogate in posterior.conditions:
        yield from (each for each in surrogate.warnings if not isinstance(each, FailedCheck))
    yield from ties(prediction.runs, posterior.conditions)
    yield from gradient_mismatch(prediction.runs, posterior.space)
    yield from found.failed_checks
    # A stalled interval is worth a warning only if neither search nor sampling is under way.
    if posterior.has_failure and not (found.stop or worst.tally.runs):
        yield from stalled(worst.history, worst.credible, found.tolerance)


def _of_update(update: Update) -> Iterator[Caution]:
    if update.plausibility < IMPLAUSIBLE:
        yield cautions.ImplausibleObservations(update.plausibility)
    elif not update.is_resolved:
        yield cautions.UnresolvedUpdate()


def ties(runs: Evidence, surrogates: tuple[Surrogate, ...]) -> Iterator[Caution]:
    for g, surrogate in zip(runs.limit_states[runs.answered].T, surrogates, strict=True):
        count = int((g == AT_THRESHOLD).sum())
        if count >= FEWEST_TIES and surrogate.is_censored and not (g >= 0).any():
            yield cautions.Ties(count)


def gradient_mismatch(runs: Evidence, space: Space) -> Iterator[Caution]:
    """Test the gradients by the trapezoidal rule, between the runs that are nearest together."""
    for condition, gradients in runs.gradients.items() if not space.discrete else ():
        rows = np.flatnonzero(runs.answered & np.isfinite(gradients).all(axis=1))
        if len(rows := rows[-tuning.MOST_FITTED_RUNS :]) < FEWEST_TESTED_GRADIENTS:
            continue
        x, g = space.marginal_scores(runs.points[rows]), runs.limit_states[rows, condition]
        distances, slopes = cdist(x, x) + np.diag(np.full(len(x), np.inf)), gradients[rows]
        own = np.argsort(distances.min(axis=1), kind="stable")[: len(x) // 2]
        other = distances[own].argmin(axis=1)
        rises = g[other] - g[own]
        stated = ((slopes[own] + slopes[other]) * (x[other] - x[own])).sum(axis=1) / 2
        # Beside each term, as runs along the boundary have all but the same value.
        terms = np.linalg.norm(slopes[own] * (x[other] - x[own]), axis=1) + np.abs(rises)
        if np.median(np.abs(stated - rises) / terms.clip(1e-300)) > GRADIENT_MISMATCH:
            yield cautions.GradientMismatch()
            return


def stalled(history: History, now: Checkpoint, tolerance: float) -> Iterator[Caution]:
    if (needed := runs_needed(history, now, tolerance)) and has_stalled(history):
        yield cautions.Stalled(since=history[0].runs, runs_needed=needed)
