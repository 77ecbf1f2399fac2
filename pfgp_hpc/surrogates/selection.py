"""The kinds of surrogate, and the choice between them by cross-validation."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Elements, Json, Options, parsed
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.surrogates.features.process import WithFeatures
from pfgp_hpc.surrogates.features.trainer import FeaturesState, FeaturesTrainer
from pfgp_hpc.surrogates.gp.derivatives import enhanced
from pfgp_hpc.surrogates.gp.regression import GaussianProcess
from pfgp_hpc.surrogates.gp.trainer import GaussianProcessTrainer
from pfgp_hpc.surrogates.modes.maximum import Maximum
from pfgp_hpc.surrogates.modes.updating import ModesTrainer
from pfgp_hpc.surrogates.protocol import Surrogate, Trainer
from pfgp_hpc.surrogates.reciprocal import ReciprocalTrainer
from pfgp_hpc.surrogates.sides import classify_sides
from pfgp_hpc.surrogates.user_kernel import UserKernelTrainer
from pfgp_hpc.surrogates.vectors.choice import VectorTrainer
from pfgp_hpc.surrogates.vectors.field import OfElements

# Among so many cheap runs, a mode that few have shown is mostly a ripple of the coarse mesh. Its
# doubt would be passed on to the full model, and no number of runs would remove it.
SETTLED_LEVEL_RUNS = 256
# A classifier of the sides throws the values away, and is surer than it should be of a shape that
# it cannot take. So it must have less than this share of that log-loss, less that margin.
CLASSIFIER_LOSS_SHARE = 0.5
# It is tried once so many runs lie on each side.
FEWEST_CLASSIFIED = 4
# Through noise, bands are sought once 3 in 4 runs are foretold to this share of the spread.
MOST_NOISY_MISFIT = 0.2


# The names are stored in campaign files.
SURROGATES: dict[str, type[Trainer]] = {
    "modes": ModesTrainer,
    "gaussian-process": GaussianProcessTrainer,
    "reciprocal": ReciprocalTrainer,
    "gpytorch": UserKernelTrainer,
}


class Selection:
    """Trains every kind of surrogate for one condition, and takes the one that predicts best."""

    def __init__(self, coordinates: Coordinates, options: Options, condition: int) -> None:
        self._trainers = {
            name: kind(coordinates, options, condition)
            for name, kind in SURROGATES.items()
            if kind.applies(options, coordinates)
        }
        self._coordinates, self._options = coordinates, options
        self._may_classify = options.has_safeguards and not (
            options.has_noise or options.needs_values
        )
        self._features = None
        if options.has_safeguards and options.refit != "never" and not coordinates.rest:
            self._features = FeaturesTrainer(coordinates, options, condition)

        def train_one(*data: Any, **how: Any) -> tuple[Surrogate, Json]:
            # Afresh, as the elements that are kept, and their values, can change between steps.
            return Selection(coordinates, options, condition).train(*data, **how)

        self._vectors = VectorTrainer(coordinates, options, train_one)

    def train(
        self,
        points: Array,
        g: Array,
        states: Json,
        *,
        fresh: int,
        hurry: bool,
        elements: Elements | None = None,
        gradients: Array | None = None,
    ) -> tuple[Surrogate, Json]:
        """As `Trainer.train`, with each kind's state under its name.

        If g is the worst of several `elements`, a surrogate of those competes too, provided that
        it predicts g more nearly than those that learn from g alone.
        """
        candidates, following = dict[str, Surrogate](), {}
        # As for a report without the user's kernel, or a condition that has just come to matter.
        if not states or (states.keys() & SURROGATES.keys()) - self._trainers.keys() - {"modes"}:
            states, fresh = {}, len(g)
        kinds: list[tuple[str, Any, Any]] = [(*kind, g) for kind in self._trainers.items()]
        if elements:
            kinds.insert(0, ("vector", self._vectors, elements))
        for name, trainer, data in kinds:
            # A kind that came after `states` were stored had no part in the answer of that time.
            if fresh or name in states:
                state = parsed(trainer.state_type, states.get(name))
                candidate, following[name] = trainer.train(
                    points, data, state, fresh=fresh, hurry=hurry
                )
                candidates |= {name: candidate} if candidate else {}
                if candidate and candidate.is_final:
                    break
        best, plain = self._best_of([*candidates.values()], g), candidates.get("gaussian-process")
        has_part = fresh or "features" in states
        if (
            self._features
            and isinstance(plain, GaussianProcess)
            and has_part
            and self._stand_out(plain)
        ):
            state = parsed(FeaturesState, states.get("features"))
            like = following["gaussian-process"].fits[0]
            local, following["features"] = self._features.train(
                points, g, state, plain, like, fresh=fresh
            )
            best = _or_features(best, local, g) if local else best
        if fresh or "sides" in states:
            best, following["sides"] = self._or_classifier(best, points, g, states.get("sides"))
        if gradients is not None and isinstance(best, GaussianProcess):
            best = enhanced(best, points, g, gradients)
        return best, following

    def _stand_out(self, plain: Surrogate) -> bool:
        """Whether a band could. With noise there is no transform, so skew would pass for bumps."""
        if not self._options.has_noise:
            return True
        values, mean, _ = plain.leave_one_out()
        errors = np.abs(values - mean)
        return bool(
            np.quantile(errors, 0.75)
            < MOST_NOISY_MISFIT * np.subtract(*np.quantile(values, [0.84, 0.16])) / 2
        )

    def _best_of(self, candidates: list[Surrogate], g: Array) -> Surrogate:
        if len(candidates) > 1 and isinstance(candidates[0], OfElements):
            errors = [each.near_error(g) for each in candidates]
            if errors[0] > min(errors):
                candidates = candidates[1:]
        if self._options.is_low_fidelity and len(g) >= SETTLED_LEVEL_RUNS:
            candidates = [each for each in candidates if not each.traces] or candidates
        return min(candidates, key=lambda each: log_loss(each) - each.head_start)

    def _or_classifier(
        self, best: Surrogate, points: Array, g: Array, lost_with: float | None
    ) -> tuple[Surrogate, float | None]:
        """The classifier of the sides if it wins, and otherwise the log-loss that it last had."""
        options, fails, loss = self._options, int((g >= 0).sum()), log_loss(best)
        to_beat = CLASSIFIER_LOSS_SHARE * loss - tuning.SELECTION_MARGIN
        is_known = min(fails, len(g) - fails) >= FEWEST_CLASSIFIED
        if to_beat < 0 or not (is_known and self._may_classify):
            return best, lost_with
        # Further runs add to a loss, so it has no chance until the other's has overtaken that one.
        if lost_with is not None and lost_with > loss:
            return best, lost_with
        classifier = classify_sides(self._coordinates, points, g, options.device)
        own = log_loss(classifier)
        return (classifier, None) if own < to_beat else (best, own)


def _or_features(best: Surrogate, local: WithFeatures, g: Array) -> Surrogate:
    """A bump can stand in for a mode that few runs have shown, and so it must do clearly better."""
    if not isinstance(best, GaussianProcess | Maximum):
        return best
    if not local.is_outlined:
        return best if best.traces else replace(best, traces=local.traces)
    if isinstance(best, GaussianProcess):
        return local
    gain = _log_errors(best, g) - _log_errors(local, g)
    # One that is mapped has foretold its runs, and owes nothing to chance.
    if gain > (local.handicap if local.traces else 0):
        return local
    # A gate is slow to learn a smooth pocket, so the bump gets the runs that would prove it.
    is_rival = gain > 0 and best.has_gate
    return replace(best, traces=(*best.traces, *local.traces)) if is_rival else best


def _log_errors(surrogate: Surrogate, g: Array) -> float:
    """The sum of the logarithms of its leave-one-out errors on the limit states (n,)."""
    errors = np.abs(surrogate.inverse_transform(surrogate.leave_one_out().mean) - g)
    return float(np.log(errors + tuning.CREASE_BLUR * np.median(np.abs(g))).sum())


def surest(candidates: list[Surrogate], points: Array, g: Array) -> Surrogate:
    """By their errors and standard deviations, at the half of the runs (n, d) and (n,) nearer 0."""
    near = np.abs(g) <= np.median(np.abs(g))

    def doubt(surrogate: Surrogate) -> float:
        _, mean, std = (each[near] for each in surrogate.leave_one_out())
        std = np.maximum(std, surrogate.predict(points[near])[1])  # It may have a floor.
        low, centre, high = (surrogate.inverse_transform(mean + k * std) for k in (-1, 0, 1))
        return float(np.mean(np.abs(centre - g[near]) + (high - low) / 2))

    return min(candidates, key=doubt)


def log_loss(surrogate: Surrogate) -> float:
    """Minus the log-probability that it gives each run's side of the threshold, from the others.

    Unlike a density, this does not depend on the surrogate's transform.
    """
    values, mean, std = surrogate.leave_one_out()
    return -float(log_ndtr(np.where(values >= 0, mean, -mean) / std).sum())
