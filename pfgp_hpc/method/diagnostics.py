"""What the course of a campaign says about how far to trust it, in plain words."""

import math
from typing import NamedTuple

import numpy as np

from pfgp_hpc.method.protocol import Interval
from pfgp_hpc.method.surrogate import Memory, Surrogate

_TRAIL_SPACING = 1.04
_FEWEST_ERRORS = 16
_NEARLY_EXACT = 0.01  # leave-one-out errors, as a share of the margins' spread
# Plain Monte Carlo narrows as runs^-0.5. A surrogate that does little better has stalled.
_STALLED_RATE = 0.7
_STALLED_AFTER = 100


class Mark(NamedTuple):
    """The interval at one moment of a campaign."""

    runs: int
    estimate: float
    lower: float
    upper: float

    @property
    def reach(self) -> float:
        return Interval(*self[1:]).reach


def extend_trail(trail: list[Mark], now: Mark) -> list[Mark]:
    """The marks of the later half of the campaign, thinned so that their number is bounded."""
    trail = [mark for mark in trail if now.runs <= 2 * mark.runs]
    return [*trail, now] if not trail or now.runs >= _TRAIL_SPACING * trail[-1].runs else trail


def runs_needed(trail: list[Mark], now: Mark, tolerance: float) -> int | None:
    """About how many more runs the tolerance needs, if the reach goes on as a power of them."""
    rate = _rate(trail)
    if rate is None or not 0 < tolerance < now.reach:
        return None
    growth = min(math.log(now.reach / tolerance) / max(rate, 0.5), 20.0)
    return math.ceil(float(f"{now.runs * math.expm1(growth):.2g}"))


def has_stalled(trail: list[Mark]) -> bool:
    rate, runs = _rate(trail), trail[-1].runs
    is_long_enough = runs >= max(_STALLED_AFTER, 1.5 * trail[0].runs)
    return is_long_enough and rate is not None and rate < _STALLED_RATE


def course_warnings(trail: list[Mark], now: Mark, tolerance: float) -> list[str]:
    warnings = []
    missed = [mark for mark in trail if mark.upper < now.estimate or now.estimate < mark.lower]
    if missed:
        last = missed[-1]
        warnings.append(
            f"The estimate has left an earlier interval, [{last.lower:.3g}, {last.upper:.3g}] "
            f"after {last.runs} simulations: the surrogate was too sure of itself then, and may "
            "be again. `pfgp audit` gives a second opinion."
        )
    needed = runs_needed(trail, now, tolerance)
    if needed and has_stalled(trail):
        warnings.append(
            f"The interval has stalled: it has narrowed little since simulation {trail[0].runs}. "
            f"The tolerance needs about {needed:,} more simulations, if not more. Kinks, jumps, "
            'runs without an answer and noise slow it. For noise, set surrogate.noise = "learn".'
        )
    return warnings


def misprediction_warnings(
    surrogates: tuple[Surrogate, ...], memories: tuple[Memory, ...]
) -> list[str]:
    for surrogate, memory in zip(surrogates, memories, strict=True):
        missed, made = sum(abs(error) > 3 for error in memory.errors), len(memory.errors)
        if made >= _FEWEST_ERRORS and 5 * missed >= made and not _is_nearly_exact(surrogate):
            return [
                f"The surrogate mispredicts its new points: {missed} of the last {made} were off "
                "by more than three of its standard deviations. The model may have kinks, jumps "
                "or noise, and the interval may be too narrow. `pfgp audit` gives a second opinion."
            ]
    return []


def _is_nearly_exact(surrogate: Surrogate) -> bool:
    """Such a surrogate can be off by many of its tiny deviations, and no harm done."""
    posterior = surrogate.posterior
    errors = posterior.leave_one_out()[0] - posterior.prior.mean - posterior.centred
    return bool(errors.std() < _NEARLY_EXACT * posterior.centred.std())


def _rate(trail: list[Mark]) -> float | None:
    """The power of the number of runs with which the reach has been falling."""
    if len(trail) < 3:
        return None
    runs, reaches = zip(*((mark.runs, max(mark.reach, 1e-300)) for mark in trail), strict=True)
    return -float(np.polyfit(np.log(runs), np.log(reaches), 1)[0])
