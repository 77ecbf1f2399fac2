"""Outputs such as 9999, which a script writes in place of an answer."""

import re

import numpy as np

from pfgp_hpc.core import Array, Mask

# Nines, and the largest numbers of the usual types.
_USUAL = re.compile(
    r"9\.9{2,}0*e\+.*|9\.90*e\+01|3\.276[78]0*e\+04|6\.55350*e\+04|.*e\+[3-9]\d|.*e\+\d{3}"
)
# Any other value is a code only if it comes so often, so many ranges away from so many others.
_REPEATS, _RANGES, _OTHERS = 3, 10, 5


def find_codes(outputs: Array, inputs: Array) -> Mask:
    """(n,): where one output (n,) of the runs at `inputs` (n, D) seems to be a code."""
    values = np.unique(outputs[np.isfinite(outputs)])
    # Only the outermost values can be far from all others.
    ends = {*values[:3], *values[-3:]}
    codes = [value for value in ends if _USUAL.fullmatch(f"{abs(value):.8e}")]
    others = values[~np.isin(values, codes)]
    if len(others) < 2:
        return np.zeros(len(outputs), dtype=bool)
    with np.errstate(over="ignore"):
        codes = [code for code in codes if _is_apart(code, others, 1) or code < 0 <= others[0]]
        if len(others) > _OTHERS:
            for value, rest in ((others[0], others[1:]), (others[-1], others[:-1])):
                points = np.unique(inputs[outputs == value], axis=0)
                if len(points) >= _REPEATS and _is_apart(value, rest, _RANGES):
                    codes.append(value)
    return np.isin(outputs, codes)


def _is_apart(value: float, others: Array, ranges: float) -> bool:
    """Whether it is so many times their range away from the sorted `others`."""
    gap = max(others[0] - value, value - others[-1])
    return bool(gap > ranges * (others[-1] - others[0]))
