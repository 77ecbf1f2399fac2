"""Which replies to believe."""

import math
from collections.abc import Callable, Sequence

from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.outcome import Fault, RunFailed, ServerUnavailable
from pfgp_hpc.workers.spec import ModelSpec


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


def check_output(spec: ModelSpec, output: Sequence[float]) -> None:
    """Raise RunFailed unless every value is finite and in its valid range."""
    ranges = spec.valid_range or [[-math.inf, math.inf]]
    for index, value in enumerate(output):
        if not math.isfinite(value):
            kind = "NaN" if math.isnan(value) else "infinite"
            raise RunFailed(f"output {index} is {kind}", Fault.FINAL)
        lowest, highest = ranges[index % len(ranges)]
        if not lowest <= value <= highest:
            raise RunFailed(
                f"output {index} is {value!r}, outside valid_range [{lowest:g}, {highest:g}]",
                Fault.FINAL,
            )


def try_known_run(
    spec: ModelSpec, evaluate: Callable[[list[float]], list[float]]
) -> list[float] | None:
    """Raise ServerUnavailable unless the known input gives the known output, which is returned."""
    known = spec.known
    if known is None:
        return None
    try:
        output = evaluate(known.input)
    except RunFailed as failure:
        raise ServerUnavailable(f"The model failed on model.known.input: {failure}.") from None
    check_sizes(spec, len(known.input), len(output))
    for index, (value, expected) in enumerate(zip(output, known.output, strict=True)):
        if not math.isclose(value, expected, rel_tol=known.rel_tol, abs_tol=known.abs_tol):
            raise ServerUnavailable(
                f"On model.known.input, output {index} is {value!r} in place of {expected!r}. "
                "Check model.config, and that this is the right version of the model."
            )
    return output


class StaleCheck:
    """Spots a server that hides a failed solve by answering with whatever it had before.

    Workers may share a server, so a reply is compared with the latest of every worker.
    """

    def __init__(self) -> None:
        self._latest: dict[int, tuple[list[float], list[float]]] = {}

    def remember(self, worker: int, values: list[float], output: list[float]) -> None:
        self._latest[worker] = (values, output)

    def objection(self, values: list[float], output: list[float]) -> str:
        """Why the reply is stale; empty if it is not."""
        if not any(output):
            return "stale reply: every output is zero"
        if any(output == old and values != other for other, old in self._latest.values()):
            return "stale reply: it repeats the outputs of another input"
        return ""
