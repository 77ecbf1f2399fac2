"""The constants that several parts of the method share. Any other stands beside its use."""

from typing import NamedTuple

# Normal scores beyond this have a probability of 1e-19, and are treated as if they were here.
FARTHEST_SCORE = 9.0
# Points nearer than this, in standard normal space, are one point and are not run twice.
SAME_POINT = 1e-6


def runs_for_a_kernel(dimension: int) -> int:
    """About two runs for each length scale, and enough to fit the other hyperparameters."""
    return max(16, 2 * dimension + 4)


def least_first_batch(dimension: int) -> int:
    """Beyond 64, runs that are placed with what is known by then teach more."""
    return min(runs_for_a_kernel(dimension), 64)


# A fit costs runs^3, so hyperparameters are fitted on at most this many. Predictions use all.
MOST_FITTED_RUNS = 400
# Added to the diagonal, relative to the prior variance, so that duplicate points do no harm.
JITTER = 1e-10


class RefitRule(NamedTuple):
    """Fit again once the runs have grown by a factor, or by a smaller one after a surprise."""

    growth: float
    surprise: float  # the new runs' root-mean-square error, in predicted standard deviations
    growth_if_surprised: float


# Hyperparameters settle as runs^-0.5, so fits are spaced in proportion. Idle workers cost more
# than stale hyperparameters do, so a hurried learner waits longer.
REFIT = RefitRule(1.1, 2.0, 1.02)
HURRIED_REFIT = RefitRule(1.3, 4.0, 1.05)
# Enough prediction errors to tell their size to an eighth, yet all from the last few batches.
REMEMBERED_ERRORS = 32


# Up to so many, each input has a length scale, and the trend and the densities have all products.
FEW_INPUTS = 50


def most_fitted(dimension: int, *, is_mode: bool = False) -> int:
    """A fit must have more runs than inputs to see that the output is a plane in them all."""
    return max(MOST_FITTED_MODE_RUNS if is_mode else MOST_FITTED_RUNS, dimension + 150)


# A direction that is found from gradients takes so many of them.
RUNS_PER_DIRECTION = 4
# Among many inputs, an importance density has a shape in so many directions.
SHAPED_DIRECTIONS = 16


# A level that costs more would have to halve the full runs merely to pay for its paired ones.
DEAREST_LEVEL = 0.5


# The variance with which a label blurs the sign of the latent function: nearly not at all.
LABEL_NOISE = 1e-4


# The priors of a gate, or of a mode with few runs; the evidence chooses one. As for crashes, each
# has a length scale and its terms. All are negative at most inputs, with a slope of about 1.
MODE_SHAPES = {
    "plane": (
        1.2,
        {"mean": -2.0, "constant": 4.0, "variance": 1e-3, "linear": 1.0, "quadratic": 1e-4},
    ),
    "quadric": (
        1.2,
        {"mean": -2.0, "constant": 4.0, "variance": 0.01, "linear": 1.0, "quadratic": 0.05},
    ),
    "any smooth one": (1.2, {"mean": -2.0, "linear": 0.3, "quadratic": 0.03}),
}
# A search for modes makes many fits, so each is of at most so many runs.
MOST_FITTED_MODE_RUNS = 200
MOST_MODES = 16


def fewest_mode_runs(dimension: int) -> int:
    """For a mode's hyperparameters to be fitted: enough for a plane, and a few to test it."""
    return dimension + 4


# Up to so many times that number, such a fit is easily wrong, and other priors are tried too.
FEW_MODE_RUNS = 3
# Errors below this share of the spread earn a partition nothing, and break no bound.
CREASE_BLUR = 0.003
# In log-density: what each mode must gain, which is as much as its hyperparameters do by chance.
MODE_HANDICAP = 7
# Modes that pass that test are used, unless their log-loss on the runs' sides is worse by this.
SELECTION_MARGIN = 3.0
# The rounds of moving runs between modes, after each fit.
ASSIGNMENT_ROUNDS = 3
# An error of so many standard deviations is a surprise, and may be the first sign of a mode.
SURPRISE = 4.0


# Squares of more would overflow.
LARGEST_ELEMENT = 1e100


# Independent scramblings of the nodes. Their spread is the whole interval of a nearly exact
# surrogate, and nodes are added until it is small. With 8 it is too often small by chance.
NODE_REPLICATES = 16
# The fewest nodes, which resolve a common event to about a percent.
FEWEST_NODES = 2**13
# A bound on nodes * inputs, which sets the memory of a sweep.
MOST_NODE_COORDINATES = 2**23


# Their joint posterior costs the cube of their number, and fewer would add variance of their own.
VARIANCE_POINTS = 512
# A node that is misclassified less often than this would almost never be so on any of the paths,
# so it is bounded by Markov's inequality instead.
LEAST_SAMPLED_ERROR = 1e-5


# Every interval must survive so many independent draws from the inputs.
FEWEST_DRAWS = 8
# While the tolerance is not met, one run in this many explores.
RUNS_PER_EXPLORATION = 4


# So many full runs must have been aimed at the boundary, for it to be believed.
BOUNDARY_CHECKS = 6
# Exploration goes this much further out than the failures that matter: further out, a way to fail
# governs the output over a wider angle, and so is sooner seen.
EXPLORATION_OVERSHOOT = 1.3
# The failures that matter are at most this probable, and this rare while none is predicted.
COMMONEST_NEGLIGIBLE, RAREST_SOUGHT = 0.1, 1e-10
# An outlier exceeds its prediction by this share of the spread: a nearly exact surrogate has
# smaller ones that mean nothing.
LEAST_OUTLIER = 0.01


# Thirty independent points would do. Where many of them fail, more may not help.
MOST_WIDE_RUNS = 56


# Sampling waits for so many runs, by which smooth problems are mostly done.
SAMPLING_AFTER_RUNS = 96


# So many recent errors are needed to judge a surrogate by them.
FEWEST_PREDICTIONS = 16


# Points come back through physical units, which costs a few digits.
SAME_SAMPLE_POINT = 1e-4


# A thread's task of so many entries is long enough to be worth handing out.
TASK_ENTRIES = 2**20
