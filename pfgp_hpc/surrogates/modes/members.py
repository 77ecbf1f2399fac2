"""From the mode of each run to the Gaussian processes of the modes.

A run measures its own mode. It bounds every other one from above, or that one would have been
reported. A mode that cannot meet those bounds sets in with a jump, and gets a gate: a classifier of
where it applies.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import chdtrc

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Blend, Coordinates
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.surrogates.gp.censoring import Censored, condition
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform
from pfgp_hpc.surrogates.modes.boxes import Box
from pfgp_hpc.surrogates.modes.cut_sets import CutSets
from pfgp_hpc.surrogates.modes.gates import Fitted, Gate, fewest_inputs
from pfgp_hpc.surrogates.modes.maximum import Maximum, Member
from pfgp_hpc.surrogates.modes.partition import Mode, Partition
from pfgp_hpc.surrogates.protocol import Trace
from pfgp_hpc.surrogates.ties import Observations

# An output leaves its plateau without a jump if a run is this near the threshold, or safe. In units
# of the outputs' spread; a jump that is smaller moves the probability by about a percent.
EDGE_NEARNESS = 0.005
# The bounds that each round of expectation propagation may have, in all: a pass costs their cube.
# Priors are compared on the shorter rounds.
BOUND_ROUNDS, SHAPE_ROUNDS = (96, 192, 288), (64, 128)
# A mode that was found late is often a steep one. In units of the outputs' spread.
MODE_SLOPES = (1.0, 5.0)
# A mode whose bounds have less than minus this log-probability may set in with a jump.
UNLIKELY_BOUNDS = 10.0
# Below this share of the spread, a difference between two modes shows no jump.
LEAST_JUMP = 0.02
# A run is far out, if this share of the inputs lie further from the origin.
FAR_OUT = 1e-3
# For the report's curves: a gate rises by so many spreads of the output over a standard deviation.
GATE_STEEPNESS = 100.0


# A response or a gate.
Part = Fitted | Gate
# The gates that compete with a smooth classifier.
SHAPES: tuple[type[CutSets | Box], ...] = CutSets, Box


@dataclass(frozen=True, eq=False)
class Builder:
    coordinates: Coordinates
    points: Array  # (n, d)
    seen: Observations
    device: str

    def build(self, partition: Partition) -> Maximum:
        seen, labels = self.seen, np.array(partition.labels)
        pairs = [(mode, labels == index) for index, mode in enumerate(partition.modes)]
        is_clear = self._are_clear(pairs)
        modes = parallel_map(lambda pair: self._mode(*pair, is_clear), pairs)
        traces = [
            Trace(np.flatnonzero(own))
            for (mode, own), parts in zip(pairs, modes, strict=True)
            if len(modes) > 1 and own.any() and self._is_few(own) and not _is_settled(mode, parts)
        ]
        traits = [f"switches between {len(pairs)} modes"] if len(pairs) > 1 else []
        if any(len(parts) > 1 for parts in modes):
            readings = [modes, *self._parallel(pairs, modes, is_clear)]
            modes = max(readings, key=lambda each: sum(map(_log_evidence, each)))
            traits += ["jumps"] if len(modes) > 1 or len(pairs) == 1 else []
            traces = traces if len(modes) > 1 else []

        nearest = seen.values[seen.measured].min(initial=np.inf)
        if modes and seen.floor.any() and nearest > EDGE_NEARNESS * seen.spread:
            # The output may jump from its plateau to failure, until a run shows that it does not.
            edge = self._gate(~seen.floor, seen.floor)
            modes = [[*parts, edge] for parts in modes]
        if seen.ceiling.any() or not modes:
            modes.append([self._gate(seen.ceiling, seen.floor | (seen.values < 0))])
        members = [_member(k, fitted) for k, parts in enumerate(modes) for fitted in parts]
        return Maximum(
            members=tuple(members),
            values=np.where(seen.measured, seen.values, np.where(seen.floor, *seen.limits)),
            scale=seen.spread,
            limits=seen.limits,
            traits=(*traits, *seen.traits),
            traces=tuple(traces),
            is_censored=seen.is_censored,
        )

    def _are_clear(self, pairs: list[tuple[Mode, Mask]]) -> Mask:
        """(n,): the runs that no other mode foretells. Any other may be in the wrong one."""
        seen, is_clear = self.seen, np.ones(len(self.points), dtype=bool)
        is_far = chdtrc(self.points.shape[1], (self.points**2).sum(axis=1)) < FAR_OUT
        for mode, own in pairs if len(pairs) > 1 else ():
            chosen = mode.hyperparameters
            measured = self._data(chosen, own).only(own)
            mean = self._fit(self.coordinates, chosen, measured, ()).conditioned.mean
            errors = np.abs(chosen.transform.invert(mean) - seen.values)
            # Far out, a mode may miss its own run's value, but seldom its side of the threshold.
            is_alike = is_far & ((mean >= 0) == (seen.values >= 0)) & (errors < seen.spread)
            is_clear &= own | ((errors > LEAST_JUMP * seen.spread) & ~is_alike)
        return is_clear

    def _parallel(
        self, pairs: list[tuple[Mode, Mask]], modes: list[list[Part]], is_clear: Mask
    ) -> Iterator[list[list[Part]]]:
        """The output as the least of all modes; or of those that have gates, behind one gate."""

        def least(some: list[tuple[Mode, Mask]], among: Mask) -> list[Fitted]:
            pairs = ((mode.hyperparameters, own) for mode, own in some)
            return [
                self._fit(self.coordinates, each, self._data(each, own, is_least=True).only(among))
                for each, own in pairs
            ]

        if len(pairs) > 1 and all(mode.fit for mode, _ in pairs):
            yield [[*least(pairs, np.ones_like(is_clear))]]
        gated = [pair for pair, parts in zip(pairs, modes, strict=True) if len(parts) > 1]
        if 1 < len(gated) < len(pairs):
            inside = np.logical_or.reduce([own for _, own in gated])
            responses = least(gated, inside)
            exceeds = np.logical_and.reduce([~inside, *map(self._may_exceed, responses)])
            joint: list[Part] = [*responses, self._gate(_clear(inside, is_clear), exceeds)]
            yield [*(parts for parts in modes if len(parts) == 1), joint]

    def _may_exceed(self, response: Fitted) -> Mask:
        """(n,): the runs whose output it may be above. Or else a run there would tell nothing."""
        highest = response.conditioned.mean + 2 * np.sqrt(response.conditioned.variance)
        return (highest > response.chosen.transform(self.seen.upper)) & ~self.seen.ceiling

    def _mode(self, mode: Mode, own: Mask, is_clear: Mask) -> list[Part]:
        """Its response, and its gate if it needs one: whichever has the greatest evidence."""
        chosen, data = mode.hyperparameters, self._data(mode.hyperparameters, own)
        readings: list[list[Part]] = []
        if mode.fit:
            readings.append([crease := self._fit(self.coordinates, chosen, data)])
            if crease.conditioned.log_bounded > -UNLIKELY_BOUNDS:
                return readings[0]
            jump = self._fit(self.coordinates, chosen, data.only(own))
            if (exceeds := ~own & self._may_exceed(jump)).any():
                readings.append([jump, self._gate(_clear(own, is_clear), exceeds)])
        # With few runs, fixed shapes can predict better than fitted hyperparameters.
        if self._is_few(own) or not readings:
            priors = _priors(self.coordinates)
            shapes = [
                replace(chosen, prior=p.times(slope)) for p in priors for slope in MODE_SLOPES
            ]
            best = self._likeliest(self.coordinates, shapes, data)
            readings.append([self._fit(best.coordinates, best.chosen, data)])
        return max(readings, key=_log_evidence)

    def _is_few(self, own: Mask) -> bool:
        return bool(
            own.sum() < tuning.FEW_MODE_RUNS * tuning.fewest_mode_runs(self.coordinates.dimension)
        )

    def _gate(self, inside: Mask, outside: Mask) -> Part:
        steep = OutputTransform(-1.0, 1.0, scale=GATE_STEEPNESS * self.seen.spread / 2)
        labels, whole = Censored.labels(inside, outside), self.coordinates
        if not (inside.any() and outside.any()):
            # Labels of one kind show no boundary, and looking for one is left to exploration.
            side = 1.0 if inside.any() else -1.0
            level = replace(_priors(whole)[0].times(0.0), mean=side, variance=1e-6)
            return self._fit(whole, Hyperparameters(prior=level, transform=steep), labels)

        def likeliest(coordinates: Coordinates, blends: tuple[Blend, ...]) -> Fitted:
            candidates = [
                Hyperparameters(prior=prior, transform=steep, blend=blend)
                for prior in _priors(coordinates)
                for blend in blends
            ]
            return self._likeliest(coordinates, candidates, labels)

        best = likeliest(whole, whole.ends)
        if whole.rest:
            return self._fit(whole, best.chosen, labels)
        like_best = partial(likeliest, blends=(best.chosen.blend,))
        best, evidence = fewest_inputs(best, self.points, like_best)
        # It is the best of so many.
        evidence -= math.log(len(tuning.MODE_SHAPES) * len(whole.ends))
        steepness = GATE_STEEPNESS * self.seen.spread
        shaped = (kind.of(whole, self.points, inside, outside, steepness) for kind in SHAPES)
        if better := [each for each in shaped if each and each.log_evidence > evidence]:
            return max(better, key=lambda each: each.log_evidence)
        return self._fit(best.coordinates, best.chosen, labels)

    def _likeliest(
        self, coordinates: Coordinates, candidates: list[Hyperparameters], data: Censored
    ) -> Fitted:
        """The one with the greatest evidence, on the first rounds of bounds alone."""
        fits = parallel_map(lambda c: self._fit(coordinates, c, data, SHAPE_ROUNDS), candidates)
        evidence = [each.log_evidence for each in fits]
        return fits[int(np.nan_to_num(evidence, nan=-np.inf).argmax())]

    def _fit(
        self,
        coordinates: Coordinates,
        chosen: Hyperparameters,
        data: Censored,
        sizes: tuple[int, ...] = BOUND_ROUNDS,
    ) -> Fitted:
        x = coordinates(self.points, chosen.blend)
        return Fitted(coordinates, chosen, condition(chosen.prior, x, data, self.device, sizes))

    def _data(self, chosen: Hyperparameters, own: Mask, *, is_least: bool = False) -> Censored:
        """What the runs say of a mode, after its transform."""
        seen, transform = self.seen, chosen.transform
        lower = np.where((own | is_least) & ~seen.floor, transform(seen.lower), -np.inf)
        upper = np.where((own | (not is_least)) & ~seen.ceiling, transform(seen.upper), np.inf)
        rounding = seen.rounding * (seen.lower == seen.upper) * transform.slope(seen.values)
        # A run near a crease may have been put on the wrong side of it.
        return Censored(lower, upper, chosen.nugget + rounding**2 + ~own * tuning.CREASE_BLUR**2)


def _clear(runs: Mask, is_clear: Mask) -> Mask:
    return runs & is_clear if (runs & is_clear).any() else runs


def _priors(coordinates: Coordinates) -> list[Prior]:
    return [Prior.of_shape(each, coordinates) for each in tuning.MODE_SHAPES.values()]


def _member(mode: int, fitted: Part) -> Member:
    if isinstance(fitted, Gate):
        return Member(mode=mode, process=fitted, left_out=np.array(fitted.leave_one_out()[1:]))
    coordinates, chosen, conditioned = fitted
    process = GaussianProcess(
        coordinates=coordinates, hyperparameters=chosen, posterior=conditioned.posterior
    )
    left_out = np.array([conditioned.mean, np.sqrt(conditioned.variance + chosen.nugget)])
    return Member(mode=mode, process=process, left_out=left_out)


def _is_settled(mode: Mode, parts: list[Part]) -> bool:
    """Whether its own fit serves, with no gate."""
    chosen = [isinstance(each, Fitted) and each.chosen for each in parts]
    return mode.fit is not None and chosen == [mode.hyperparameters]


def _log_evidence(parts: list[Part]) -> float:
    return sum(each.log_evidence for each in parts)
