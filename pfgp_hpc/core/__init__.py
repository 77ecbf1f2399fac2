"""What a learner is given and what it gives back. Importing this loads no torch.

Points are in standard normal space: d independent N(0, 1) coordinates. Each of a problem's c
conditions has a limit-state function g, which is its output measured from the threshold.

Failure is g >= 0, as in Sorokin and Rao; much of the literature has the opposite sign. A run that
gives no output has *crashed*, and is never said to have failed.

Level 0 is the full model, which every answer is about. Its cheaper levels are numbered from 1.
"""

from pfgp_hpc.core.arrays import Array, Json, Mask, Rows, parsed
from pfgp_hpc.core.options import (
    MAX_INPUTS,
    MAX_STOCHASTIC_RUNS,
    MAX_SURROGATE_RUNS,
    Curve,
    IntervalMethod,
    Join,
    Life,
    Observation,
    Options,
    System,
    Verification,
    log_likelihood,
)
from pfgp_hpc.core.runs import (
    AT_THRESHOLD,
    Batch,
    Elements,
    Evidence,
    Learner,
    Purpose,
    Residuals,
    Step,
)
from pfgp_hpc.core.spaces import (
    AMONG_THE_RUNS,
    DesignSpace,
    DiscreteInput,
    Frame,
    RandomField,
    Space,
)

__all__ = [
    "AMONG_THE_RUNS",
    "AT_THRESHOLD",
    "MAX_INPUTS",
    "MAX_STOCHASTIC_RUNS",
    "MAX_SURROGATE_RUNS",
    "Array",
    "Batch",
    "Curve",
    "DesignSpace",
    "DiscreteInput",
    "Elements",
    "Evidence",
    "Frame",
    "IntervalMethod",
    "Join",
    "Json",
    "Learner",
    "Life",
    "Mask",
    "Observation",
    "Options",
    "Purpose",
    "RandomField",
    "Residuals",
    "Rows",
    "Space",
    "Step",
    "System",
    "Verification",
    "log_likelihood",
    "parsed",
]
