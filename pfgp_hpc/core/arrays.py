"""The types that all arrays and stored states are written in."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
Json = dict[str, Any]


def parsed(state_type: Any, stored: Any) -> Any:
    """A state from its JSON. One that has no type, or was never stored, is None."""
    if state_type is None or stored is None:
        return None
    return _reader(state_type).validate_python(stored)


@cache
def _reader(state_type: Any) -> TypeAdapter[Any]:
    return TypeAdapter(state_type)
