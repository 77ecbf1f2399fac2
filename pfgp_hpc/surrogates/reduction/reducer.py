"""Keep one condition's subspace up to date, and train the usual surrogates in it."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Elements, Json, Mask, Options, parsed
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.hierarchical import LowFidelity
from pfgp_hpc.surrogates.protocol import Surrogate
from pfgp_hpc.surrogates.reduction.remainder import Tested, WithRemainder, retested
from pfgp_hpc.surrogates.reduction.subspace import Reduced, Subspace
from pfgp_hpc.surrogates.selection import Selection

# A new subspace starts every fit afresh, so it waits until the runs have grown by this factor.
SUBSPACE_GROWTH, HURRIED_SUBSPACE_GROWTH = 1.2, 1.4


@dataclass(frozen=True, kw_only=True)
class ReductionState:
    subspace: Subspace
    found: int  # the number of runs that it was found from
    tested: Tested = ()
    surrogates: Json = field(default_factory=dict)  # the states of `Selection`


class Reducer:
    """In place of a `Selection`, where there are many inputs."""

    def __init__(
        self,
        coordinates: Coordinates,
        options: Options,
        condition: int,
        low_fidelity: LowFidelity | None = None,
    ) -> None:
        """With a `low_fidelity`, the last columns of the points are its terms."""
        self._whole, self._options, self._condition = coordinates, options, condition
        self._low_fidelity, self._covariates = (
            low_fidelity,
            low_fidelity.terms if low_fidelity else 0,
        )
        self._fixed = None if options.gradient else Subspace.of_smooth_fields(coordinates)
        self._held: tuple[Subspace, Selection] | None = None

    def train(
        self,
        points: Array,
        g: Array,
        stored: Json,
        *,
        fresh: int,
        hurry: bool,
        elements: Elements | None,
        is_test: Mask,
        gradients: Array | None,
    ) -> tuple[Surrogate, Json]:
        """As `Selection.train`. The runs that are a fair test (n,) lie where failure is decided.

        The `gradients` (n, d) are by each input's normal score, and NaN for a run that has none.
        """
        state, runs = parsed(ReductionState, stored or None), len(g)
        tested, known = state.tested if state else (), runs - fresh
        if state and len(rows := known + np.flatnonzero(is_test[known:])):
            before = elements and Elements(elements.values[:known], elements.lowest)
            earlier, _ = self._selection(state.subspace).train(
                points[:known], g[:known], state.surrogates, fresh=0, hurry=hurry, elements=before
            )
            predicted = earlier.inverse_transform(earlier.mean(points[rows]))
            tested = retested(tested, g[rows], predicted)
        growth = HURRIED_SUBSPACE_GROWTH if hurry else SUBSPACE_GROWTH
        is_due = fresh and state and runs >= growth * state.found and self._options.refit != "never"
        if state is None or (is_due and not self._fixed):
            state = ReductionState(
                subspace=self._fixed or self._find(points, g, gradients), found=runs
            )
            fresh = runs
        inner, states = self._selection(state.subspace).train(
            points, g, state.surrogates, fresh=fresh, hurry=hurry, elements=elements
        )
        state = replace(state, tested=tested, surrogates=states)
        return WithRemainder.of(inner, tested, self._options.has_noise), asdict(state)

    def _find(self, points: Array, g: Array, gradients: Array | None) -> Subspace:
        whole, found = self._whole, []
        if self._covariates:  # The subspace is for what the cheaper levels leave to be explained.
            points, terms = np.hsplit(points, [points.shape[1] - self._covariates])
            terms = np.column_stack([terms, np.ones(len(g))])
            g = g - terms @ np.linalg.lstsq(terms, g)[0]
        for blend in whole.ends if gradients is not None else ():
            slopes = whole.slopes(points, np.asarray(gradients), blend)
            slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
            if len(slopes) >= tuning.RUNS_PER_DIRECTION:
                found.append(Subspace.of_gradients(slopes))
        if found:
            return min(found, key=lambda each: (len(each.directions), sum(each.scales)))
        rng = generator(self._options.seed, "subspace", self._condition, len(g))
        return Subspace.of_values(whole(points), g, rng)

    def _selection(self, subspace: Subspace) -> Selection:
        if not self._held or self._held[0] != subspace:
            reduced = Reduced(self._whole, subspace)
            coordinates = self._low_fidelity.coordinates(reduced) if self._low_fidelity else reduced
            self._held = subspace, Selection(coordinates, self._options, self._condition)
        return self._held[1]
