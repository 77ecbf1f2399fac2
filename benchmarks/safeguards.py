"""How to switch each safeguard of the method off."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

# What to replace, and by what.
SAFEGUARDS = {
    "kernel-handicap": (
        "surrogates.gp.fitting.KERNEL_HANDICAPS",
        dict.fromkeys(["matern52", "squared-exponential", "matern32"], 0.0),
    ),
    "inflation": ("surrogates.gp.fitting.LARGEST_ERROR", 1.0),
    "stretched-design": ("learning.design.first_batch_stretch", lambda _: 1.0),
    "regular-exploration": ("tuning.RUNS_PER_EXPLORATION", 10**6),
    "wide-exploration": ("tuning.MOST_WIDE_RUNS", 0),
    "final-exploration": ("learning.rules.exploration.Exploration._final_size", lambda *_: 0),
    "boundary-checks": ("tuning.BOUNDARY_CHECKS", 0),
    "outliers": ("learning.gaps.MOST_OUTLIERS", 0),
    "follow-up": ("learning.rules.follow_up.FollowUp.propose", lambda *_: None),
    "features": ("surrogates.features.trainer.MOST_SEARCHED_RUNS", 0),
    "close-pairs": ("learning.rules.close_pairs.ClosePairs.applies", lambda _: False),
    "gate-shapes": ("surrogates.modes.members.SHAPES", ()),
    "roughness": ("reliability.calibration.ROUGHEST", float("inf")),
    "sides-as-modes": ("surrogates.modes.search.LEAST_JUMP", float("inf")),
    "error-floor": (
        "surrogates.reduction.reducer.WithRemainder.of",
        lambda surrogate, *_: surrogate,
    ),
    "least-width": ("learning.rules.cheaper_levels.FEW_FULL_RUNS", 0),
    "one-sided-bound": ("learning.estimate.if_one_sided", lambda interval, *_: interval),
}


@contextmanager
def without(names: Iterable[str]) -> Iterator[None]:
    with ExitStack() as stack:
        for target, replacement in map(SAFEGUARDS.__getitem__, names):
            stack.enter_context(mock.patch(f"pfgp_hpc.{target}", replacement))
        yield
