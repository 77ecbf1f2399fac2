"""Keep the local features up to date, and tell when each has been mapped."""

from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask, Options
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.surrogates.features.bump import Bump
from pfgp_hpc.surrogates.features.process import ON_FEATURE, WithFeatures
from pfgp_hpc.surrogates.features.search import LEAST_TRACE, Model, Search
from pfgp_hpc.surrogates.gp.fitting import Fitter
from pfgp_hpc.surrogates.gp.hyperparameters import Fit
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.protocol import Trace

MOST_FEATURES = 3
# A feature is mapped once so many runs in a row, on the probable part of its crest, were as
# foretold. The crest is above the first share of its height, and they may be off by the second.
CONFIRMATIONS, ON_CREST, FORETOLD_WITHIN = 10, 0.3, 0.25
# So many draws stand for that part.
PROBABLE_DRAWS = 64
# A search that has found nothing is made again after a surprise, or after this much growth.
SEARCH_GROWTH = 1.5
# Each search costs runs^3, and so there is none beyond so many.
MOST_SEARCHED_RUNS = 1000


@dataclass(frozen=True, kw_only=True)
class FeaturesState:
    """With the runs, this rebuilds the surrogate to the last digit."""

    model: Model | None = None  # if there is a feature
    errors: tuple[float, ...] = ()  # see `Surrogate.recent_errors`
    confirmations: int = 0  # of the last feature
    fitted: int = 0  # the number of runs at the last fit
    searched: int = 0  # and at the last search

    @property
    def unmapped(self) -> Bump | None:
        is_open = self.model and self.confirmations < CONFIRMATIONS
        return self.model.features[-1].bump if self.model and is_open else None


class FeaturesTrainer:
    def __init__(self, coordinates: Coordinates, options: Options, condition: int) -> None:
        self._coordinates, self._seed = coordinates, options.seed
        self._fitter = Fitter.of(coordinates, options, condition)

    def train(
        self,
        points: Array,
        g: Array,
        state: FeaturesState | None,
        plain: GaussianProcess,
        fit: Fit,
        *,
        fresh: int,
    ) -> tuple[WithFeatures | None, FeaturesState]:
        """As `Trainer.train`, beside the `plain` process, which comes from that `fit`."""
        state = state or FeaturesState()
        if fresh:
            state = self._tested(points, g, state, fresh)
        if fresh and len(g) <= MOST_SEARCHED_RUNS:
            state = self._updated(points, g, state, plain, fit, fresh)
        if not state.model:
            return None, state
        process = Search(self._fitter, points, g).process(state.model)
        inflation = self._fitter.inflation(state.errors)
        traits = ("has a narrow band or a pocket",)
        process = replace(process, inflation=inflation, recent_errors=state.errors, traits=traits)
        if bump := state.unmapped:
            profile = process.sites[-1].profile
            rows = np.argsort(-profile, kind="stable")[: max((profile > ON_FEATURE).sum(), 1)]
            trace = Trace(rows, self._probable(bump, points), is_dip=bump.height < 0)
            return replace(process, traces=(trace,)), state
        return process, state

    def _probable(self, bump: Bump, points: Array) -> Array:
        rng = generator(self._seed, "bump", len(points))
        return bump.draws(self._coordinates, np.tile(points[0], (PROBABLE_DRAWS, 1)), rng)

    def _tested(self, points: Array, g: Array, state: FeaturesState, fresh: int) -> FeaturesState:
        """With the errors of its predictions of the `fresh` runs."""
        if not state.model:
            return state
        earlier = Search(self._fitter, points[:-fresh], g[:-fresh]).process(state.model)
        new, count = points[-fresh:], state.confirmations
        mean, std = earlier.predict(new)
        errors = earlier.transform(g[-fresh:]) - mean
        if bump := state.unmapped:
            probable = self._probable(bump, points)
            radii = np.linalg.norm(new[:, : probable.shape[1]], axis=1)
            is_test = radii <= np.linalg.norm(probable, axis=1).max()
            is_test &= bump.profile_at(self._coordinates, new) > ON_CREST
            is_wrong = np.abs(errors[is_test]) > FORETOLD_WITHIN * abs(bump.height)
            count = 0 if is_wrong.any() else count + len(is_wrong)
        errors = (errors / np.sqrt(std**2 + earlier.noise)).clip(-1e6, 1e6)
        remembered = (*state.errors, *errors.tolist())[-tuning.REMEMBERED_ERRORS :]
        return replace(state, errors=remembered, confirmations=count)

    def _updated(
        self,
        points: Array,
        g: Array,
        state: FeaturesState,
        plain: GaussianProcess,
        fit: Fit,
        fresh: int,
    ) -> FeaturesState:
        runs, errors, posterior = len(g), plain.recent_errors, plain.posterior
        if state.model:
            errors = state.errors
            posterior = Search(self._fitter, points, g).process(state.model).smooth.posterior
        suspects, latest = np.zeros(runs, dtype=bool), np.abs(errors[-fresh:])
        suspects[runs - len(latest) :] = latest > tuning.SURPRISE
        is_due = bool(state.unmapped or suspects.any() or runs >= SEARCH_GROWTH * state.searched)
        if is_due:
            suspects |= posterior.outliers(LEAST_TRACE)
            is_due = bool(state.unmapped or suspects.any())
        if not (is_due or (state.model and runs >= tuning.REFIT.growth * state.fitted)):
            return state

        # The latest runs show the features best, and the earliest ones the rest.
        most, rows = tuning.most_fitted(self._coordinates.dimension, is_mode=True), np.arange(runs)
        rows = rows[(rows < most // 4) | (rows >= runs - most + most // 4)]
        search, smooth = (
            Search(self._fitter, points[rows], g[rows]),
            Model(plain.hyperparameters, fit),
        )
        found = [smooth]
        if state.model:
            found.append(search.refitted(state.model))
        if is_due:
            found += self._others(search, state.model, smooth, suspects[rows])
        best, searched = max(found, key=search.score), runs if is_due else state.searched
        if not best.features:
            return FeaturesState(searched=searched)
        if not state.model or len(best.features) != len(state.model.features):
            state = replace(state, confirmations=0)
        return replace(state, model=best, fitted=runs, searched=searched)

    def _others(
        self, search: Search, model: Model | None, smooth: Model, suspects: Mask
    ) -> list[Model]:
        """With the last feature outlined afresh, and with a further one for other suspects."""
        if not model:
            return search.with_another(smooth, suspects)
        *kept, last = model.features
        sites = search.process(model).sites
        is_on = sites[-1].profile > ON_FEATURE
        found = search.with_another(model._replace(features=tuple(kept)), suspects | is_on)
        others = suspects & np.all([each.profile <= ON_FEATURE for each in sites], axis=0)
        if others.any() and is_on.sum() >= last.fewest_runs and len(sites) < MOST_FEATURES:
            found += search.with_another(model, others)
        return found
