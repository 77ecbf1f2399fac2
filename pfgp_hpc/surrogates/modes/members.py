"""From the mode of each run to the Gaussian processes of the modes.

A run measures its own mode. It bounds every other one from above, or that one would have been
reported. A mode that cannot meet those bounds sets in with a jump, and gets a gate: a classifier of
where it applies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.censoring import Censored, Conditioned, condition
from pfgp_hpc.surrogates.gp.hyperparameters import Hyperparameters
from pfgp_hpc.surrogates.gp.prior import Prior
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.transform import OutputTransform
from pfgp_hpc.surrogates.modes.maximum import Maximum, Member
from pfgp_hpc.surrogates.modes.partition import Mode, Partition
from pfgp_hpc.surrogates.ties import Observations

_Fitted = tuple[Hyperparameters, Conditioned]


@dataclass(frozen=True, eq=False)
class Builder:
    coordinates: Coordinates
    points: Array  # (n, d)
    seen: Observations
    device: str

    def build(self, partition: Partition) -> Maximum:
        seen, labels = self.seen, np.array(partition.labels)
        modes = [self._mode(mode, labels == index) for index, mode in enumerate(partition.modes)]
        if seen.floor.any() and modes and seen.values[seen.measured].min() > tuning.EDGE_NEARNESS * seen.spread:
            # The output may jump from its plateau to failure, until a run shows that it does not.
            edge = self._gate(~seen.floor, seen.floor)
            modes = [[*parts, edge] for parts in modes]
        if seen.ceiling.any() or not modes:
            modes.append([self._gate(seen.ceiling, seen.floor | (seen.values < 0))])
        members = [
            self._member(index, *fitted) for index, parts in enumerate(modes) for fitted in parts
        ]
        limits = seen.upper[seen.floor], seen.lower[seen.ceiling]
        return Maximum(
            members=tuple(members),
            values=np.where(seen.floor, np.minimum(seen.values, -1e-12 * seen.spread), seen.values),
            scale=seen.spread,
            is_censored=seen.is_censored,
            limits=(limits[0].max(initial=-np.inf), limits[1].min(initial=np.inf)),
        )

    def _mode(self, mode: Mode, own: Mask) -> list[_Fitted]:
        """Its response, and its gate if it needs one."""
        if mode.fit is None:
            return [self._likeliest(list(_shapes(mode.hyperparameters)), own)]
        chosen = mode.hyperparameters
        x, data = self.coordinates(self.points, chosen.blend), self._data(chosen, own)
        crease = condition(chosen.prior, x, data, self.device)
        if crease.log_bounded > -tuning.UNLIKELY_BOUNDS:
            return [(chosen, crease)]
        free = data._replace(upper=np.where(own, data.upper, np.inf))
        jump = condition(chosen.prior, x, free, self.device)
        exceeds = ~own & (jump.mean - np.sqrt(jump.variance) > data.upper)
        if not exceeds.any():
            return [(chosen, crease)]
        gate = self._gate(own, exceeds)
        is_jump = jump.log_bounded + gate[1].log_evidence > crease.log_bounded
        return [(chosen, jump), gate] if is_jump else [(chosen, crease)]

    def _likeliest(self, candidates: list[Hyperparameters], own: Mask) -> _Fitted:
        x = self.coordinates(self.points, candidates[0].blend)
        return self._best(candidates, [x] * len(candidates), self._data(candidates[0], own))

    def _gate(self, inside: Mask, outside: Mask) -> _Fitted:
        steep = OutputTransform(-1.0, 1.0, scale=tuning.GATE_STEEPNESS * self.seen.spread / 2)
        candidates = [
            Hyperparameters(prior=prior, transform=steep, blend=blend)
            for prior in priors(tuning.GATE_SHAPES, self.points.shape[1])
            for blend in self.coordinates.ends
        ]
        x = {blend: self.coordinates(self.points, blend) for blend in self.coordinates.ends}
        data = Censored.labels(inside, outside)
        return self._best(candidates, [x[each.blend] for each in candidates], data)

    def _best(self, candidates: list[Hyperparameters], xs: list[Array], data: Censored) -> _Fitted:
        """The one with the greatest evidence, which is judged on the first rounds of bounds."""
        evidence = [
            condition(each.prior, x, data, self.device, tuning.SHAPE_ROUNDS).log_evidence
            for each, x in zip(candidates, xs, strict=True)
        ]
        best = int(np.nanargmax(evidence))
        return candidates[best], condition(candidates[best].prior, xs[best], data, self.device)

    def _data(self, chosen: Hyperparameters, own: Mask) -> Censored:
        """What the runs say of a mode, after its transform."""
        seen, transform = self.seen, chosen.transform
        lower = np.where(own, transform(np.where(own, seen.lower, 0.0)), -np.inf)
        upper = np.where(seen.ceiling, np.inf, transform(np.where(seen.ceiling, 0.0, seen.upper)))
        rounding = seen.rounding * (seen.lower == seen.upper) * transform.slope(seen.values) ** 2
        noise = chosen.nugget + rounding
        # Runs on a crease are on both modes, to within the error of either.
        return Censored(lower, upper, np.where(own, noise, noise + tuning.CREASE_BLUR**2))

    def _member(self, mode: int, chosen: Hyperparameters, fitted: Conditioned) -> Member:
        process = GaussianProcess(
            coordinates=self.coordinates, hyperparameters=chosen, posterior=fitted.posterior
        )
        left_out = np.array([fitted.mean, np.sqrt(fitted.variance + chosen.nugget)])
        return Member(mode=mode, process=process, left_out=left_out)


def priors(shapes: dict[str, dict[str, float]], dimension: int) -> Iterator[Prior]:
    """For a function that is negative at most inputs, and has a slope of about 1."""
    for terms in shapes.values():
        given = dict(terms)
        yield Prior(kernel="matern52", lengths=(given.pop("length") * dimension**0.5,) * dimension, **given)


def _shapes(guess: Hyperparameters) -> Iterator[Hyperparameters]:
    """For a mode that has too few runs for its hyperparameters to be fitted."""
    for prior in priors(tuning.GATE_SHAPES, len(guess.prior.lengths)):
        for slope in tuning.MODE_SLOPES:
            yield replace(guess, prior=prior.times(slope))
