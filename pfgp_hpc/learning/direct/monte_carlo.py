"""Plain Monte Carlo and randomised quasi-Monte Carlo: count failures, with no surrogate."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtrit

from pfgp_hpc import tuning
from pfgp_hpc.assessment import Assessment, Interval
from pfgp_hpc.cautions import KeptByRejection
from pfgp_hpc.core import Array, Evidence, Mask, Options, Rows, Space, log_likelihood
from pfgp_hpc.learning.goals.protocol import Criterion, Status, no_failure_seen
from pfgp_hpc.learning.migration import ScipyNet
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.reliability import binomial, crashes, excess
from pfgp_hpc.reliability.system import failures

# Enough scramblings that Student's quantile is within a tenth of the normal one.
QMC_REPLICATES = 16
# With fewer failures, or safe runs, for each replicate, their means are too far from normal.
LEAST_HITS_PER_REPLICATE = 4
# Plain Monte Carlo grows by this factor a batch, and so overshoots its need by at most that.
MONTE_CARLO_GROWTH = 1.25
# The campaign stops at the first interval that is narrow enough, which favours those that are so
# by chance. So each is made with only this share of alpha. The manual has the coverage.
BINOMIAL_ALPHA_SHARE, STUDENT_ALPHA_SHARE = 0.7, 0.5


_STREAM_BLOCK = 1024


class MonteCarlo:
    """Draws points that do not depend on any result, and counts only the runs at those points.

    Its own runs are recognised by their coordinates, so imported runs and those of another
    method, which would bias the count, are passed over.
    """

    def __init__(self, space: Space, criterion: Criterion) -> None:
        self._space, self._criterion = space, criterion
        self._options = options = criterion.options
        self._stream = np.empty((0, space.dimension))
        kinds = (DigitalNet, ScipyNet) if options.method == "qmc" else ()
        # The first is the one in use.
        self._nets: list[DigitalNet | ScipyNet] = [
            kind(space.dimension, generator(options.seed, "qmc"), replicates=QMC_REPLICATES)
            for kind in kinds
        ]

    def first_batch(self) -> int:
        return self._options.initial or LEAST_HITS_PER_REPLICATE * QMC_REPLICATES

    def assess(self, evidence: Evidence) -> Status | None:
        rows = self._rows_by_position(evidence)
        # Only an unbroken run of finished points counts: slow runs may be the failing ones.
        waiting = np.flatnonzero((rows < 0) | evidence.pending[rows])
        finished = rows[: waiting[0]] if len(waiting) else rows
        return self._status(evidence, finished) if len(finished) else None

    def next_points(self, evidence: Evidence, count: int) -> Array:
        rows = self._rows_by_position(evidence)
        gaps = np.flatnonzero(rows < 0)
        wanted = (gaps if len(gaps) else np.arange(len(rows), self._next_size(len(rows))))[:count]
        return self._points(int(wanted.max(initial=-1)) + 1)[wanted]

    def _next_size(self, size: int) -> int:
        if size < self.first_batch():
            return self.first_batch()
        if self._options.method == "qmc":  # A Sobol' sequence is balanced at powers of two.
            return 2 ** size.bit_length()
        return max(math.ceil(size * MONTE_CARLO_GROWTH), size + self._options.batch)

    def own_rows(self, evidence: Evidence) -> Rows:
        """The rows of `evidence` that hold the start of the stream, in its order."""
        rows = self._rows_by_position(evidence)
        return rows[: np.append(rows, -1).argmin()]

    def _rows_by_position(self, evidence: Evidence) -> Rows:
        """For each point of the stream up to the last that was run, its row; -1 for a gap."""
        if self._nets and len(evidence.points):
            self._follow_the_net_of(evidence.points)
        rows = self._in_order(evidence.points)
        # Imported runs of the same stream may be in any order, and some may be lost.
        others = np.delete(np.arange(len(evidence.points)), rows)
        # Where points come up again and again, that search would have no end.
        is_searched = len(others) and len(self._space.with_atoms) < self._space.dimension
        tree = KDTree(evidence.points[others]) if is_searched else None
        while tree:
            block = self._points(len(rows) + _STREAM_BLOCK)[len(rows) :]
            distances, nearest = tree.query(block, p=np.inf, distance_upper_bound=tuning.SAME_POINT)
            if not len(hits := np.flatnonzero(np.isfinite(distances))):
                break
            rows = np.append(rows, np.append(others, -1)[nearest[: hits[-1] + 1]])
        return rows

    def _in_order(self, points: Array) -> Rows:
        """The rows of `points` (n, d) that hold the start of the stream, one after another."""
        stream = self._points(len(points))
        found: list[int] = []
        row = 0
        while row < len(stream):
            ahead = points[row : row + _STREAM_BLOCK]
            expected = stream[len(found) : len(found) + len(ahead)]
            same = _are_near(ahead, expected)
            odd = [same.argmin()]
            if not same.all() and self._are_same(ahead[odd], expected[odd]).all():
                same = self._are_same(ahead, expected)
            matched = len(same) if same.all() else int(same.argmin())
            found.extend(range(row, row + matched))
            if not matched:  # on to the next row that is the stream's next point
                matched = max(int(np.append(self._are_same(ahead, expected[:1]), True).argmax()), 1)
            row += matched
        return np.array(found, dtype=int)

    def _are_same(self, points: Array, others: Array) -> Mask:
        """(n,) for points (n, d). Slower than `_are_near`, but also right beside an input's bound.

        There many normal scores round to one value, and a run's own cannot be told from it.
        """
        scores = self._space.correlate(points), self._space.correlate(others)
        values, other_values = map(self._space.quantiles, scores)
        are_equal = np.isclose(values, other_values, rtol=1e-14, atol=np.finfo(float).tiny)
        are_near = np.abs(scores[0] - scores[1]) < tuning.SAME_SAMPLE_POINT
        return np.asarray((are_equal | are_near).all(axis=1))

    def _follow_the_net_of(self, points: Array) -> None:
        """A campaign of format 1 began another sequence, and must go on with it."""
        if self._space.discrete:  # which that format did not have
            return
        firsts = [ndtri(net.uniforms(0, QMC_REPLICATES)[:1]) for net in self._nets]
        begun = np.any([_are_near(points, first) for first in firsts], axis=0)
        points = points[: np.append(begun, True).argmax() + 1]
        used, other = (np.append(self._are_same(points, each), True).argmax() for each in firsts)
        if other < used:
            self._nets, self._stream = self._nets[::-1], self._stream[:0]

    def _points(self, count: int) -> Array:
        """The first `count` points (count, d) of the stream; replicates take turns."""
        if count > len(self._stream):
            size = max(_STREAM_BLOCK, 2 ** count.bit_length())
            if self._options.method == "qmc":
                stream = ndtri(self._nets[0].uniforms(0, size))
            else:
                rng = generator(self._options.seed, "monte-carlo")
                stream = rng.standard_normal((size, self._space.dimension))
            self._stream = self._space.snap(stream)
        return self._stream[:count]

    def accepted(self, evidence: Evidence, rows: Rows) -> Rows:
        """Of the finished `rows` at the start of the stream, a sample given any observations.

        Each is kept with the chance that is its likelihood, as in rejection sampling. One that
        crashed may have had any, and is kept.
        """
        if not evidence.residuals:
            return rows
        heights = log_likelihood(self._options.observations, evidence.residuals.values[rows])
        draws = generator(self._options.seed, "acceptance").exponential(size=len(rows))
        return rows[evidence.crashed[rows] | (heights > -draws)]

    def _status(self, evidence: Evidence, drawn: Rows) -> Status:
        options, rows = self._options, self.accepted(evidence, drawn)
        kept = (KeptByRejection(len(rows), len(drawn)),) if len(rows) < len(drawn) / 2 else ()
        if not len(rows):
            return Status(Assessment(interval=Interval(0.0, 0.0, 1.0)), False, kept)
        g = evidence.limit_states[rows]
        intervals = [
            self._interval(failures(g, options.join, crash_fails))
            for crash_fails in crashes.policies(bool(evidence.crashed.any()), options)
        ]
        interval, stop = crashes.span(intervals), self._criterion.stop(intervals)
        cautions = crashes.cautions(intervals)
        failing = evidence.points[rows[failures(g, options.join, False)]]
        cautions += self._space.tail_warnings(failing, np.ones(len(failing)))
        if interval.estimate == 0:
            cautions.append(no_failure_seen(interval, self._criterion, is_counted=True))
        tolerance = options.tolerance(interval.estimate)
        shortfall = (interval.half_width / tolerance) ** 2 - 1 if tolerance and not stop else 0.0
        conditions = g.T if g.shape[1] > 1 else ()
        assessment = Assessment(
            interval=interval,
            stop=None if evidence.pending.any() else stop,
            conditions=tuple(self._interval(each >= 0) for each in conditions),
            excesses=tuple(excess.of_draws(each, options) for each in g.T),
            runs_needed=math.ceil(len(drawn) * shortfall) if shortfall > 0 else None,
        )
        return Status(assessment, stop is not None, (*cautions, *kept))

    def _interval(self, failed: Mask) -> Interval:
        """Student's interval over the replicates where it is sound, else Clopper and Pearson's."""
        hits, trials, replicates = int(failed.sum()), len(failed), QMC_REPLICATES
        is_normal = min(hits, trials - hits) >= LEAST_HITS_PER_REPLICATE * replicates
        if self._options.method != "qmc" or self._options.observations or not is_normal:
            return binomial_interval(failed, self._options)
        means = [failed[first::replicates].mean() for first in range(replicates)]
        error = float(np.std(means, ddof=1)) / math.sqrt(replicates)
        tail = STUDENT_ALPHA_SHARE * (1 - self._options.confidence) / 2
        # Counts are whole numbers, so the replicates can agree by chance.
        half_width = float(stdtrit(replicates - 1, 1 - tail)) * error + 2 / trials
        return Interval.around(hits / trials, half_width)


def binomial_interval(failed: Mask, options: Options) -> Interval:
    """Clopper and Pearson's, from independent runs (n,), allowing for the stopping rule."""
    hits, trials = int(failed.sum()), len(failed)
    tail = BINOMIAL_ALPHA_SHARE * (1 - options.confidence) / 2
    lower, upper = (
        binomial.lower_bound(hits, trials, tail),
        binomial.upper_bound(hits, trials, tail),
    )
    return Interval(hits / trials, lower, upper)


def _are_near(points: Array, others: Array) -> Mask:
    return np.abs(points - others).max(axis=1) < tuning.SAME_SAMPLE_POINT
