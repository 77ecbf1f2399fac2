"""All that is known of the model from the runs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from pfgp_hpc.core import Evidence, Mask, Rows, Space
from pfgp_hpc.learning.state import ModelState
from pfgp_hpc.reliability.likelihood import Likelihood
from pfgp_hpc.reliability.system import SystemPosterior, failures
from pfgp_hpc.surrogates.protocol import Surrogate


class Trained(NamedTuple):
    """The surrogates of one level."""

    conditions: tuple[Surrogate, ...]
    rows: Rows  # of the level's runs that they were trained on, in their order


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior(SystemPosterior):
    space: Space  # of the runs
    runs: Evidence
    cheaper: dict[int, Trained]  # by level
    # A level's runs -> the surrogate of its crashes, if it has any.
    classify: Callable[[Evidence], Surrogate | None]
    state: ModelState  # with the runs, this rebuilds it
    # If it takes a large system as one condition: the same, condition by condition.
    unfolded: "Posterior | None" = None
    # If each condition is a history over a life: for each period, the surrogates of its elements.
    periods: tuple[tuple[Surrogate, ...], ...] = ()
    # By the point of a curve, those that have been fitted for other thresholds.
    separate: dict[str, "Posterior"] = field(default_factory=dict)

    @property
    def levels(self) -> tuple[int, ...]:
        """The cheaper ones that it rests on."""
        return self.events[0].levels

    def given(self, likelihood: Likelihood | None) -> "Posterior":
        events = tuple(replace(each, likelihood=likelihood) for each in self.events)
        return replace(
            self, events=events, unfolded=self.unfolded and self.unfolded.given(likelihood)
        )

    @cached_property
    def failed(self) -> list[Mask]:
        """Under each crash policy, which of the finished runs are failures."""
        g = self.runs.limit_states[~self.runs.pending]
        return [failures(g, event.join, event.crash_fails) for event in self.events]

    @property
    def has_failure(self) -> bool:
        return bool(self.failed[0].any())
