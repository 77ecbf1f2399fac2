"""Choose one design from the bracket, and those at which further runs would close it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pfgp_hpc.assessment import Choice, Stop
from pfgp_hpc.core import Array, DesignSpace
from pfgp_hpc.optimisation.bracket import MOST_RESERVE, Bracket, bracket, nodes_for
from pfgp_hpc.optimisation.descent import Optimum
from pfgp_hpc.optimisation.search import Search

# A design whose verdict has begun is kept while this share of its reserve is left, unless another
# is cheaper by the second share of the tolerance on the cost.
KEPT_RESERVE, WORTH_MOVING = 0.6, 0.25
# A check is of no interest at a design where it is surely below this share of its target.
INACTIVE = 0.5
FEWEST_DIGITS, MOST_DIGITS = 5, 13


@dataclass(frozen=True)
class Aim:
    values: tuple[float, ...]
    checks: tuple[int, ...]  # those that are in doubt there


@dataclass(frozen=True, kw_only=True)
class Progress:
    choice: Choice
    reserve: float
    aims: tuple[Aim, ...]  # for the next runs, unless the choice is due for its verdict
    due: Stop | None  # why the campaign may stop, if that verdict comes out as expected
    is_held: bool = False  # whether runs have been spent on that verdict


def progress(search: Search, earlier: Progress | None) -> Progress:
    known = [earlier.choice.values, *(each.values for each in earlier.aims)] if earlier else []
    found = bracket(search, starts := [*map(np.array, known)])
    likely = cache(
        lambda: search.likely([*starts[-1:], *(each.design for each in found.hopes[:1])])
    )
    held = earlier if earlier and earlier.is_held else None
    if found.least_cost == np.inf:
        if search.excess(likely(), -1) > 1:
            return _safest(search, found, likely(), held)
        found = replace(found, least_cost=search.lowest_cost)  # The descents have missed it.
    return _cheapest(search, found, likely, held)


def _cheapest(
    search: Search, found: Bracket, likely: Callable[[], Optimum], held: Progress | None
) -> Progress:
    sure, reserve, least = found.sure, found.reserve, found.least_cost
    allowed, kept = search.allowed(least), held and _if_still_sure(search, held)
    if held and kept:
        most = max(least + allowed, sure.cost + WORTH_MOVING * allowed) if sure else np.inf
        sure, reserve = (kept, held.reserve) if kept.cost <= most else (sure, reserve)
    choice = _choice(search.designs, (sure or likely()).design, least)
    if sure and search.designs.catalogues:
        relaxed = search.relaxed(sure)
        checks = tuple(np.flatnonzero(search.excesses(relaxed, 0) > INACTIVE).tolist())
        choice = replace(choice, relaxed=tuple(relaxed.design.tolist()), relaxed_checks=checks)
    due: Stop | None = None
    if sure and choice.cost <= least + allowed:
        due = "target"
    elif sure and found.is_settled:
        due = "nodes"
    aims = [] if due else [_aim(search, each, reserve) for each in (*found.hopes[:1], likely())]
    return Progress(
        choice=choice,
        reserve=reserve,
        aims=tuple(each for each in aims if each.checks) or _only(search, choice),
        due=due,
        is_held=bool(due or (sure and sure is kept)),
    )


def _if_still_sure(search: Search, held: Progress) -> Optimum | None:
    kept = search.at(np.array(held.choice.values), nodes_for(held.reserve))
    has_reserve = search.excess(kept, 0) * (1 + KEPT_RESERVE * held.reserve) <= 1
    return kept if has_reserve and search.excess(kept, 1) <= 1 else None


def _safest(search: Search, found: Bracket, best: Optimum, held: Progress | None) -> Progress:
    if held:
        kept = search.at(np.array(held.choice.values), nodes_for(MOST_RESERVE))
        if search.excess(kept, 0) <= (1 + MOST_RESERVE) * search.excess(best, 0):
            best = kept
    choice = _choice(search.designs, best.design, np.inf)
    aims = _only(search, choice)
    return Progress(choice=choice, reserve=found.reserve, aims=aims, due="target", is_held=True)


def _aim(search: Search, found: Optimum, reserve: float) -> Aim:
    high, low = (search.excesses(found, side) for side in (1, -1))
    is_open = (high > INACTIVE) & (high - low > reserve)
    return Aim(rounded(search.designs, found.design), tuple(np.flatnonzero(is_open).tolist()))


def _only(search: Search, choice: Choice) -> tuple[Aim]:
    return (Aim(choice.values, tuple(range(len(search.limits)))),)


def _choice(designs: DesignSpace, design: Array, least: float) -> Choice:
    values = rounded(designs, design)
    cost = float(designs.cost(np.array([values]))[0])
    return Choice(values, cost, min(least, cost) if least < np.inf else None)


def rounded(designs: DesignSpace, design: Array) -> tuple[float, ...]:
    """To a few digits, unless that would break a side constraint."""
    ranges = designs.upper - designs.lower
    places = np.ceil(np.log10(np.abs(design).clip(1e-3 * ranges, ranges))).astype(int).tolist()
    for digits in range(FEWEST_DIGITS, MOST_DIGITS):
        found = np.array(
            [round(x, digits - n) for x, n in zip(design.tolist(), places, strict=True)]
        )
        found[[*designs.catalogues]] = design[[*designs.catalogues]]
        found = found.clip(designs.lower, designs.upper)
        if (designs.slack(found[None]) >= 0).all():
            break
    return tuple(found.tolist())
