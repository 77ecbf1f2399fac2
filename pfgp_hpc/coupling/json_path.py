"""Read numbers from JSON by a path such as `steps[*].stress`.

JMESPath and JSONPath leave out an element that lacks the key, which would cut a vector in silence.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from pfgp_hpc.coupling.numerals import Found, refusal
from pfgp_hpc.text import quote, suggest
from pfgp_hpc.workers.outcome import RunCrashed

# A key, an index, or None for every element.
Steps = list[str | int | None]

_STEP = re.compile(r"\.?(?:\[(-?[0-9]{1,9})\]|\[\*\]|\[['\"](.*?)['\"]\]|([^.\[\]]+))")


def parse_path(path: str) -> Steps:
    """Raises ValueError."""
    rest = path.removeprefix("$")
    matches = list(_STEP.finditer(rest))
    if "".join(match[0] for match in matches) != rest.rstrip("."):
        raise ValueError(f"{quote(path)} is not a path such as results.nodes[*].stress")
    return [int(match[1]) if match[1] else match[2] or match[3] for match in matches]


def read_path(steps: Steps, text: str) -> Found:
    """All the numbers at the path's end, in their order."""
    try:
        pairs = list(_follow(json.loads(text, parse_int=float), steps, "$"))
    except (ValueError, RecursionError) as error:
        raise RunCrashed(f"the result is not JSON: {error}") from None
    if not pairs:
        raise RunCrashed("the list at the JSON path is empty")
    return Found([value for value, _ in pairs], [place for _, place in pairs])


def _follow(value: Any, steps: Steps, place: str) -> Iterator[tuple[float, str]]:
    if not steps and isinstance(value, float | bool):
        yield float(value), place
        return
    step, rest = steps[0] if steps else None, steps[1:]
    if isinstance(value, list) and step is None:
        for index, item in enumerate(value):
            yield from _follow(item, rest, f"{place}[{index}]")
    elif isinstance(value, list) and isinstance(step, int) and -len(value) <= step < len(value):
        yield from _follow(value[step], rest, f"{place}[{step}]")
    elif isinstance(value, dict) and step in value:
        yield from _follow(value[step], rest, f"{place}.{step}")
    elif not steps:
        raise refusal(f"{place} in the JSON is {quote(json.dumps(value))}, which is no number")
    else:
        hint = suggest(step, value) if isinstance(value, dict) and isinstance(step, str) else ""
        wanted = "list" if step is None else quote(step)
        raise RunCrashed(f"the JSON has no {wanted} at {place}.{hint}".removesuffix("."))
