"""How fast the interval has been narrowing, and what follows from that."""

import math
from dataclasses import dataclass

import numpy as np

from pfgp_hpc.assessment import Interval

# The history keeps an interval for each 4% of growth, so that the state stays small.
HISTORY_SPACING = 1.04
# Plain Monte Carlo narrows as runs^-0.5, and a surrogate that does little better has stalled. That
# is judged from so many runs on, and over a history in which they grew by this factor.
STALLED_RATE, STALLED_AFTER_RUNS, STALLED_OVER_GROWTH = 0.7, 100, 1.5


@dataclass(frozen=True)
class Checkpoint:
    """The interval at one moment of a campaign."""

    runs: int
    interval: Interval


History = tuple[Checkpoint, ...]


def extended(history: History, now: Checkpoint) -> History:
    """The later half of the campaign, thinned so that its length is bounded."""
    history = tuple(each for each in history if now.runs <= 2 * each.runs)
    is_due = not history or now.runs >= HISTORY_SPACING * history[-1].runs
    return (*history, now) if is_due else history


def runs_needed(history: History, now: Checkpoint, tolerance: float) -> int | None:
    """About how many more runs the tolerance needs, if the half-width stays a power of them."""
    rate, half_width = _rate(history), now.interval.half_width
    if rate is None or not 0 < tolerance < half_width:
        return None
    # No slower than plain Monte Carlo, and short of overflow.
    growth = min(math.log(half_width / tolerance) / max(rate, 0.5), 20.0)
    return rounded_up(now.runs * math.expm1(growth))


def rounded_up(runs: float) -> int:
    """A forecast, to the two digits that it can bear."""
    return math.ceil(float(f"{runs:.2g}"))


def has_stalled(history: History) -> bool:
    least = max(STALLED_AFTER_RUNS, STALLED_OVER_GROWTH * history[0].runs)
    rate = _rate(history)
    return history[-1].runs >= least and rate is not None and rate < STALLED_RATE


def _rate(history: History) -> float | None:
    """The power of the number of runs with which the half-width has been falling."""
    if len(history) < 3:
        return None
    half_widths = [max(each.interval.half_width, 1e-300) for each in history]
    return -float(np.polyfit(np.log([each.runs for each in history]), np.log(half_widths), 1)[0])
