"""Outputs such as 9999, which a script writes in place of an answer."""

import re

import numpy as np

from pfgp_hpc.core import Array, Mask

# 99, 999, 9999.9 and so on, and the ends of 16 bits, in exponent form.
_USUAL = re.compile(r"9\.9+0*e\+(?!00)\d+|(?:3\.276[78]|6\.5535)0*e\+04")
# Such as 1e30, or the largest float. It is a code only if it dwarfs the others by _DWARFS.
_HUGE, _DWARFS = 1e20, 1e10
# Any other value is a code only if it comes so often, so many ranges away from so many others.
_REPEATS, _RANGES, _OTHERS = 3, 10, 5


def find_codes(outputs: Array, inputs: Array) -> Mask:
    """(n,): where one output (n,) of the runs at `inputs` (n, D) seems to be a code."""
    values = np.unique(outputs[np.isfinite(outputs)])
    # Only the outermost values can be far from all others.
    ends = {*values[:3], *values[-3:]}
    codes = [value for value in ends if _USUAL.fullmatch(f"{abs(value):.13e}")]
    huge = [value for value in ends if abs(value) >= _HUGE]
    others = values[~np.isin(values, codes + huge)]
    if len(others) < 2:
        return np.zeros(len(outputs), dtype=bool)
    with np.errstate(over="ignore"):
        codes = [code for code in codes if _is_apart(code, others, 1) or code < 0 <= others[0]]
        codes += [value for value in huge if abs(value) > _DWARFS * abs(others).max()]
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
