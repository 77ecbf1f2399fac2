"""Wide exploration, which puts a safe run in nearly every simple region that could matter.

A failure mode that no run has shown is, to first order, a half-space u . v > index. A resonance is
a band, and a joint weakness is a corner, or a pair of classes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Evidence, Mask, Space
from pfgp_hpc.learning import classes, regions
from pfgp_hpc.learning.gaps import staggered
from pfgp_hpc.learning.regions import Regions
from pfgp_hpc.numerics.sequences import generator
from pfgp_hpc.reliability.system import Event

# Wide exploration takes the ends of many inputs in this many groups.
GROUPS_OF_ENDS = 12
# A campaign looks into all but this share of the regions of each shape.
MISSED_SHARE = 0.05
# The directions that stand for them all, which tell that share to a tenth of itself. A plan aims
# at the second figure times that share, so that it need not be made twice.
DIRECTIONS, SEARCH_MARGIN = 2048, 0.8
# A band is sought by its shoulders, which show in the output far beyond the part that fails. They
# are taken to be this share of the index wide. A model that has one band is likely to have another,
# and so the search then goes on to the second figure.
BAND_WIDTH, FURTHER_BAND_WIDTH = 0.25, 0.14
# So many examples stand for the bands, the corners and the pairs of classes.
EXAMPLES = 1024
# Each wide point lies in this share of the half-spaces. More would take it further from any
# physical input.
HIT_CHANCE = 0.1
# The points to choose from, and the share of a shape's regions for which one is worth running.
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
    anywhere: float | None = None  # a region of any shape that is this probable has had a run


@dataclass(eq=False)
class _Shape:
    """The regions of one shape that no run has reached."""

    judged: Regions
    # The choice is made on other examples than are judged, which it would otherwise flatter.
    aims: Regions
    worth: float  # of reaching one
    allowed: float  # how many of the judged ones may be left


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
    directions = _directions(generator(seed, "directions"), DIRECTIONS, is_free)
    if tolerance:
        index = -ndtri(np.clip(tolerance, 1e-19, tuning.COMMONEST_NEGLIGIBLE))
    else:
        index = max(_reach(_depths(directions, tried)) + SEARCH_STEP, FIRST_INDEX)
        index = min(index, -ndtri(rarest))

    def unreached(found: Regions) -> Regions:
        """Behind a point that is predicted to fail, there is little left to find."""
        found = found.without(tried)
        return found[~_is_excluded(event, found.likeliest)] if len(found) else found

    def all_of(found: Regions) -> _Shape:
        found = unreached(found)
        return _Shape(found, found, LEAST_GAIN, 0)

    def most_of(judged: Regions, aims: Regions) -> _Shape:
        count = max(len(judged), 1)
        return _Shape(unreached(judged), unreached(aims), 1 / count, MISSED_SHARE * count)

    rng = generator(seed, "wide", len(evidence.points))
    unseen_classes = classes.unseen(space, evidence.points, index, rng)
    pairs = all_of(regions.pairs_of_classes(space, index, EXAMPLES))
    axes = space.axes[is_free]
    ends = all_of(regions.beyond(np.vstack([axes, -axes]), index))
    shapes, detectable = [pairs, ends], None
    if is_free.any():
        known = np.where(_is_excluded(event, index * directions), index, 0.0)
        detectable = float(ndtr(-_reach(np.maximum(_depths(directions, safe), known))))
        others, fixed = _directions(rng, DIRECTIONS, is_free), generator(seed, "regions")
        has_features = any(each.has_features for each in event.conditions)
        width = index * (FURTHER_BAND_WIDTH if has_features else BAND_WIDTH)
        shapes += [
            most_of(regions.beyond(directions, index), regions.beyond(others, index)),
            most_of(*(regions.bands(axes, index, width, EXAMPLES, each) for each in (fixed, rng))),
            most_of(*(regions.corners(axes, index, EXAMPLES, each) for each in (fixed, rng))),
        ]
    if all(len(each.judged) <= each.allowed for each in shapes):
        return Search(detectable, unseen_classes)

    candidates = _candidates(ends.judged.normals[0], index, is_free, rng)
    candidates = classes.redrawn(space, candidates, rng)
    if len(pairs.judged):
        candidates = np.vstack([candidates, classes.combined(space, pairs.judged, candidates, rng)])
    wide = _cover(candidates[~_is_excluded(event, candidates)], shapes)
    return Search(detectable, np.vstack([unseen_classes, wide]))


def _candidates(ends: Array, index: float, is_free: Mask, rng: np.random.Generator) -> Array:
    """Wide points in any direction, and points beyond `ends` that are otherwise usual.

    There is one for each end or, of many, for each of some random groups of them.
    """
    directions = _directions(rng, WIDE_CANDIDATES, is_free)
    # Along a diagonal all inputs are extreme at once. Inside the sphere lie the nearer bands.
    some = WIDE_CANDIDATES // 4
    directions[:some] = np.sign(directions[:some]) / np.sqrt(max(is_free.sum(), 1))
    directions[-some:] *= rng.uniform(0.4, 1, (some, 1))
    wide = radius(index, int(is_free.sum())) * rng.permutation(directions)
    members, groups = np.eye(len(ends)), GROUPS_OF_ENDS
    if len(is_free) > 2 * groups and len(ends) > groups:
        # Each end is in several, as some groups will be predicted to fail.
        turns = [rng.permutation(len(ends)) % groups for _ in range(groups)]
        members = np.vstack([turn == np.arange(groups)[:, None] for turn in turns])
    usual = rng.standard_normal((len(members), len(is_free)))
    shifts = members * (tuning.EXPLORATION_OVERSHOOT * index - usual @ ends.T)
    points = np.vstack([staggered(wide), staggered(usual + shifts @ ends)])
    return points.clip(-tuning.FARTHEST_SCORE, tuning.FARTHEST_SCORE)


def _cover(candidates: Array, shapes: list[_Shape]) -> Array:
    """Greedily, the candidates that reach the most regions, until few of each shape are left."""
    hits = [each.aims.hold(candidates).astype(np.float32) for each in shapes]
    worths = [np.full(len(each.aims), each.worth, dtype=np.float32) for each in shapes]
    left, chosen = [each.judged for each in shapes], list[int]()
    while len(chosen) < tuning.MOST_WIDE_RUNS:
        unfinished = [
            k for k, each in enumerate(shapes) if len(left[k]) > SEARCH_MARGIN * each.allowed
        ]
        gains = sum((hits[k] @ worths[k] for k in unfinished), np.zeros(len(candidates)))
        least = LEAST_GAIN * (FURTHER_GAIN_SHARE if chosen else 1 - 1e-6)
        if gains.max(initial=0) < least:
            break
        chosen.append(best := int(gains.argmax()))
        left = [each.without(candidates[[best]]) for each in left]
        for hit, worth in zip(hits, worths, strict=True):
            worth[hit[best] > 0] = 0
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
    return float(np.quantile(depths, MISSED_SHARE, method="higher"))
