"""Train the surrogates of a vector's elements: one for them all, and one each where need be."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Elements, Json, Mask, Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.gp.fitting import Fitter, GaussianProcessState
from pfgp_hpc.surrogates.modes.maximum import Maximum, Member, on_side_of
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.vectors.field import Field, OfElements, Thinned
from pfgp_hpc.surrogates.vectors.screening import Margins, screen

# `Selection.train`, for one element alone.
TrainOne = Callable[..., tuple[Surrogate, Json]]


@dataclass(frozen=True)
class VectorState:
    shared: GaussianProcessState
    # By the element's number, after "+" or "-" for the side on which it fails.
    separate: dict[str, Json] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Separate(OfElements, Maximum):
    """A surrogate for each of some margins, and perhaps a field for them all.

    They are modes, of which every run has measured every one. A member's mode is its margin.
    """

    margins: Margins

    def limit_states(self, points: Array) -> Array:
        g = np.empty((len(points), len(self.margins.signs)))
        for each in self.members:  # A field comes first.
            if isinstance(each.process, Field):
                g[:] = each.process.limit_states(points)
            else:
                mean = each.process.mean(points)
                g[:, each.mode] = on_side_of(each.process.inverse_transform(mean), mean)
        return g

    def failing(self, points: Array) -> Mask:
        fails = np.empty((len(points), len(self.margins.signs)), dtype=bool)
        for each in self.members:  # A field comes first.
            if isinstance(each.process, Field):
                fails[:] = each.process.failing(points)
            else:
                fails[:, each.mode] = each.process.mean(points) >= 0
        return fails

    def thinned(self, points: Array) -> Surrogate:
        first, *others = self.members
        if not isinstance(first.process, Field):
            return self
        few = replace(
            self, members=(replace(first, process=first.process.thinned(points)), *others)
        )
        return Thinned(self, few)


class VectorTrainer:
    """As a `Trainer`, but it learns from the elements, and not only from the worst of them."""

    state_type = VectorState

    def __init__(self, coordinates: Coordinates, options: Options, train_one: TrainOne) -> None:
        self._train_one = train_one
        # A level of noise cannot be shared by elements of different spread, but a share can.
        shared = replace(options, noise="learn") if options.has_noise else options
        self._fitter = Fitter(coordinates, shared)

    def train(
        self,
        points: Array,
        elements: Elements,
        state: VectorState | None,
        *,
        fresh: int,
        hurry: bool,
    ) -> tuple[Surrogate | None, VectorState | None]:
        if not (margins := screen(points, elements)):
            return None, None

        def build(shared: GaussianProcessState) -> Field:
            return Field.of(self._fitter, points, margins, shared)

        shared = self._fitter.update(
            points,
            margins.leaders,
            state.shared if state else None,
            lambda each: build(each).residuals,
            fresh=fresh,
            hurry=hurry,
        )
        together = build(shared)
        is_few = len(margins.signs) <= tuning.MOST_MODES and not together.is_final
        own = range(len(margins.signs)) if is_few else together.surprising_margins()
        processes, states = {}, {}
        for index in own:
            key = f"{'+' if margins.signs[index] > 0 else '-'}{margins.elements[index]}"
            earlier = state.separate.get(key, {}) if state else {}
            processes[index], states[key] = self._train_one(
                points, margins.g[:, index], earlier, fresh=fresh, hurry=hurry
            )
        best: Surrogate = together
        if processes:
            apart = _separate(margins, processes if is_few else {-1: together} | processes)
            # The shared process would smooth away the first signs of a mode within an element.
            is_smooth = is_few and not apart.traces and not together.surprising_margins()
            worst = margins.seen.values
            if not (is_smooth and together.near_error(worst) < apart.near_error(worst)):
                best = apart
        return best, VectorState(shared, states)


def _separate(margins: Margins, processes: Mapping[int, Surrogate]) -> Separate:
    parts = processes.values()
    return Separate(
        members=tuple(
            Member(mode=index, process=process, left_out=np.array(process.leave_one_out()[1:]))
            for index, process in processes.items()
        ),
        margins=margins,
        values=margins.seen.values,
        scale=margins.seen.spread,
        limits=(-np.inf, np.inf),
        warnings=tuple(warning for each in parts for warning in each.warnings),
        traits=margins.traits,
        traces=tuple(trace for each in parts for trace in each.traces),
        knows_values=all(each.knows_values for each in parts),
        is_censored=margins.seen.is_censored,
    )
