"""Run some stored points again, and say whether the model still gives their answers."""

from collections.abc import Sequence
from concurrent.futures import Future, wait
from itertools import cycle, islice

import numpy as np
from scipy import special, stats

from pfgp_hpc.campaign import gradients
from pfgp_hpc.campaign.interrupts import Interrupts
from pfgp_hpc.core import Array, Mask, Rows
from pfgp_hpc.job import Job
from pfgp_hpc.numerics.sequences import seed_of_run
from pfgp_hpc.store import Record
from pfgp_hpc.text import abridged
from pfgp_hpc.workers.pool import Interrupted, Outcome, Pool

# Of the distance within which a quarter of the other runs' outputs lie. In a normal tail at 1e-4,
# a shift this small changes the probability by about 2% at most.
_NEGLIGIBLE, _ROUNDING = 0.002, 1e-12
# Noise is measured on so many points, each run twice. An unchanged model is refused this seldom.
_NOISY_POINTS, _FALSE_ALARMS = 8, 1e-3
# A stochastic model with no seeds repeats so many: for a mere look, and after an edit.
_SCATTERED_POINTS = {False: 12, True: 32}
# In standard deviations of a known noise. A run that is further off has the noise measured anew.
_USUAL = 4.0
_GRADIENT_TOLERANCE = 0.05
_TICK_SECONDS = 0.1
# The scale of an output is judged by no more runs than this.
_MOST_COMPARED = 1000


def telling_rows(job: Job, inputs: Array, outputs: Array, count: int) -> Rows:
    """Up to `count` of the runs with these inputs (n, D) and outputs (n, m), the best first.

    That is the nearest to the threshold. The others are each as far as can be from those before:
    in turn a failing one, any two, and one near the threshold.
    """
    g, points = job.failure.limit_states(outputs, inputs), job.joint_space().to_normal(inputs)
    ranks = np.abs(g).argsort(axis=0).argsort(axis=0).min(axis=1)
    failing, near, anywhere = (g >= 0).any(axis=1), ranks <= len(g) / 10, np.ones(len(g), bool)
    rows, distances = [int(ranks.argmin())], np.full(len(g), np.inf)
    for group in islice(cycle([failing, anywhere, anywhere, near]), min(count, len(g)) - 1):
        distances = np.fmin(distances, np.linalg.norm(points - points[rows[-1]], axis=1))
        distances[rows] = -1
        left = group & (distances > 0)
        rows.append(int(np.where(left if left.any() else anywhere, distances, -1).argmax()))
    return np.array(rows)


