"""Plain Monte Carlo and randomised quasi-Monte Carlo: count failures, with no surrogate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from pfgp_hpc import tuning
from pfgp_hpc.core import (
    Array,
    Assessment,
    Evidence,
    Interval,
    Json,
    Mask,
    Options,
    Rows,
    Space,
    Step,
)
from pfgp_hpc.learning import diagnostics, stopping
from pfgp_hpc.numerics.sequences import Sobol, generator
from pfgp_hpc.reliability import binomial, crashes
from pfgp_hpc.reliability.system import failures

_STREAM_BLOCK = 1024


@dataclass(frozen=True)
class NoState:
    """The runs are all that a count needs."""


class MonteCarloLearner:
    """Draws points that do not depend on any result, and counts only the runs at those points.

    Its own runs are recognised by their coordinates, so imported runs and those of another
    method, which would bias the count, are passed over.
    """

    def __init__(self, space: Space, options: Options) -> None:
        self._options = options
        self._dimension = space.dimension
        self._stream = np.empty((0, space.dimension))

    def first_batch(self) -> int:
        return self._options.initial or tuning.LEAST_HITS_PER_REPLICATE * tuning.QMC_REPLICATES

    def read_state(self, stored: Json) -> NoState:
        return NoState()

    def step(
        self, evidence: Evidence, state: NoState, count: int, *, hurry: bool = False
    ) -> Step[NoState]:
        rows = self.own_rows(evidence)
        # Only an unbroken run of finished points counts: slow runs may be the failing ones.
        waiting = np.flatnonzero(evidence.pending[rows])
        finished = rows[: waiting[0]] if len(waiting) else rows
        assessment, met = self._assess(evidence, finished) if len(finished) else (None, False)
        wanted = 0 if met else min(count, self._next_size(len(rows)) - len(rows))
        points = self._points(len(rows) + wanted)[len(rows) :]
        return Step.of_design(points, state, assessment)

    def _next_size(self, size: int) -> int:
        if size < self.first_batch():
            return self.first_batch()
        if self._options.method == "qmc":  # A Sobol' sequence is balanced at powers of two.
            return 2 ** size.bit_length()
        return max(math.ceil(size * tuning.MONTE_CARLO_GROWTH), size + self._options.batch)

    def _points(self, count: int) -> Array:
        """The first `count` points (count, d) of the stream; replicates take turns."""
        if count > len(self._stream):
            size, seed = max(_STREAM_BLOCK, 2 ** count.bit_length()), self._options.seed
            if self._options.method == "qmc":
                sobol = Sobol(
                    self._dimension, generator(seed, "qmc"), replicates=tuning.QMC_REPLICATES
                )
                uniforms = sobol.uniforms(0, size // tuning.QMC_REPLICATES).swapaxes(0, 1)
                self._stream = ndtri(uniforms.reshape(size, self._dimension))
            else:
                rng = generator(seed, "monte-carlo")
                self._stream = rng.standard_normal((size, self._dimension))
        return self._stream[:count]

    def own_rows(self, evidence: Evidence) -> Rows:
        """The rows of `evidence` that hold the start of the stream, in its order."""
        stream = self._points(len(evidence.points))
        found: list[int] = []
        row = 0
        while row < len(stream):
            ahead = evidence.points[row : row + _STREAM_BLOCK]
            expected = stream[len(found) : len(found) + len(ahead)]
            same = np.abs(ahead - expected).max(axis=1) < tuning.SAME_SAMPLE_POINT
            matched = len(same) if same.all() else int(same.argmin())
            found.extend(range(row, row + matched))
            row += max(matched, 1)
        return np.array(found, dtype=int)

    def _assess(self, evidence: Evidence, rows: Rows) -> tuple[Assessment, bool]:
        options, g = self._options, evidence.limit_states[rows]
        intervals = [
            self._interval(failures(g, options.join, crash_fails))
            for crash_fails in crashes.policies(bool(evidence.crashed.any()), options)
        ]
        interval, stop = crashes.span(intervals), stopping.reason(intervals, options)
        warnings = crashes.warnings(intervals)
        if interval.estimate == 0:
            warnings.append(diagnostics.no_failure_warning(interval))
        tolerance = options.tolerance(interval.estimate)
        shortfall = (interval.half_width / tolerance) ** 2 - 1 if tolerance and not stop else 0.0
        conditions = g.T if g.shape[1] > 1 else ()
        assessment = Assessment(
            interval=interval,
            stop=None if evidence.pending.any() else stop,
            conditions=tuple(self._interval(each >= 0) for each in conditions),
            runs_needed=math.ceil(len(rows) * shortfall) if shortfall > 0 else None,
            warnings=tuple(warnings),
        )
        return assessment, stop is not None

    def _interval(self, failed: Mask) -> Interval:
        """Student's interval over the replicates where it is sound, else Clopper and Pearson's."""
        tail = (1 - self._options.confidence) / 2
        hits, trials = int(failed.sum()), len(failed)
        estimate = hits / trials
        if (
            self._options.method == "qmc"
            and min(hits, trials - hits) >= tuning.LEAST_HITS_PER_REPLICATE * tuning.QMC_REPLICATES
        ):
            means = [
                failed[first :: tuning.QMC_REPLICATES].mean()
                for first in range(tuning.QMC_REPLICATES)
            ]
            error = float(np.std(means, ddof=1)) / math.sqrt(tuning.QMC_REPLICATES)
            # Counts are whole numbers, so the replicates can agree by chance.
            half = float(stdtrit(tuning.QMC_REPLICATES - 1, 1 - tail)) * error + 2 / trials
            return Interval.around(estimate, half)
        return Interval(
            estimate,
            binomial.lower_bound(hits, trials, tail),
            binomial.upper_bound(hits, trials, tail),
        )
