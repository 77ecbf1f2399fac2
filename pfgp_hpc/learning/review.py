"""One step's look at the estimands that a goal asks for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from pfgp_hpc.assessment import Interval
from pfgp_hpc.learning.diagnostics import conditions_of, status_of
from pfgp_hpc.learning.goals.protocol import Estimand, Status
from pfgp_hpc.learning.life_curves import LifeCurves
from pfgp_hpc.learning.prediction import Integrator, Prediction
from pfgp_hpc.learning.rules.protocol import Need
from pfgp_hpc.reliability import excess


@dataclass(eq=False)
class Review:
    """What costs time and steers no run is left out, until the campaign may end."""

    need_of: Callable[[Estimand], Need]
    integrator: Integrator
    is_last: bool  # whether no more runs can be had
    depth: int = 0  # how many looks have found no run wanting
    is_cut_short: bool = True  # whether a deeper one would tell more
    lives: dict[str, LifeCurves] = field(default_factory=dict)  # by the estimand's name
    _needs: dict[str, Need] = field(default_factory=dict)
    _conditions: dict[str, list[tuple[Prediction, Interval]]] = field(default_factory=dict)

    @property
    def in_full(self) -> bool:
        return self.is_last or self.depth > 0

    def deepen(self) -> bool:
        """Make the next look a deeper one, if that can tell more."""
        if self.is_last or not self.is_cut_short:
            return False
        self.depth, self.is_cut_short = self.depth + 1, False
        return True

    def need(self, estimand: Estimand) -> Need:
        if estimand.name not in self._needs:
            self._needs[estimand.name] = self.need_of(estimand)
        return self._needs[estimand.name]

    def status(self, estimand: Estimand) -> Status:
        need = self.need(estimand)
        # A narrow interval ends the campaign only once it has survived the rules' tests.
        is_open = need.required_runs or need.prediction.runs.is_waiting
        return status_of(need, None if is_open else need.estimate.stop)

    def with_conditions(self, estimand: Estimand) -> Status:
        """With each one's own probability and mean excess, as far as those are due."""
        need, status = self.need(estimand), self.status(estimand)
        if not self.in_full and (estimand.point or estimand.period):
            return status
        if estimand.name not in self._conditions:
            self._conditions[estimand.name] = list(conditions_of(need, self.integrator))
        parts = self._conditions[estimand.name]
        assessment = replace(status.assessment, conditions=tuple(own for _, own in parts))
        if self.in_full and not (estimand.point or need.prediction.posterior.unfolded):
            parts = parts or [(need.prediction, assessment.interval)]
            excesses = (excess.of_surrogate(each.bounds[0], own) for each, own in parts)
            assessment = replace(assessment, excesses=tuple(excesses))
        return replace(status, assessment=assessment)


# What is known of an estimand, and the needs that its runs are to be chosen for.
Assessor = Callable[[Estimand, Review], tuple[Status, list[Need]]]


def assess_event(estimand: Estimand, review: Review) -> tuple[Status, list[Need]]:
    return review.with_conditions(estimand), [review.need(estimand)]
