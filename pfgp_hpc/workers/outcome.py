"""What comes back from the workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto

from pfgp_hpc.errors import PfgpError
from pfgp_hpc.outputs import OutputNames
from pfgp_hpc.result_shape import Shapes

# One run's inputs. A discrete input's value may be an int, or text.
Values = list[float | str]
# The weight of each of some outputs, in a sum whose gradient is wanted in place of the outputs.
Weights = dict[int, float]
# It begins the reason of a cheaper level's run for which no server was to be had.
SERVER_LOST = "its server was lost"
# How much of the end of a crashed run's log is kept.
LOG_BYTES = 4000


class Seeded(list[float | str]):
    """`Values`, with the entry of the config that holds the run's seed."""

    def __init__(self, values: Values, entry: dict[str, int]) -> None:
        super().__init__(values)
        self.entry = entry


def seed_entry(values: Values) -> dict[str, int]:
    return values.entry if isinstance(values, Seeded) else {}


@dataclass(frozen=True)
class ModelInfo:
    """The model that the servers offer."""

    name: str
    output_size: int | None
    """Length of the flattened outputs; None for a Python function, whose first result tells."""
    output_names: OutputNames = field(default_factory=OutputNames)


@dataclass(frozen=True)
class Outcome:
    """The end of one point: its outputs, or why there are none.

    `worker` (from 0), `started` and `finished` (Unix seconds, on the worker's clock) belong to the
    last attempt. `reason` and `log` are empty when `output` is not None.
    """

    index: int
    output: list[float] | None
    reason: str
    log: str
    worker: int
    started: float
    finished: float
    attempts: int
    level: int = 0
    seed: int = 0  # that the model was given, if any
    shapes: Shapes = field(default_factory=dict)
    withheld: list[float] | None = None
    """The output, if it does not count because its shapes show that the solver gave up."""


class Interrupted(PfgpError):
    """The job is ending, so a point was given up through no fault of the model. It is pending."""

    exit_code = 75


class ServerUnavailable(PfgpError):
    """A worker has no server that it can trust, and cannot get one."""


class Fault(Enum):
    """What a run without a result says about its point."""

    FINAL = auto()
    """The model gave its verdict, such as NaN. Another run would give the same."""
    RETRY = auto()
    """The server may be to blame. If it keeps happening, the point is."""
    CUT_OFF = auto()
    """The server was stopped from outside, or may have been. Once is not the point's fault."""
    JOB = auto()
    """The job has a mistake, on which every point would crash."""


class RunCrashed(Exception):
    """One run gave no result."""

    def __init__(self, reason: str, fault: Fault = Fault.RETRY) -> None:
        super().__init__(reason)
        self.fault = fault


@contextmanager
def raised_as_crash() -> Iterator[None]:
    """Around a call of the user's code in this process."""
    try:
        yield
    except RunCrashed:
        raise
    except (Exception, SystemExit) as error:
        raise RunCrashed(f"{type(error).__name__}: {error}") from error


@dataclass(frozen=True)
class Attempt:
    """One run of one point: `output`, or else `fault`, `reason` and `log`."""

    started: float
    finished: float
    output: list[float] | None = None
    fault: Fault | None = None
    reason: str = ""
    log: str = ""
    waited: float = 0.0
    """Seconds before it started, for a server that other workers kept busy."""
    shapes: Shapes = field(default_factory=dict)
