"""Wide exploration, which puts a safe run in nearly every half-space that could matter.

A failure mode that no run has shown is, to first order, a half-space u . v > index.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Mask, Space
from pfgp_hpc.learning import classes
from pfgp_hpc.learning.gaps import staggered
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.system import Event

# Wide exploration takes the ends of many inputs in this many groups.
GROUPS_OF_ENDS = 12
# A campaign looks into all but this share of the half-spaces that matter.
MISSED_DIRECTIONS = 0.05
# The directions that stand for them all, which tell that share to a tenth of itself. A plan aims
# at the second figure times that share, so that it need not be made twice.
DIRECTIONS, SEARCH_MARGIN = 2048, 0.8
# Each wide point lies in this share of them. More would take it further from any physical input.
HIT_CHANCE = 0.1
# The points to choose from, and the share of the directions for which one is worth running.
WIDE_CANDIDATES, LEAST_GAIN = 512, 0.005
# A plan that has begun goes on down to this share of that. Otherwise each step's new candidates
# would have one or two that are just worth running, and each would cost a batch.
FURTHER_GAIN_SHARE = 0.5
# While no failure is seen, the search begins at this reliability index, and goes out in steps.
FIRST_INDEX, SEARCH_STEP = 3.0, 0.5


@dataclass(frozen=True, eq=False)
class Search:
    detectable: float | None  # nearly every half-space that is this probable has had a safe run
    points: Array  # (k, d): what to run, for that to come down to the tolerance
    is_in_vain: bool = False  # whether it is over, and no failure that matters has been found


def search(
    event: Event, space: Space, evidence: Evidence, tolerance: float, *, rarest: float, seed: int
) -> Search:
    """How far the runs have looked, and where to look next. With no `tolerance`, up to `rarest`."""
    dimension, g = space.dimension, evidence.limit_states
    # A run that failed anyway would not have shown another way to fail.
    is_safe = evidence.answered & (event.limit_state(np.nan_to_num(g).T) < 0)
    safe = np.vstack([evidence.points[is_safe], np.zeros(dimension)])
    safe = np.vstack([safe, space.equivalents(evidence.points[is_safe])])
    tried = np.vstack([safe, evidence.points[~evidence.answered]])
    is_free = ~np.isin(np.arange(dimension), list(space.discrete))
    judged = _directions(generator(seed, "directions"), DIRECTIONS, is_free)
    if tolerance:
        index = -ndtri(np.clip(tolerance, 1e-19, tuning.COMMONEST_NEGLIGIBLE))
    else:
        index = max(_reach(_depths(judged, tried)) + SEARCH_STEP, FIRST_INDEX)
        index = min(index, -ndtri(rarest))

    def depths(directions: Array, *point_sets: Array) -> list[Array]:
        """Behind a point that is predicted to fail, there is little left to find."""
        known = np.where(_is_excluded(event, index * directions), index, 0.0)
        return [np.maximum(_depths(directions, points), known) for points in point_sets]

    rng = generator(seed, "classes", len(evidence.points))
    unseen_classes = classes.unseen(space, evidence.points, index, rng)
    if not is_free.any():
        return Search(None, unseen_classes)
    safe_depths, tried_depths = depths(judged, safe, tried)
    detectable = float(ndtr(-_reach(safe_depths)))
    ends = space.correlate(np.eye(dimension)).T[is_free]
    ends = np.vstack([ends, -ends])
    ends, unseen = ends[depths(ends, tried)[0] < index], judged[tried_depths < index]
    if len(unseen) <= MISSED_DIRECTIONS * len(judged) and not len(ends):
        return Search(detectable, unseen_classes)

    # The choice is made on other directions than are judged, which it would otherwise flatter.
    rng = generator(seed, "wide", len(evidence.points))
    aims = _directions(rng, DIRECTIONS, is_free)
    aims = aims[depths(aims, tried)[0] < index]
    candidates = classes.redrawn(space, _candidates(ends, index, is_free, rng), rng)
    candidates = candidates[~_is_excluded(event, candidates)]
    wide = _cover(candidates / index, ends, aims, unseen) * index
    return Search(detectable, np.vstack([unseen_classes, wide]))


def _candidates(ends: Array, index: float, is_free: Mask, rng: np.random.Generator) -> Array:
    """Wide points in any direction, and points beyond `ends` that are otherwise usual.

    There is one for each end or, of many, for each of some random groups of them.
    """
    wide = radius(index, int(is_free.sum())) * _directions(rng, WIDE_CANDIDATES, is_free)
    members, groups = np.eye(len(ends)), GROUPS_OF_ENDS
    if len(is_free) > tuning.MOST_WIDE_RUNS / 2 and len(ends) > groups:
        # Each end is in several, as some groups will be predicted to fail.
        turns = [rng.permutation(len(ends)) % groups for _ in range(groups)]
        members = np.vstack([turn == np.arange(groups)[:, None] for turn in turns])
    usual = rng.standard_normal((len(members), len(is_free)))
    shifts = members * (tuning.EXPLORATION_OVERSHOOT * index - usual @ ends.T)
    points = np.vstack([staggered(wide), staggered(usual + shifts @ ends)])
    return points.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE)


def _cover(candidates: Array, ends: Array, aims: Array, unseen: Array) -> Array:
    """Greedily, the candidates that go beyond 1 in the most directions among `ends` and `aims`.

    That goes on until all the ends are reached, and few of the `unseen` directions are left.
    """
    hits = candidates @ np.vstack([ends, aims]).T >= 1
    worth = np.repeat([LEAST_GAIN, 1 / DIRECTIONS], [len(ends), len(aims)])
    allowed = SEARCH_MARGIN * MISSED_DIRECTIONS * DIRECTIONS
    chosen: list[int] = []
    while len(unseen) > allowed or worth[: len(ends)].any():
        gains = hits @ worth
        least = LEAST_GAIN * (FURTHER_GAIN_SHARE if chosen else 1)
        if len(chosen) == tuning.MOST_WIDE_RUNS or gains.max(initial=0) < least:
            break
        chosen.append(int(gains.argmax()))
        worth[hits[chosen[-1]]] = 0
        unseen = unseen[unseen @ candidates[chosen[-1]] < 1]
    return candidates[chosen]


def radius(index: float, dimension: int) -> float:
    """How far out a point must be to lie in a fixed share of all half-spaces at `index`.

    In many dimensions this is sqrt(d) index / 1.28: the point is a draw from N(0, s^2 I) with
    s = index / 1.28.
    """
    squared_cosine = betaincinv(0.5, max(dimension - 1, 1) / 2, 1 - 2 * HIT_CHANCE)
    return index * max(squared_cosine**-0.5, tuning.EXPLORATION_OVERSHOOT)


def _is_excluded(event: Event, points: Array) -> Mask:
    """(n,): whether a run there is expected to fail or to crash."""
    means = event.means(points)
    return (event.limit_state(means) >= 0) | (means[len(event.conditions) :] >= 0).any(axis=0)


def _directions(rng: np.random.Generator, count: int, is_free: Mask) -> Array:
    """(count, d), among the continuous inputs. A discrete one cannot be taken any further out."""
    normals = rng.standard_normal((count, len(is_free))) * is_free
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)


def _depths(directions: Array, points: Array) -> Array:
    """(D,): how far the points go in each direction."""
    blocks = np.array_split(points, len(points) // 512 + 1)
    return np.max([(block @ directions.T).max(axis=0) for block in blocks], axis=0)


def _reach(depths: Array) -> float:
    return float(np.quantile(depths, MISSED_DIRECTIONS, method="higher"))
