"""Which replies to believe."""

import math
from array import array
from collections.abc import Callable, Sequence
from hashlib import sha256

from pfgp_hpc.errors import InputError
from pfgp_hpc.text import counted
from pfgp_hpc.workers.client import Signature
from pfgp_hpc.workers.outcome import Fault, RunCrashed, ServerUnavailable, Values
from pfgp_hpc.workers.spec import ModelSpec

Request = tuple[int, Values]  # a level, and the inputs


def check_sizes(spec: ModelSpec, inputs: int, outputs: int) -> None:
    """Refuse guards that were written for a model of other sizes."""
    if spec.valid_range is not None and len(spec.valid_range) not in (1, outputs):
        raise InputError(
            f"model.valid_range has {len(spec.valid_range)} ranges, but the model has {outputs} "
            "outputs. Give one range for all, or one for each."
        )
    if spec.known and (len(spec.known.input), len(spec.known.output)) != (inputs, outputs):
        raise InputError(
            f"model.known has {len(spec.known.input)} inputs and {len(spec.known.output)} "
            f"outputs, but the model has {inputs} and {outputs}."
        )


def check_level(full: Signature, cheaper: Signature) -> None:
    """Refuse a level whose inputs or outputs are not the full model's."""
    for what in ("input", "output"):
        sizes = [sum(getattr(each, f"{what}_sizes")) for each in (cheaper, full)]
        if sizes[0] != sizes[1]:
            raise InputError(
                f"it has {counted(sizes[0], what)}, and the full model has {sizes[1]:,}. Make it "
                "take and return the same quantities, even if it ignores some."
            )
    if cheaper.output_names and full.output_names and cheaper.output_names != full.output_names:
        raise InputError(
            f"its outputs are {cheaper.output_names}, and the full model's are "
            f"{full.output_names}. Make them the same."
        )


def check_output(spec: ModelSpec, output: Sequence[float]) -> None:
    """Raise RunCrashed unless every value is in its valid range, or with none is finite."""
    ranges = spec.valid_range or [[-math.inf, math.inf]]
    for index, value in enumerate(output):
        if math.isnan(value):
            raise RunCrashed(f"{spec.output_names.title(index)} is NaN", Fault.FINAL)
        if math.isinf(value) and not spec.valid_range:
            raise RunCrashed(
                f"{spec.output_names.title(index)} is infinite. If that is an answer, as an "
                "endless fatigue life is, admit it with model.valid_range = [-inf, inf]",
                Fault.FINAL,
            )
        lowest, highest = ranges[index % len(ranges)]
        if not lowest <= value <= highest:
            raise RunCrashed(
                f"{spec.output_names.title(index)} is {value!r}, outside valid_range "
                f"[{lowest:g}, {highest:g}]",
                Fault.FINAL,
            )


def try_known_run(spec: ModelSpec, evaluate: Callable[[Values], list[float]]) -> list[float] | None:
    """Raise ServerUnavailable unless the known input gives the known output, which is returned."""
    known = spec.known
    if known is None:
        return None
    try:
        output = evaluate(known.input)
    except RunCrashed as crash:
        raise ServerUnavailable(f"The model crashed on model.known.input: {crash}.") from None
    check_sizes(spec, len(known.input), len(output))
    for index, (value, expected) in enumerate(zip(output, known.output, strict=True)):
        if not math.isclose(value, expected, rel_tol=known.rel_tol, abs_tol=known.abs_tol):
            raise ServerUnavailable(
                f"On model.known.input, output {index} is {value!r} in place of {expected!r}. "
                "Check model.config, and that this is the right version of the model."
            )
    return output


def check_sharing(spec: ModelSpec, workers: int) -> None:
    """Refuse to look for stale replies where a copy could arrive before its original."""
    if spec.reject_stale and spec.url and workers > len(spec.url):
        raise InputError(
            f"model.reject_stale needs a server for each worker, but there are {workers} workers "
            f"and model.url lists {len(spec.url)}: a shared server's replies can overtake each "
            "other. Use fewer workers, or list a load balancer once for each server behind it."
        )


class StaleCheck:
    """Spots a server that hides a crashed solve by answering with whatever it had before.

    Behind a load balancer that may be any earlier reply, to any worker.
    """

    def __init__(self) -> None:
        self._wholes: dict[bytes, Request] = {}  # the first to get each, by the outputs' digest
        self._halves: tuple[dict[bytes, Request], ...] = ({}, {})
        self._constant: set[bytes] = set()

    def screen(self, values: Values, output: list[float], level: int = 0) -> str:
        """Why the reply is stale, or nothing if it is not. It is remembered either way."""
        if not any(output):
            return "stale reply: every output is zero"
        request, digest = (level, values), _digest(output)
        is_repeat = digest in self._wholes
        if (first := self._wholes.setdefault(digest, request)) != request:
            other = "input" if first[1] != values else "level"
            return f"stale reply: it repeats the outputs of another {other}"
        if self._has_stale_half(request, output, is_repeat):
            return "stale reply: half of it is zeros, or repeats the outputs of another input"
        return ""

    def _has_stale_half(self, request: Request, output: list[float], is_repeat: bool) -> bool:
        """As after a solve that died midway. One value alone may well repeat by chance."""
        size, found = len(output) // 2, False
        if size < 2:
            return False
        for seen, half in zip(self._halves, (output[:size], output[-size:]), strict=True):
            digest = _digest(half)
            is_copy = seen.setdefault(digest, request) != request or not any(half)
            # Outputs that have never varied, and came again on a second try, are constants.
            if is_repeat:
                self._constant.add(digest)
            found |= is_copy and not (len(seen) == 1 and digest in self._constant)
        return found


def _digest(output: list[float]) -> bytes:
    return sha256(array("d", output)).digest()
