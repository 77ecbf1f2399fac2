"""The probability of failure against the threshold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfgp_hpc.analysis.sample import SurrogateSample
from pfgp_hpc.assessment import Interval
from pfgp_hpc.core import Array, Evidence, Options
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability import crashes
from pfgp_hpc.reliability.integration import Integral
from pfgp_hpc.reliability.intervals import Bounds, if_one_sided
from pfgp_hpc.reliability.system import failures


def threshold_curve(
    sample: SurrogateSample,
    condition: int,
    shifts: Sequence[float],
    evidence: Evidence,
    options: Options,
) -> list[Interval]:
    """The interval if one condition failed at a limit state of each of `shifts`, instead of 0.

    It is made as the campaign's is. So it is wide where the surrogate is unsure, and gives only a
    bound where the finished runs of `evidence` are all on one side.
    """
    surrogate, finished = sample.posterior.conditions[condition], ~evidence.pending
    g, sought = evidence.limit_states[finished], int(evidence.placed[finished].sum())

    def interval(integral: Integral, prediction: Array, shift: float) -> Interval:
        (means, stds), event = prediction, integral.event
        moved = np.arange(len(means)) == condition
        scores = (means - moved[:, None] * surrogate.transform(np.array([shift]))) / stds
        rng = generator(options.seed, "thresholds")
        bounds = Bounds.of(replace(integral, scores=scores), options, rng)
        failed = failures(g - shift * moved[: g.shape[1]], event.join, event.crash_fails)
        return if_one_sided(bounds.interval(options.interval), failed, sought, options)

    pairs = list(zip(sample.integrals, sample.predictions, strict=True))
    return parallel_map(lambda s: crashes.span([interval(*pair, s) for pair in pairs]), shifts)
