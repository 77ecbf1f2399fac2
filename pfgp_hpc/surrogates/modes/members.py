"""From the mode of each run to the Gaussian processes of the modes.

A run measures its own mode. It bounds every other one from above, or that one would have been
reported. A mode that cannot meet those bounds sets in with a jump, and gets a gate: a classifier of
where it applies.
"""

from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.surrogates.gp.censoring import Censored, Conditioned, condition
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform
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
# For the report's curves: a gate rises by so many spreads of the output over a standard deviation.
GATE_STEEPNESS = 100.0


_Fitted = tuple[Hyperparameters, Conditioned]


@dataclass(frozen=True, eq=False)
class Builder:
    coordinates: Coordinates
    points: Array  # (n, d)
    seen: Observations
    device: str

    def build(self, partition: Partition) -> Maximum:
        seen, labels = self.seen, np.array(partition.labels)
        pairs = [(mode, labels == index) for index, mode in enumerate(partition.modes)]
        modes = parallel_map(lambda pair: self._mode(*pair), pairs)
        if len(pairs) > 1 and _has_gate(modes) and all(mode.fit for mode, _ in pairs):
            least = [[self._least(mode.hyperparameters, own) for mode, own in pairs]]
            modes = max(modes, least, key=lambda each: sum(map(_log_evidence, each)))
        little_known_modes = [
            np.flatnonzero(own)
            for (mode, own), parts in zip(pairs, modes, strict=False)
            if len(modes) > 1 and self._is_few(own) and not _is_settled(mode, parts)
        ]
        traits = [f"switches between {len(pairs)} modes"] if len(pairs) > 1 else []
        if len(modes) == len(pairs) and _has_gate(modes):
            traits.append("jumps")

        nearest = seen.values[seen.measured].min(initial=np.inf)
        if modes and seen.floor.any() and nearest > EDGE_NEARNESS * seen.spread:
            # The output may jump from its plateau to failure, until a run shows that it does not.
            edge = self._gate(~seen.floor, seen.floor)
            modes = [[*parts, edge] for parts in modes]
        if seen.ceiling.any() or not modes:
            modes.append([self._gate(seen.ceiling, seen.floor | (seen.values < 0))])
        members = [self._member(k, *fitted) for k, parts in enumerate(modes) for fitted in parts]
        return Maximum(
            members=tuple(members),
            values=np.where(seen.measured, seen.values, np.where(seen.floor, *seen.limits)),
            scale=seen.spread,
            limits=seen.limits,
            traits=(*traits, *seen.traits),
            traces=tuple(Trace(each) for each in little_known_modes if len(each)),
            is_censored=seen.is_censored,
        )

    def _least(self, chosen: Hyperparameters, own: Mask) -> _Fitted:
        """The response of a mode, if the output is the least of them, as in a parallel system."""
        return chosen, self._fit(chosen, self._data(chosen, own, is_least=True))

    def _mode(self, mode: Mode, own: Mask) -> list[_Fitted]:
        """Its response, and its gate if it needs one: whichever has the greatest evidence."""
        chosen, data = mode.hyperparameters, self._data(mode.hyperparameters, own)
        readings: list[list[_Fitted]] = []
        if mode.fit:
            readings.append([(chosen, crease := self._fit(chosen, data))])
            if crease.log_bounded > -UNLIKELY_BOUNDS:
                return readings[0]
            jump = self._fit(chosen, data._replace(upper=np.where(own, data.upper, np.inf)))
            exceeds = ~own & (jump.mean > data.upper)
            if exceeds.any():
                readings.append([(chosen, jump), self._gate(own, exceeds)])
        # With few runs, fixed shapes can predict better than fitted hyperparameters.
        if self._is_few(own) or not readings:
            shapes = [prior.times(slope) for prior in self._priors for slope in MODE_SLOPES]
            readings.append(
                [self._likeliest([replace(chosen, prior=each) for each in shapes], data)]
            )
        return max(readings, key=_log_evidence)

    def _is_few(self, own: Mask) -> bool:
        return bool(
            own.sum() < tuning.FEW_MODE_RUNS * tuning.fewest_mode_runs(self.coordinates.dimension)
        )

    def _gate(self, inside: Mask, outside: Mask) -> _Fitted:
        steep = OutputTransform(-1.0, 1.0, scale=GATE_STEEPNESS * self.seen.spread / 2)
        priors = self._priors
        if not (inside.any() and outside.any()):
            # Labels of one kind show no boundary, and looking for one is left to exploration.
            side = 1.0 if inside.any() else -1.0
            priors = [replace(priors[0].times(0.0), mean=side, variance=1e-6)]
        candidates = [
            Hyperparameters(prior=prior, transform=steep, blend=blend)
            for prior in priors
            for blend in self.coordinates.ends
        ]
        return self._likeliest(candidates, Censored.labels(inside, outside))

    @property
    def _priors(self) -> list[Prior]:
        return [Prior.of_shape(each, self.coordinates) for each in tuning.MODE_SHAPES.values()]

    def _likeliest(self, candidates: list[Hyperparameters], data: Censored) -> _Fitted:
        """The one with the greatest evidence, which is judged on the first rounds of bounds."""
        evidence = parallel_map(
            lambda each: self._fit(each, data, SHAPE_ROUNDS).log_evidence, candidates
        )
        best = candidates[int(np.nan_to_num(evidence, nan=-np.inf).argmax())]
        return best, self._fit(best, data)

    def _fit(
        self, chosen: Hyperparameters, data: Censored, sizes: tuple[int, ...] = BOUND_ROUNDS
    ) -> Conditioned:
        x = self.coordinates(self.points, chosen.blend)
        return condition(chosen.prior, x, data, self.device, sizes)

    def _data(self, chosen: Hyperparameters, own: Mask, *, is_least: bool = False) -> Censored:
        """What the runs say of a mode, after its transform."""
        seen, transform = self.seen, chosen.transform
        lower = np.where((own | is_least) & ~seen.floor, transform(seen.lower), -np.inf)
        upper = np.where((own | (not is_least)) & ~seen.ceiling, transform(seen.upper), np.inf)
        rounding = seen.rounding * (seen.lower == seen.upper) * transform.slope(seen.values)
        # A run near a crease may have been put on the wrong side of it.
        return Censored(lower, upper, chosen.nugget + rounding**2 + ~own * tuning.CREASE_BLUR**2)

    def _member(self, mode: int, chosen: Hyperparameters, fitted: Conditioned) -> Member:
        process = GaussianProcess(
            coordinates=self.coordinates, hyperparameters=chosen, posterior=fitted.posterior
        )
        left_out = np.array([fitted.mean, np.sqrt(fitted.variance + chosen.nugget)])
        return Member(mode=mode, process=process, left_out=left_out)


def _is_settled(mode: Mode, parts: list[_Fitted]) -> bool:
    """Whether its own fit serves, with no gate."""
    return mode.fit is not None and [chosen for chosen, _ in parts] == [mode.hyperparameters]


def _has_gate(modes: list[list[_Fitted]]) -> bool:
    return any(len(parts) > 1 for parts in modes)


def _log_evidence(parts: list[_Fitted]) -> float:
    return sum(each.log_evidence for _, each in parts)
