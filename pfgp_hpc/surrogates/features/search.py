"""Search for the features that explain the runs which a smooth surrogate cannot."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Mask
from pfgp_hpc.numerics.parallel import parallel_map
from pfgp_hpc.surrogates.features.outline import Residuals
from pfgp_hpc.surrogates.features.process import ON_FEATURE, Feature, WithFeatures
from pfgp_hpc.surrogates.gp.fitting import Fitter
from pfgp_hpc.surrogates.gp.hyperparameters import Fit, Hyperparameters
from pfgp_hpc.surrogates.gp.likelihood import Likelihood, TrainingSet
from pfgp_hpc.surrogates.gp.posterior import Posterior

# A trace misses its prediction from the ordinary runs by so many standard deviations, and by this
# share of the spread.
TRACE_ERROR, LEAST_TRACE = 5.0, 0.002
# Errors below this share of the spread earn a feature nothing.
BLUR = 3e-4
# So many of a new feature's outlines are fitted in earnest.
FITTED_OUTLINES = 2
# The values among which the likelihood chooses, one hyperparameter at a time.
CHOICES = {
    "misfit": (0.01, 0.03, 0.1, 0.3),
    "across": (0.3, 0.6, 1.2, 2.4),
    "along": (0.5, 1.0, 2.0, 4.0, 8.0),
    "variation": (0.05, 0.2, 0.5, 1.0),
}


class Model(NamedTuple):
    """All the hyperparameters."""

    smooth: Hyperparameters
    fit: Fit  # from which `smooth` comes
    features: tuple[Feature, ...] = ()


@dataclass(frozen=True, eq=False)
class Search:
    fitter: Fitter
    points: Array  # (n, d)
    g: Array  # (n,)

    def process(self, model: Model) -> WithFeatures:
        fitter, runs = self.fitter, (self.points, self.g)
        noise, device = fitter.noise(model.smooth), fitter.options.device
        return WithFeatures.of(
            fitter.coordinates, model.smooth, model.features, runs, noise, device
        )

    def score(self, model: Model) -> float:
        """The leave-one-out log-density, less what chance and flexibility gain."""
        process = self.process(model)
        values, mean, std = process.leave_one_out()
        std = np.hypot(std, BLUR)
        slopes = model.smooth.transform.slope(self.g)
        total = float(np.sum(np.log(slopes / std) - ((values - mean) / std) ** 2 / 2))
        return total - process.handicap if math.isfinite(total) else -math.inf

    def refitted(self, model: Model) -> Model:
        """The smooth part to the runs less the features, and then each feature to what is left."""
        transform = model.smooth.transform
        process, y = self.process(model), model.smooth.transform(self.g)
        posterior = process.smooth.posterior
        weights = posterior.residuals @ posterior.whitener
        local, doubt = process.bumps.sum(axis=0), np.zeros(len(y))
        for feature, sites in zip(model.features, process.sites, strict=True):
            local = local + feature.covariance(sites, sites) @ weights
            doubt += abs(feature.bump.height) * feature.misfit * sites.envelope
        g = np.where(doubt > 0, transform.invert(y - local), self.g)
        data = replace(self._data, g=g, rounding=doubt / transform.slope(g))
        likelihood = Likelihood(data)
        fit = likelihood.maximise(model.fit.kernel, model.fit.parameters)
        smooth = likelihood.hyperparameters(fit.kernel, fit.parameters)

        # The transform has changed, and with it the units of the heights.
        features, changed = [], smooth.transform(self.g) - smooth.transform(g)
        for feature, sites in zip(model.features, process.sites, strict=True):
            before, after = (abs(sites.profile @ each) + 1e-300 for each in (local, changed))
            bump = replace(feature.bump, height=feature.bump.height * float(after / before))
            features.append(replace(feature, bump=bump))
        model = Model(smooth, fit, tuple(features))
        for index in range(len(features)):
            model = self._refined(model, index)
        return model

    def with_another(self, model: Model, suspects: Mask) -> list[Model]:
        """With one feature more, if some of the `suspects` (n,) prove to be traces."""
        fitter, ordinary = self.fitter, ~suspects
        if ordinary.sum() < tuning.runs_for_a_kernel(fitter.coordinates.dimension) - 2:
            return []
        others = Search(fitter, self.points[ordinary], self.g[ordinary])
        model = others.refitted(model) if model.features else others._afresh(model.fit)
        known = others.process(model)
        mean, std = known.predict(self.points)
        std = np.sqrt(std**2 + known.noise)
        _, mean[ordinary], std[ordinary] = known.leave_one_out()
        errors, std = model.smooth.transform(self.g) - mean, np.hypot(std, BLUR)
        if not (suspects & (np.abs(errors) > np.maximum(TRACE_ERROR * std, LEAST_TRACE))).any():
            return []
        is_trace = suspects & (np.abs(errors) > 3 * std)
        bumps = self._residuals(errors, std).outlines(is_trace, model.smooth.blend)

        found = [
            self._chosen(model._replace(features=(*model.features, Feature(bump=each))), -1)
            for each in bumps[:FITTED_OUTLINES]
        ]
        return [*found, *parallel_map(self.refitted, found)]

    @cached_property
    def _data(self) -> TrainingSet:
        return self.fitter.training_set(self.points, self.g)

    def _afresh(self, like: Fit) -> Model:
        """Traces may have spoilt every hyperparameter, so the fit also starts from the usual."""
        likelihood = Likelihood(self._data)
        starts = [(like.kernel, like.parameters), ("matern52", likelihood.start())]
        fit = min(parallel_map(lambda s: likelihood.maximise(*s), starts), key=lambda f: f.loss)
        return Model(likelihood.hyperparameters(fit.kernel, fit.parameters), fit)

    def _residuals(self, values: Array, std: Array) -> Residuals:
        active = self.fitter.coordinates.active
        x, skews = self._data.x[:, :active], self._data.skews[:, :, :active]
        return Residuals(x=x, skews=skews, values=values, std=std)

    def _refined(self, model: Model, index: int) -> Model:
        process = self.process(model)
        mean, std = _smooth_part(process.smooth.posterior)
        others = np.delete(process.bumps, index, axis=0)
        values = model.smooth.transform(self.g) - mean - others.sum(axis=0)
        std = np.sqrt(std**2 + process.noise + BLUR**2 + ((0.2 * others) ** 2).sum(axis=0))
        bump = self._residuals(values, std).refined(model.features[index].bump)
        return self._chosen(_with(model, index, bump=bump), index)

    def _chosen(self, model: Model, index: int) -> Model:
        """With the likeliest hyperparameters of one feature, once it has the runs to tell them."""
        feature = model.features[index]
        count = (feature.bump.profile_at(self.fitter.coordinates, self.points) > ON_FEATURE).sum()
        if count < feature.fewest_runs:
            return model

        def evidence(each: Model) -> float:
            posterior = self.process(each).smooth.posterior
            squares = posterior.residuals @ posterior.residuals
            return float(np.log(posterior.whitener.diagonal()).sum() - squares / 2)

        for name, values in CHOICES.items():
            model = max((_with(model, index, **{name: each}) for each in values), key=evidence)
        return model


def _with(model: Model, index: int, **changes: object) -> Model:
    features = list(model.features)
    features[index] = replace(features[index], **changes)  # type: ignore[arg-type]
    return model._replace(features=tuple(features))


def _smooth_part(posterior: Posterior) -> tuple[Array, Array]:
    """Its mean (n,) and standard deviation (n,) at each run, given all the other runs."""
    own, whitener = posterior.prior.covariance(posterior.x, posterior.x), posterior.whitener
    whitened = whitener @ own
    precision, gains = (
        np.einsum("ij,ij->j", whitener, whitener),
        np.einsum("ij,ij->j", whitener, whitened),
    )
    mean = posterior.residuals @ whitened - gains * (posterior.residuals @ whitener) / precision
    variance = own.diagonal() - np.einsum("ij,ij->j", whitened, whitened) + gains**2 / precision
    return posterior.prior.mean + mean, np.sqrt(posterior.floored(variance))
