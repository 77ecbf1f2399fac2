"""Numbers and durations as people write them."""

import math
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from pfgp_hpc.privacy import without_passwords

if TYPE_CHECKING:
    from pfgp_hpc.assessment import Interval

_FAR_BELOW = 0.001


def probability(value: float, half_width: float | None = None) -> str:
    """Three digits, or as many as it takes to show two digits of `half_width`."""
    digits = 3
    if value > 0 and half_width:
        digits = min(
            max(math.floor(math.log10(value)) - math.floor(math.log10(half_width)) + 2, 3), 12
        )
    if value in (0, 1):
        return f"{value:g}"
    return f"{value:#.{digits}g}" if value >= 1e-3 else f"{value:.{digits - 1}e}"


def ends(interval: "Interval") -> str:
    return " to ".join(
        probability(end, interval.half_width) for end in (interval.lower, interval.upper)
    )


def is_bound(interval: "Interval") -> bool:
    """Whether its estimate is so far below its upper end as to be a mere extrapolation."""
    return not interval.lower and interval.estimate <= _FAR_BELOW * interval.upper


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    for name, size, limit in (("min", 60, 100), ("h", 3600, 48)):
        if seconds < size * limit:
            return f"{seconds / size:.1f} {name}"
    return f"{seconds / 86400:.1f} days"


def moment(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"


def named(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def printable(text: str) -> str:
    """Text from a user or a model, with nothing left in it that a terminal would obey.

    Passwords in URLs are hidden too, as all that is shown passes through here.
    """
    text = without_passwords(text)
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)
