"""All that is known of the model from the runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pfgp_hpc.core import Evidence, Mask, Rows
from pfgp_hpc.learning.state import ModelState
from pfgp_hpc.reliability.system import SystemPosterior, failures
from pfgp_hpc.surrogates.protocol import Surrogate


class Trained(NamedTuple):
    """The surrogates of one level."""

    conditions: tuple[Surrogate, ...]
    rows: Rows  # of the level's runs that they were trained on, in their order


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior(SystemPosterior):
    runs: Evidence
    cheaper: dict[int, Trained]  # by level
    # A level's runs -> the surrogate of its crashes, if it has any.
    classify: Callable[[Evidence], Surrogate | None]
    state: ModelState  # with the runs, this rebuilds it
    is_separate: bool = False  # whether it was fitted for one threshold of a curve alone
    # If it takes a large system as one condition: the same, condition by condition.
    unfolded: "Posterior | None" = None

    @property
    def levels(self) -> tuple[int, ...]:
        """The cheaper ones that it rests on."""
        return self.events[0].levels

    @cached_property
    def failed(self) -> list[Mask]:
        """Under each crash policy, which of the finished runs are failures."""
        g = self.runs.limit_states[~self.runs.pending]
        return [failures(g, event.join, event.crash_fails) for event in self.events]

    @property
    def has_failure(self) -> bool:
        return bool(self.failed[0].any())
