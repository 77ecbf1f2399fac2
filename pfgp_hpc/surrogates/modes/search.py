"""Search for the partition of the runs into modes that cross-validates best."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Options, Rows
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.likelihood import Likelihood, TrainingSet
from pfgp_hpc.surrogates.gp.posterior import Posterior
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.transform import OutputTransform
from pfgp_hpc.surrogates.modes import splits
from pfgp_hpc.surrogates.modes.partition import Mode, Trial
from pfgp_hpc.surrogates.ties import Observations

# The noise variance of a mode whose hyperparameters are a guess.
GUESSED_NUGGET = 1e-4
# A mode has fewer runs than the whole, too few to choose a kernel by. Its creases are gone.
MODE_KERNEL = "matern52"
# A partition is refitted at most so often. It is given up if twice its last gain would not do;
# before the first, that is taken as this much a run.
SETTLING_TURNS, HOPED_GAIN_PER_RUN = 4, 0.5
# Many planes would cut a few curved modes into pieces. So these numbers of them are tried too.
FEW_PLANES = 2, 4

# Across the threshold, in units of the spread. Runs on either side that are nearer show no jump.
LEAST_JUMP = 0.05

# Each run's mode (m,), and for each mode the one to start its fit from.
Proposal = tuple[Rows, Sequence[Mode]]


class Search:
    """Over the m runs that are measurements. Fits are remembered, as most modes stay the same."""

    def __init__(
        self, coordinates: Coordinates, points: Array, seen: Observations, options: Options
    ) -> None:
        self._coordinates, self._options, self._spread = coordinates, options, seen.spread
        self._points, self._g = points[seen.measured], seen.values[seen.measured]
        self._rounding = seen.rounding[seen.measured]
        self._rng = generator(options.seed, "modes", len(points))
        self._fewest = tuning.fewest_mode_runs(coordinates.dimension)
        self._fitted: dict[bytes, Mode] = {}
        self._judged: dict[tuple[Hyperparameters, bytes], Array] = {}

    def assign(self, labels: Rows, modes: Sequence[Mode], rounds: int = 1) -> Trial:
        """Move each run to the mode that most probably gave it, and drop modes that lose all."""
        trial = self.judge(labels, modes)
        for _ in range(rounds):
            best = trial.log_chances.argmax(axis=0)
            if np.array_equal(best, trial.labels):
                break
            kept, best = np.unique(best, return_inverse=True)
            trial = self.judge(best, [trial.modes[index] for index in kept])
        return trial

    def judge(self, labels: Rows, modes: Sequence[Mode]) -> Trial:
        table = [
            self._left_out(mode.hyperparameters, labels == index)
            for index, mode in enumerate(modes)
        ]
        errors, log_densities = np.stack(table, axis=1)
        return Trial(modes=tuple(modes), labels=labels, errors=errors, log_densities=log_densities)

    def settle(self, labels: Rows, starts: Sequence[Mode], to_beat: float = -np.inf) -> Trial:
        """Fit the modes and move the runs by turns, for as long as that helps."""
        trial = self._fit(labels, starts)
        gain = HOPED_GAIN_PER_RUN * len(labels)
        for _ in range(SETTLING_TURNS):
            if gain < max(tuning.MODE_HANDICAP, (to_beat - trial.score) / 2):
                break
            moved = self.assign(trial.labels, trial.modes, tuning.ASSIGNMENT_ROUNDS)
            if np.array_equal(moved.labels, trial.labels):
                break
            moved = self._fit(moved.labels, moved.modes)
            gain = moved.score - trial.score
            trial = moved if gain > 0 else trial
        return trial

    def improve(self, best: Trial, *, thorough: bool) -> Trial:
        """Try other partitions, and keep any that is better."""
        moves = [self._dissolved, self._peeled]
        if thorough:
            moves += [self._merged, self._by_side, self._by_planes, self._worst_by_planes]
        for move in moves:
            for labels, starts in move(best):
                trial = self.settle(labels, starts, best.score)
                best = max(best, trial, key=lambda each: each.score)
        return best

    def has_outliers(self, trial: Trial) -> bool:
        return any(self._peeled(trial))

    def _dissolved(self, trial: Trial) -> Iterator[Proposal]:
        """Without the mode that adds least."""
        if len(trial.modes) > 1:
            chances = trial.log_chances
            second, first = np.sort(chances, axis=0)[-2:]
            least = np.bincount(chances.argmax(axis=0), first - second, len(chances)).argmin()
            others = [mode for index, mode in enumerate(trial.modes) if index != least]
            yield np.delete(chances, least, axis=0).argmax(axis=0), others

    def _merged(self, trial: Trial) -> Iterator[Proposal]:
        if len(trial.modes) > 2:
            yield np.zeros_like(trial.labels), [self._new(trial)]

    def _peeled(self, trial: Trial) -> Iterator[Proposal]:
        """With a new mode for the runs that stand out above their own."""
        peeled = np.zeros(len(trial.labels), dtype=bool)
        for index, mode in enumerate(trial.modes):
            if mode.fit:
                rows = np.flatnonzero(trial.labels == index)
                posterior = self._posterior(mode.hyperparameters, rows)
                peeled[rows] = posterior.outliers(tuning.LEAST_OUTLIER, only_above=True)
        if peeled.any() and len(trial.modes) < tuning.MOST_MODES:
            yield np.where(peeled, len(trial.modes), trial.labels), [*trial.modes, self._new(trial)]

    def _by_planes(self, trial: Trial) -> Iterator[Proposal]:
        """Afresh."""
        rows = np.arange(len(trial.labels))
        for most in (tuning.MOST_MODES, *(FEW_PLANES if len(trial.modes) == 1 else ())):
            labels = self._planes(trial, self._new(trial), rows, most)
            if 1 < labels.max() + 1 <= len(labels) / self._fewest:
                yield labels, [self._new(trial)] * (labels.max() + 1)

    def _worst_by_planes(self, trial: Trial) -> Iterator[Proposal]:
        """With the mode that predicts its runs worst cut in two."""
        own = trial.log_chances.max(axis=0)
        losses = np.bincount(trial.labels, own.max() - own)
        worst = int((losses * (np.bincount(trial.labels) >= 2 * self._fewest)).argmax())
        rows, labels = np.flatnonzero(trial.labels == worst), trial.labels.copy()
        if len(rows) >= 2 * self._fewest and len(trial.modes) < tuning.MOST_MODES:
            # For a single mode, the greatest of planes has just been tried. So try the least.
            sign = 1 if len(trial.modes) > 1 else -1
            if (is_cut := self._planes(trial, trial.modes[worst], rows, 2, sign) > 0).any():
                labels[rows[is_cut]] = len(trial.modes)
                yield labels, [*trial.modes, self._new(trial)]

    def _by_side(self, trial: Trial) -> Iterator[Proposal]:
        """The failures apart from the safe runs, as where the output jumps across the threshold."""
        fails = self._g >= 0
        if fails.all() or not fails.any():
            return
        if self._g[fails].min() - self._g[~fails].max() > LEAST_JUMP * self._spread:
            yield fails.astype(np.intp), [self._new(trial)] * 2

    def _planes(self, trial: Trial, like: Mode, rows: Rows, most: int, sign: int = 1) -> Rows:
        """(k,): the plane of each of the `rows`. They are all 0 if that is not worth a fit."""
        chosen = like.hyperparameters
        x, y = self._coordinates(self._points[rows], chosen.blend), chosen.transform(self._g[rows])
        labels, error = splits.planes(x, sign * y, most, self._rng)
        if len(trial.modes) == 1:
            # Modes must cut a single process's errors by far. Neither the planes on their own runs,
            # nor that process on each piece, cut them at all.
            whole = self._error(trial.modes[0].hyperparameters, [rows])
            parts = [rows[labels == each] for each in np.unique(labels)]
            if min(error, self._error(trial.modes[0].hyperparameters, parts)) >= whole:
                return np.zeros_like(labels)
        return labels

    def _error(self, chosen: Hyperparameters, parts: list[Rows]) -> float:
        """The mean leave-one-out error of a process for each of some `parts` of the runs."""
        errors = [
            self._posterior(chosen, rows).leave_one_out()[0] - chosen.transform(self._g[rows])
            for rows in parts
        ]
        return float(np.abs(np.concatenate(errors)).mean())

    def _fit(self, labels: Rows, starts: Sequence[Mode]) -> Trial:
        kept, labels = np.unique(labels, return_inverse=True)
        owns = [labels == index for index in range(len(kept))]
        fitted = parallel_map(lambda k: self._fit_mode(owns[k], starts[kept[k]]), range(len(kept)))
        like = fitted[np.bincount(labels).argmax()]
        return self.judge(
            labels, [mode or self.guess(like, own) for mode, own in zip(fitted, owns, strict=True)]
        )

    def _fit_mode(self, own: Mask, start: Mode) -> Mode | None:
        rows, key = np.flatnonzero(own), own.tobytes()
        if len(rows) < self._fewest:
            return None
        if key not in self._fitted:
            count = min(len(rows), tuning.most_fitted(self._coordinates.dimension, is_mode=True))
            rows = rows[np.linspace(0, len(rows) - 1, count).astype(np.intp)]
            data = TrainingSet.of(self._coordinates, self._points[rows], self._g[rows])
            data = replace(data, rounding=self._rounding[rows], learn_noise=self._options.has_noise)
            likelihood = Likelihood(data)
            kernel = MODE_KERNEL if self._options.kernel == "auto" else self._options.kernel
            firsts = [start.fit.parameters if start.fit else likelihood.start()]
            # With few runs, a curved fit is a local optimum even for a plane.
            if not start.fit or len(rows) < tuning.FEW_MODE_RUNS * self._fewest:
                firsts.append(likelihood.planar_start(start.hyperparameters))
            fit = min((likelihood.maximise(kernel, each) for each in firsts), key=lambda f: f.loss)
            self._fitted[key] = Mode(likelihood.hyperparameters(kernel, fit.parameters), fit)
        return self._fitted[key]

    def _new(self, trial: Trial) -> Mode:
        return self.guess(trial.modes[np.bincount(trial.labels).argmax()])

    def guess(self, like: Mode | None, own: Mask | None = None) -> Mode:
        """For a mode with too few runs: about a plane, in the units of the mode with the most."""
        plane = Prior.of_shape(tuning.MODE_SHAPES["plane"], self._coordinates)
        straight = OutputTransform(-self._spread, self._spread)
        chosen = like.hyperparameters if like else Hyperparameters(prior=plane, transform=straight)
        if own is not None:
            plane = plane.times(float(np.clip(chosen.transform(self._g[own]).std(), 1, 1e3)))
        nugget = max(GUESSED_NUGGET, chosen.nugget) if self._options.has_noise else GUESSED_NUGGET
        return Mode(replace(chosen, prior=plane, nugget=nugget), None)

    def _posterior(self, chosen: Hyperparameters, rows: Rows) -> Posterior:
        x, y = self._coordinates(self._points[rows], chosen.blend), chosen.transform(self._g[rows])
        return Posterior.of(chosen.prior, x, y, self._noise(chosen)[rows], self._options.device)

    def _noise(self, chosen: Hyperparameters) -> Array:
        return chosen.nugget + (self._rounding * chosen.transform.slope(self._g)) ** 2

    def _left_out(self, chosen: Hyperparameters, own: Mask) -> Array:
        """(2, m): a row each of `Trial.errors` and `Trial.log_densities`."""
        if (key := (chosen, own.tobytes())) not in self._judged:
            posterior = self._posterior(chosen, np.flatnonzero(own))
            mean, variance = posterior.predict(self._coordinates(self._points, chosen.blend))
            variance += self._noise(chosen)
            mean[own], variance[own] = posterior.leave_one_out()
            std = np.sqrt(variance + tuning.CREASE_BLUR**2)
            errors = np.clip((chosen.transform(self._g) - mean) / std, -30, 30)
            log_slopes = np.log(chosen.transform.slope(self._g) / std)
            self._judged[key] = np.array([errors, log_slopes - errors**2 / 2])
        return self._judged[key]
