"""Other designs and other targets, from a record's latest surrogate, in the user's names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfgp_hpc.assessment import Choice, Interval
from pfgp_hpc.errors import InputError
from pfgp_hpc.optimisation import alternatives
from pfgp_hpc.optimisation.choice import rounded
from pfgp_hpc.optimisation.search import Search
from pfgp_hpc.problem.variables import Variables
from pfgp_hpc.text import quote, suggest

_FACTORS = (100, 10, 1, 0.1, 0.01)
_GREATEST_TARGET = 0.5


@dataclass(frozen=True, kw_only=True)
class TradeOff:
    """The cheapest design if every target were `factor` times what it is. None is for none."""

    factor: float
    values: dict[str, float] | None  # of the one that is expected to meet them
    cost: float | None
    least_cost: float | None  # no design that meets them is cheaper
    sure_cost: float | None  # of the cheapest that the surrogates are sure of


@dataclass(frozen=True, eq=False)
class OtherDesigns:
    search: Search
    variables: Variables
    choice: Choice
    names: list[str]  # of each of the search's limits

    @cached_property
    def trade_off(self) -> list[TradeOff]:
        greatest = max(each.target for each in self.search.limits)
        factors = [each for each in _FACTORS if each <= 1 or each * greatest <= _GREATEST_TARGET]
        return [
            TradeOff(
                factor=factor,
                values=self.variables.named(rounded(self.search.designs, expected.design))
                if expected
                else None,
                cost=float(expected.cost) if expected else None,
                least_cost=least and float(least),
                sure_cost=float(sure.cost) if sure else None,
            )
            for factor, expected, sure, least in alternatives.costs_at(
                self.search, np.array(self.choice.values), factors
            )
        ]

    def probabilities(self, values: Mapping[str, float]) -> dict[str, Interval]:
        """Of the chosen design, with these `values` in place of its own."""
        own, design = self.variables, np.array(self.choice.values)
        for name, value in values.items():
            if name not in own.names:
                raise InputError(f"{quote(name)} is no design variable.{suggest(name, own.names)}")
            low, high = own.lower[j := own.names.index(name)], own.upper[j]
            if not (isinstance(value, int | float | np.number) and low <= value <= high):
                raise InputError(
                    f"{quote(name)} must be a number from {low:g} to {high:g}, not {quote(value)}."
                )
            design[j] = value
        return dict(zip(self.names, alternatives.probabilities(self.search, design), strict=True))
