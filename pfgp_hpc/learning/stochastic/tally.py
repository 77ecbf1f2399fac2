"""What the drawn runs of one estimand come to."""

from dataclasses import dataclass, replace

import numpy as np

from pfgp_hpc.core import Array, Join
from pfgp_hpc.learning.stochastic.forecast import Forecast
from pfgp_hpc.learning.stochastic.sampling import OWN, WIDE
from pfgp_hpc.reliability.system import failures
from pfgp_hpc.reliability.weighted_runs import Control, Sums

# Runs that were drawn while the model knew under this share of today's probability had little
# chance to hit the rest. Without that rare heavy term they would be too low, so they are dropped.
LEAST_KNOWN = 0.4
# A run counts no more than so many times the earlier ones, or one rash fit would outweigh them all.
MOST_SHARE_GROWTH = 4.0


@dataclass(frozen=True, kw_only=True)
class Term:
    """Of one drawn run in one estimand, as far as it is known beforehand."""

    control: Control
    weight: float
    chance: float
    part: int  # of the density


@dataclass(frozen=True, kw_only=True)
class Tally:
    by_policy: tuple[Sums, Sums] = (Sums(), Sums())  # if a crash is safe, and if it is a failure
    conditions: tuple[Sums, ...] = ()  # of a system
    # How many runs have come from those parts of the density. They outlast the sums.
    own_runs: int = 0
    wide_runs: int = 0
    last_id: int = 0

    @property
    def runs(self) -> int:
        return self.by_policy[0].runs

    def control(self, forecast: Forecast) -> Control:
        """For the next runs. Each counts by the inverse of the variance that is expected of it."""
        sums, share = self.by_policy[0], forecast.spread**-2
        if sums.runs:
            share = min(share, MOST_SHARE_GROWTH * sums.shares / sums.runs)
        return Control(mean=forecast.mean, share=share)

    def is_outdated(self, forecast: Forecast) -> bool:
        sums = self.by_policy[0]
        return sums.expected < LEAST_KNOWN * forecast.own.estimate * sums.shares

    def afresh(self) -> "Tally":
        return Tally(own_runs=self.own_runs, wide_runs=self.wide_runs, last_id=self.last_id)

    def add(self, term: Term, g: Array, join: Join, id_: int) -> "Tally":
        """With a finished run, whose limit states are (c,)."""
        safe, failing = (
            sums.add(term.control, term.weight, term.chance, failed=bool(failed))
            for sums, (failed,) in zip(
                self.by_policy,
                (failures(g[None], join, each) for each in (False, True)),
                strict=True,
            )
        )
        # The model is of the whole system, and no help for a part of it.
        plain, conditions = replace(term.control, mean=0.0), []
        if len(g) > 1:
            before = self.conditions or (Sums(),) * len(g)
            for sums, failed in zip(before, np.greater_equal(g, 0).tolist(), strict=True):
                conditions.append(sums.add(plain, term.weight, 0.0, failed=failed))
        return Tally(
            by_policy=(safe, failing),
            conditions=tuple(conditions),
            own_runs=self.own_runs + int(term.part == OWN),
            wide_runs=self.wide_runs + int(term.part == WIDE),
            last_id=id_,
        )