class Reproduction:
    """Repeats runs of one level. None of them is stored."""

    def __init__(
        self,
        record: Record,
        level: int,
        pool: Pool,
        interrupts: Interrupts,
        noise: Sequence[float] = (),
    ) -> None:
        """`noise` has each output's standard deviation, if that has been measured before."""
        self._job, self._level, self._pool, self._interrupts = record.job, level, pool, interrupts
        self._is_stochastic = record.is_stochastic
        self.noise = list(noise)
        self.count = 0  # of the runs so far
        self._reason = ""  # of the latest crash

    def difference(
        self, inputs: Array, outputs: Array, count: int, seeds: Rows | None = None
    ) -> str | None:
        """Repeat `count` of the runs (n, D) and (n, m), and more if there is noise. Words on the
        greatest difference, if any is more than noise. Their `seeds` (n,) are 0 if unknown."""
        if self._job.model.seed and seeds is not None and seeds.any():
            inputs, outputs, seeds = inputs[seeds > 0], outputs[seeds > 0], seeds[seeds > 0]
        elif self._is_stochastic:
            return self._shift(inputs, outputs, _SCATTERED_POINTS[count > 1])
        else:
            seeds = np.zeros(len(inputs), dtype=np.intp)
        every = inputs, outputs
        rows = telling_rows(self._job, inputs, outputs, max(count, _NOISY_POINTS))
        compared = outputs[:: 1 + len(outputs) // _MOST_COMPARED]
        allowed = np.array([_negligible(outputs[row], compared) for row in rows])
        inputs, old, seeds = inputs[rows], outputs[rows], seeds[rows]

        new = self._run(inputs[:count], seeds[:count], old.shape[1])
        noise = self._known_noise(old.shape[1])
        excess = _excess(old[:count], new, allowed[:count], np.sqrt(2) * noise, _USUAL)
        if excess.max() <= 1:
            return None
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        if self._job.options(workers=1).noise == "slight" and not noise[column]:
            again = self._run(inputs[[row]], seeds[[row]], old.shape[1])[0, column]
            scatter = _FALSE_ALARMS / 10 * np.nan_to_num(abs(again - old[row, column]), posinf=0)
            if np.isclose(again, new[row, column], 0, scatter, equal_nan=True):  # so it is no noise
                return self._describe(inputs[row], int(column), old[row, column], again)

        if self._is_stochastic:  # Its seed does not fix all of its randomness.
            return self._shift(*every, _SCATTERED_POINTS[True])
        twice = self._run(np.vstack([inputs, inputs]), np.tile(seeds, 2), old.shape[1])
        first, second = np.split(twice, 2)
        with np.errstate(invalid="ignore"):
            changes = np.where(first == second, 0, first - second)
        are_paired = ~np.isnan(changes).all(axis=1)
        pairs = max(int(are_paired.sum()), 1)
        noise = np.sqrt((np.nan_to_num(changes, posinf=0, neginf=0) ** 2).sum(axis=0) / (2 * pairs))
        new = np.fmin(first, second) / 2 + np.fmax(first, second) / 2
        tests = (len(rows) + 1) * max(int(np.count_nonzero(noise)), 1)
        limit = -special.stdtrit(pairs, _FALSE_ALARMS / 2 / tests)
        excess = _excess(old, new, allowed, np.sqrt(1.5) * noise, limit)
        if excess.max() <= 1:
            self.noise = noise.tolist()
            return None
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        words = self._describe(inputs[row], int(column), old[row, column], new[row, column])
        return words + (f" Its noise is about {noise[column]:.2g}." if noise[column] else "")

    def gradient_difference(self, record: Record) -> str | None:
        """Likewise of the latest stored gradient that the job can use."""
        rows = gradients.usable(record)
        if not len(rows):
            return None
        row, space = int(rows[-1]), self._job.space()
        point = record.evaluations.input[row]
        asked = self._pool.submit(row, space.given(point), gradients.request(record, row))
        new = gradients.result(record, self._wait([asked])[0])
        was, now = space.by_scores(
            np.array([point] * 2), np.array([record.gradients[row].slopes, new.slopes])
        )
        if np.linalg.norm(now - was) <= _GRADIENT_TOLERANCE * np.linalg.norm(was):
            return None
        found = f"it gives no gradient: {new.reason}" if new.reason else "its gradient is another"
        return f"At {describe_point(self._job, point)}, {found}."

    def _shift(self, inputs: Array, outputs: Array, count: int) -> str | None:
        """By Wilcoxon's signed-rank test, which holds whatever the scatter's shape and size.

        Runs that were picked for their outputs would not come out so again, and so none is.
        """
        rows = np.unique(np.linspace(0, len(inputs) - 1, count).astype(int))
        inputs, old, failure = inputs[rows], outputs[rows], self._job.failure
        seeds = [seed_of_run(self._job.sampling.seed, "edit", each) for each in rows.tolist()]
        new = self._run(inputs, np.array(seeds), old.shape[1])
        if np.isnan(new).all():
            return self._describe(inputs[0], 0, old[0, 0], np.nan)
        changes = failure.limit_states(new, inputs) / 2 - failure.limit_states(old, inputs) / 2
        for condition, own in zip(failure.conditions, changes.T, strict=True):
            own = own[np.abs(own) > 0]
            if len(own) and stats.wilcoxon(own).pvalue < _FALSE_ALARMS / changes.shape[1]:
                nearer = int((own > 0).sum())
                way, most = (
                    ("towards", nearer) if 2 * nearer > len(own) else ("from", len(own) - nearer)
                )
                return (
                    f"In {most} of {len(rows)} repeated runs, {condition.subject} has moved {way} "
                    "failure, which its scatter does not explain."
                )
        return None

    def _known_noise(self, size: int) -> Array:
        if len(self.noise) >= size:
            return np.array(self.noise[:size])
        noise, stated = np.zeros(size), self._job.options(workers=1).noise
        if not isinstance(stated, str):
            for condition, level in zip(self._job.failure.conditions, stated, strict=True):
                noise[list(condition.quantity.columns(size))] = level / abs(condition.scale)
        return noise

    def _run(self, inputs: Array, seeds: Rows, size: int) -> Array:
        """The first `size` outputs (k, size) at `inputs` (k, D), with NaN for a crash."""
        given = zip(map(self._job.space().given, inputs), seeds.tolist(), strict=True)
        outcomes = self._wait(
            [self._pool.submit(0, each, level=self._level, seed=seed) for each, seed in given]
        )
        self.count += len(outcomes)
        outputs = np.full((len(outcomes), size), np.nan)
        for row, outcome in zip(outputs, outcomes, strict=True):
            answer = (outcome.output or [])[:size]
            row[: len(answer)] = answer
            if len(answer) < size:
                self._reason = outcome.reason or f"it has only {len(answer)} outputs"
        return outputs

    def _wait(self, futures: list[Future[Outcome]]) -> list[Outcome]:
        while wait(futures, _TICK_SECONDS).not_done:
            if self._interrupts.reason:
                self._pool.drain()
                raise Interrupted("The campaign is stopping.")
        return [future.result() for future in futures]

    def _describe(self, point: Array, column: int, old: float, new: float) -> str:
        digits = next((k for k in range(6, 17) if f"{old:.{k}g}" != f"{new:.{k}g}"), 17)
        now = f"there is none now: {self._reason}" if np.isnan(new) else f"is now {new:.{digits}g}"
        output = self._job.output_names.title(column)
        return f"At {describe_point(self._job, point)}, {output} was {old:.{digits}g} and {now}."


def describe_point(job: Job, point: Array) -> str:
    pairs = zip(job.inputs, point.tolist(), strict=True)
    return abridged([f"{item.name} = {item.shown(value)}" for item, value in pairs], 50)


def _negligible(output: Array, others: Array) -> Array:
    """(m,): a change of one run's `output` (m,) that means nothing beside the `others` (n, m)."""
    with np.errstate(over="ignore", invalid="ignore"):
        distances = np.abs(others - output)
    are_apart: Mask = (distances > 0) & np.isfinite(distances)
    ordered = np.sort(np.where(are_apart, distances, np.inf), axis=0)
    quartile = ordered[are_apart.sum(axis=0) // 4, np.arange(len(output))]
    return _NEGLIGIBLE * np.nan_to_num(quartile, posinf=0) + _ROUNDING * np.abs(output)


def _excess(old: Array, new: Array, allowed: Array, noise: Array, limit: float) -> Array:
    """(k, m): above 1 where `new` differs by more than is `allowed`, and `limit` times the `noise`
    (m,) of a difference. The mean difference counts too, as its noise is smaller."""
    with np.errstate(all="ignore"):
        change = np.where(np.isnan(old) | (new == old), 0, new - old)  # A table may lack outputs.
        room = np.nan_to_num(allowed, posinf=0) + np.finfo(float).tiny
        each = np.abs(change) / (room + limit * noise)
        mean = np.abs(change.mean(axis=0)) / (room.mean(axis=0) + limit * noise / len(old) ** 0.5)
    # So that the greatest is at a run that shows it.
    worst = np.nan_to_num(each, nan=np.inf)
    is_worst = np.arange(len(old))[:, None] == worst.argmax(axis=0)
    return np.where(is_worst, np.fmax(worst, mean), worst)
