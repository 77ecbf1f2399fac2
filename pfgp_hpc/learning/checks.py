"""The checks of a credible interval. While one of them fails, the campaign may not stop."""

from collections.abc import Iterator

from pfgp_hpc import cautions, tuning
from pfgp_hpc.assessment import Interval
from pfgp_hpc.cautions import FailedCheck
from pfgp_hpc.core import AT_THRESHOLD, Evidence
from pfgp_hpc.learning.convergence import Checkpoint
from pfgp_hpc.surrogates.protocol import Surrogate

# A surrogate mispredicts if this share of its recent runs were off by so many standard deviations,
# which chance alone all but never gives.
MISPREDICTED_SHARE, MISPREDICTED_BY = 0.2, 3.0
# One run at the threshold may be imported, and aimed there.
FEWEST_TIES = 2


def of_surrogates(runs: Evidence, surrogates: tuple[Surrogate, ...]) -> Iterator[FailedCheck]:
    for g, surrogate in zip(runs.limit_states[runs.answered].T, surrogates, strict=True):
        if (count := int((g == AT_THRESHOLD).sum())) >= FEWEST_TIES and not surrogate.is_censored:
            yield cautions.TiesAsValues(count)
        yield from (each for each in surrogate.warnings if isinstance(each, FailedCheck))
    yield from mispredictions(surrogates)


def mispredictions(surrogates: tuple[Surrogate, ...]) -> Iterator[FailedCheck]:
    for surrogate in surrogates:
        made = len(surrogate.recent_errors)
        missed = sum(abs(error) > MISPREDICTED_BY for error in surrogate.recent_errors)
        is_frequent = made >= tuning.FEWEST_PREDICTIONS and missed / made >= MISPREDICTED_SHARE
        # A nearly exact one can be off by many of its tiny standard deviations, and no harm done.
        if is_frequent and not surrogate.leave_one_out().is_nearly_exact:
            yield cautions.Mispredictions(missed=missed, made=made, deviations=MISPREDICTED_BY)
            return


def left_earlier_interval(earlier: Checkpoint | None, now: Interval) -> Iterator[FailedCheck]:
    """Whether the latest runs have moved the estimate to where the step before had ruled it out."""
    if earlier and not earlier.interval.lower <= now.estimate <= earlier.interval.upper:
        yield cautions.LeftEarlierInterval(ends(earlier.interval), earlier.runs)


def ends(interval: Interval) -> tuple[float, float]:
    return interval.lower, interval.upper
