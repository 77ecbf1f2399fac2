"""Refuse measurements that hold a code for a gap, and a family that its data contradict."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.special import pdtr, pdtrc
from scipy.stats import iqr

from pfgp_hpc.core import Array
from pfgp_hpc.errors import InputError
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.rounding import Repeats
from pfgp_hpc.spreadsheets.measurements import Measurement
from pfgp_hpc.text import counted

# What loggers and archives write for a gap: nines, the ends of integer types, and the like.
_CODE = re.compile(
    r"-?(9+(\.9+)?|9{3,}\.25|[67]999|([78])\3{2,}(\.\3+)?|32\.?7\.?6\.?[78]|65\.?5\.?3\.?5"
    r"|2147483647|[\d.]+e\+([2-9]\d|\d{3}))|-12[78]"
)
# How far a code lies from all other values, in units of their range, if it is there once or often.
_CODE_ONCE, _CODE_OFTEN = 2.0, 0.5
# Any other value must be this far from so many others. If it is there only once, they must not
# have a heavy tail: their range is at most so many times that of their middle half.
_OTHER_ONCE, _OTHER_OFTEN, _OTHERS, _HEAVY = 50.0, 3.0, 20, 10

# A tail is refused if it is off by this factor, and chance gives that this seldom.
_TIMES_OFF, _BY_CHANCE = 3, 1e-5
_FEWEST_BEYOND, _TAIL_SHARE = 5, 0.2


def check_codes(found: Sequence[Measurement], place: str) -> None:
    """`place` is the word for what their numbers count, such as "line"."""
    repeats = Repeats.of(np.array([each.value for each in found]))
    values, counts = repeats.values, repeats.counts
    are_codes = np.array([bool(_CODE.fullmatch(f"{value:.12g}")) for value in values])
    for k in np.union1d(np.flatnonzero(are_codes), [0, len(values) - 1]):
        others = values[~are_codes & (values != values[k])]
        if len(others) < 2 or values[k] == 0:
            continue
        distance = max(values[k] - others[-1], others[0] - values[k]) / np.ptp(others)
        is_spike = repeats.is_atom[k] and not repeats.is_atom.all()
        if are_codes[k] and abs(values[k]) > 10:
            is_inside = 0 < k < len(values) - 1
            is_code = distance > (_CODE_OFTEN if counts[k] > 1 else _CODE_ONCE) or (
                is_spike and is_inside
            )
        elif values[k] in (-1, -9, -9.9, -9.99) and others[0] >= 0:
            is_code = is_spike or (are_codes[k] and distance > _CODE_OFTEN / 2)
        elif len(others) < _OTHERS:
            is_code = False
        elif is_spike:
            is_code = distance > _OTHER_OFTEN
        else:
            is_code = distance > _OTHER_ONCE and np.ptp(others) < _HEAVY * iqr(others)
        if is_code:
            first = next(each for each in found if each.value == values[k])
            often = f", and {counted(int(counts[k]) - 1, 'more time')}" if counts[k] > 1 else ""
            raise InputError(
                f"{first.text} stands in {place} {first.line:,}{often}, and seems to be a code for "
                f"a gap: the other data run from {others[0]:.6g} to {others[-1]:.6g}. If so, add "
                f"{values[k]:.12g} to the input's list of codes, as missing = [{values[k]:.12g}]. "
                "If all the data are measurements, give missing = []."
            )


def check_tails(name: str, marginal: Marginal, data: Array) -> None:
    """Of a family's predictive distribution, before any truncation, against its data (n,)."""
    repeats = Repeats.of(data)
    for side, word in ((1, "above"), (-1, "below")):
        values, steps = repeats.values[::-side], repeats.steps[::-side]
        seen = np.cumsum(repeats.counts[::-side])
        # Each has the benefit of the doubt that rounding leaves.
        most, least = (
            len(data) * marginal.beyond(values + way * side * steps / 2, side) for way in (-1, 1)
        )
        before = seen - repeats.counts[::-side]
        too_light = (seen >= np.maximum(_TIMES_OFF * most, _FEWEST_BEYOND)) & (
            pdtrc(seen - 1, most) < _BY_CHANCE
        )
        too_heavy = (least >= _TIMES_OFF * before) & (pdtr(before, least) < _BY_CHANCE)
        # A short tail that is too long is harmless, as that of a Weibull for waves is near 0.
        too_heavy &= name == "normal" or side == (-1 if name == "gumbel_min" else 1)
        for k in np.flatnonzero((too_light | too_heavy) & (before < _TAIL_SHARE * len(data)))[-1:]:
            count, expected = (seen[k], most[k]) if too_light[k] else (before[k], least[k])
            edge = f"at or {word}" if too_light[k] else word
            raise InputError(
                f"the {name} distribution does not fit the tail of its data: {count:,} of the "
                f"{len(data):,} are {edge} {values[k]:.6g}, where it has {expected:.2g}. Use "
                'distribution = "measured", which follows the data, or another family.'
            )
