"""Every constant that the method is tuned by, with its reason. None is a setting of the job.

Read them as `tuning.NAME` when they are needed, so that a benchmark can vary one.
docs/benchmarks.md measures those that are marked as safeguards.
"""

import math
from typing import NamedTuple

# --- The inputs

# Normal scores beyond this have a probability of 1e-19, and are treated as if they were here.
FARTHEST_SCORE = 9.0
# Quantile functions are tabulated this finely, which keeps the error of interpolation near 1e-6.
TABLE_STEPS_PER_SCORE = 512
# In standard deviations. A heavy tail would otherwise swamp every distance.
LARGEST_COORDINATE = 100.0
# Points nearer than this, in standard normal space, are one point and are not run twice.
SAME_POINT = 1e-6


# --- The first batch


def runs_for_a_kernel(dimension: int) -> int:
    """About two runs for each length scale, and enough to fit the other hyperparameters."""
    return max(16, 2 * dimension + 4)


def least_first_batch(dimension: int) -> int:
    """Beyond 64, runs that are placed with what is known by then teach more."""
    return min(runs_for_a_kernel(dimension), 64)


def first_batch_stretch(dimension: int) -> float:
    """Safeguard: unbounded inputs are spread this much wider, so that their tails are seen.

    It falls with the dimension, or every point would lie far from all probable inputs.
    """
    return min(1.5, math.sqrt(1 + 8 / dimension))


# Safeguard: a rare class of a discrete input gets about so many runs of the first batch.
RUNS_PER_CLASS = 4
# With so few combinations of discrete inputs, a surrogate would save little over running them.
MOST_ENUMERATED = 128


# --- Fitting the Gaussian process. Limit states are standardised, so one range suits all problems.


class Range(NamedTuple):
    """A hyperparameter's first value, its bounds, and a weak normal prior."""

    start: float
    low: float
    high: float
    prior_mean: float = 0.0
    prior_std: float = math.inf


# The kernel starts with all the variance. Either part of the trend can take over, or fade out.
LOG_VARIANCE = Range(0.0, -14.0, 9.0, 0.0, 3.0)
LOG_LINEAR_VARIANCE = Range(-2.0, -16.0, 6.0, -2.0, 3.0)
LOG_QUADRATIC_VARIANCE = Range(-4.0, -20.0, 6.0, -4.0, 3.0)
# Solvers have a little noise, from meshes and tolerances. Up to 3% of the spread needs no setting.
LOG_SLIGHT_NOISE = Range(-10.0, -23.0, math.log(1e-3))
LOG_LEARNED_NOISE = Range(-3.0, -12.0, 0.0)
# A bend of 40 is a logarithm over all the 17 digits of a float.
BEND = Range(0.0, -40.0, 40.0, 0.0, 4.0)
# Neither end is favoured for unbounded inputs. Bounded ones stay physical unless the data object.
UNBOUNDED_BLEND = Range(0.5, 0.0, 1.0)
BOUNDED_BLEND = Range(0.0, 0.0, 1.0, 0.0, 0.5)


def log_length(dimension: int) -> Range:
    """Distances between inputs grow as the root of the dimension, and so must length scales."""
    typical = math.log(1.5 * math.sqrt(dimension))
    return Range(typical - 0.5, -4.0, 7.0, typical, 1.5)


# Each fit also starts from one random place, as the last optimum may be local: with a bend in this
# range, and with all the logarithms of the length scales moved by an amount in that one.
RESTART_BENDS, RESTART_LENGTH_SHIFTS = (-6.0, 6.0), (-1.5, 0.5)
# L-BFGS stops early. Hyperparameters are uncertain by far more, and the next fit goes on from here.
OPTIMISER_LIMITS = {"maxfun": 60, "ftol": 1e-4, "gtol": 0.05}
# The kernels that "auto" chooses from. Matérn 1/2 is as rough as a random walk, which no solver is.
# Safeguard: each must beat the roughest by this much log-likelihood. One that is too smooth for a
# crease is sure of itself where it is wrong.
KERNEL_HANDICAPS = {"matern52": 2.0, "squared-exponential": 6.0, "matern32": 0.0}
# A fit costs runs^3, so hyperparameters are fitted on at most this many. Predictions use all.
MOST_FITTED_RUNS = 400
# Up to this many runs a fit is so cheap that every kernel is tried every time.
CHEAP_FIT_RUNS = 128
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
# Safeguard: standard deviations are inflated by the recent errors. Their weight halves every so
# many runs, and an outlier counts only up to so many standard deviations, as a refit follows it.
ERROR_HALF_LIFE, LARGEST_ERROR = 12, 3.0


# --- Many inputs

# Up to so many, each input has a length scale, and the trend and the densities have all products.
FEW_INPUTS = 50
# The trend in the rest: linear, quadratic and radial. The rest are scaled by their share already.
LOG_REST_VARIANCES = (
    Range(0.0, -16.0, 9.0, 0.0, 3.0),
    Range(-3.0, -25.0, 9.0, -3.0, 4.0),
    Range(-2.0, -25.0, 9.0, -2.0, 4.0),
)


def most_fitted(dimension: int, *, is_mode: bool = False) -> int:
    """A fit must have more runs than inputs to see that the output is a plane in them all."""
    return max(MOST_FITTED_MODE_RUNS if is_mode else MOST_FITTED_RUNS, dimension + 150)


# The network: its units, its steps, and its step size at first and at last.
NETWORK_UNITS, NETWORK_STEPS, NETWORK_RATES = 16, 400, (0.03, 0.003)
# On each input and on each direction, in units of what chance alone would gain from one.
NETWORK_PENALTIES = (1.5, 0.0), (0.7, 0.0), (0.3, 0.0), (0.0, 0.03), (0.0, 0.1), (0.0, 0.4)
HELD_OUT_SHARE = 0.2
# The plane that it starts from leaves about this share of the variance to other terms.
RIDGE = 0.1
# An input is active if its mean square slope is so many times the median's, and this share of all.
MOST_ACTIVE_INPUTS, ACTIVE_OVER_MEDIAN, LEAST_ACTIVE_INPUT = 16, 30.0, 1e-4
# A direction that is estimated from values costs runs as all the inputs do, so it must be strong.
MOST_ESTIMATED_DIRECTIONS, LEAST_ACTIVE_DIRECTION = 4, 0.01
RUNS_PER_DIRECTION = 4
# With less than this share of the variance, the rest need no runs of their own in a fit.
IDLE_REST = 0.02
SUBSPACE_DECIMALS = 6
# A new subspace starts every fit afresh, so it waits until the runs have grown by this factor.
SUBSPACE_GROWTH, HURRIED_SUBSPACE_GROWTH = 1.2, 1.4
# Safeguard: the errors of at most so many recent runs are a floor on the standard deviation. Until
# there are enough, it is this share of the outputs' spread.
MOST_TESTS, UNTESTED_ERROR = 64, 0.2
REMAINDER_CORRELATION = 0.5
# An importance density has a shape in so many directions, found at points up to this much wider.
SHAPED_DIRECTIONS, DIRECTIONS_STRETCH = 16, 2.0
# Wide exploration takes the ends of many inputs in this many groups.
GROUPS_OF_ENDS = 12


# --- Gradients

# With more inputs than this, gradients find a subspace. With no more, they are data themselves.
FEW_SLOPES = 12
# The values and slopes that a process is conditioned on: the latest, as each step factorises anew.
MOST_SLOPES = 1200
# A slope is taken over this step, and has this share of its prior variance as noise.
SLOPE_STEP, SLOPE_NOISE = 1e-4, 1e-6
# From so many on, gradients that miss the rise between runs by this share get a warning.
FEWEST_TESTED_GRADIENTS, GRADIENT_MISMATCH = 24, 0.2


# --- Cheaper levels


def least_guided_batch(dimension: int) -> int:
    """The full model's first batch: enough for a plane and the guide's factor."""
    return min(max(8, dimension + 2), 32)


def level_trial(usual: int, cost: float) -> int:
    """A level's first batch, and how many paired runs it gets to prove useful.

    It costs about a seventh of the `usual` first batch, which is all that a useless level wastes.
    """
    return min(math.ceil(0.15 * usual / cost), 4 * usual)


def most_level_runs(dimension: int) -> int:
    """Beyond these a level gets only paired runs, as the driver's time grows with their square."""
    return 512 + 2 * dimension


# With fewer answers than this, a level guides nothing.
FEWEST_GUIDING_RUNS = 4
# Among so many cheap runs, a mode that few have shown is mostly a ripple of the coarse mesh. Its
# doubt would be passed on to the full model, and no number of runs would remove it.
SETTLED_GUIDE_RUNS = 256
# A guide is used if it cuts the leave-one-out errors to this share. Chance alone gives some cut.
GUIDED_ERROR = 0.7
# In its standard deviations over the runs. Further out, its square would swamp the covariance.
FARTHEST_GUIDE = 1e3
# A batch of cheap runs adds this share to their number, so that the driver makes few steps.
LEVEL_GROWTH = 0.5
# It is worth a step of the driver if it should take this share from the probability's variance.
LEAST_LEVEL_GAIN = 0.1
# Safeguard: with under so many times the usual first batch of full runs, the surrogate's own error
# is poorly known. Its interval is then given no narrower than the tolerance, or than this share.
FEW_FULL_RUNS, LEAST_GUIDED_WIDTH = 3, 0.1
# Below this correlation with the dearer level's runs, a level is not even tried as its guide.
LEAST_CORRELATION = 0.5
# What the driver spends on a run. It is added to the times of levels whose cost is measured.
DRIVER_SECONDS_PER_RUN = 0.01
# A level that costs more would have to halve the full runs merely to pay for its paired ones.
DEAREST_LEVEL = 0.5
# A level that has crashed so often and never answered is not run again until the next start.
HOPELESS_LEVEL = 8


# --- Ties

# Runs whose normal scores agree to so many decimals are repeats, and not ties.
TIE_DECIMALS = 4
# Rounding is told from the levels nearest to the threshold. Fewer can look evenly spaced by chance.
NEAR_LEVELS, FEWEST_LATTICE_LEVELS = 8, 4
# A level that is not the outermost is a plateau if it has this share of the runs.
PLATEAU_SHARE = 0.1
# A value is a sentinel if it is this many times further from the threshold than the next one.
SENTINEL_GAP = 1e4
# No step is taken to be longer than this many of the usual ones: that is one significant digit.
LONGEST_STEP = 10
# With so many runs on each of two levels and none between, they are taken to be neighbours.
NEIGHBOUR_TIES = 3
# An output leaves its plateau without a jump if a run is this near the threshold, or safe. In units
# of the outputs' spread; a jump that is smaller moves the probability by about a percent.
EDGE_NEARNESS = 0.005


# --- Censored data

# The bounds that each round of expectation propagation may have, in all: a pass costs their cube.
# Priors are compared on the shorter rounds.
BOUND_ROUNDS, SHAPE_ROUNDS = (96, 192, 288), (64, 128)
# A bound is left out if the posterior breaks it with less than this chance.
MET_BOUND = 1e-3
# All sites are updated at once, which oscillates unless it is damped.
PROPAGATION_PASSES, PROPAGATION_DAMPING = 16, 0.6
# In standard deviations. A bound that is missed by more is taken to be missed by this.
FARTHEST_BOUND = 300.0
# Relative to the prior's. A site with none would need infinite noise.
LEAST_SITE_PRECISION = 1e-6
# The variance with which a label blurs the sign of the latent function: nearly not at all.
LABEL_NOISE = 1e-4


# --- Modes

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
# A mode that was found late is often a steep one. In units of the outputs' spread.
MODE_SLOPES = (1.0, 5.0)
# The noise variance of a mode whose hyperparameters are a guess.
GUESSED_NUGGET = 1e-4
# A mode has fewer runs than the whole, too few to choose a kernel by. Its creases are gone.
MODE_KERNEL = "matern52"
# A fit for a mode also starts with the kernel and the quadratic trend all but switched off.
PLANAR_LOG_VARIANCE = -7.0
# A search makes many fits, so each is of at most so many runs, and it ends at the second figure.
MOST_FITTED_MODE_RUNS, MOST_SEARCHED_RUNS = 200, 1500
MOST_MODES = 16


def fewest_mode_runs(dimension: int) -> int:
    """For a mode's hyperparameters to be fitted: enough for a plane, and a few to test it."""
    return dimension + 4


# Up to so many times that number, such a fit is easily wrong, and other priors are tried too.
FEW_MODE_RUNS = 3
# Errors below this share of the spread earn a partition nothing, and break no bound.
CREASE_BLUR = 0.003
# A mode whose bounds have less than minus this log-probability may set in with a jump.
UNLIKELY_BOUNDS = 10.0
# For the report's curves: a gate rises by so many spreads of the output over a standard deviation.
GATE_STEEPNESS = 100.0
# Between the average errors of two modes. With none, the errors of ten like modes were taken to
# cancel, and in fact added up.
MODE_CORRELATION = 0.5
# The shares of the inputs to which a mode may apply.
MODE_SHARES = (0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 0.999)
# In log-density: what each mode must gain, which is as much as its hyperparameters do by chance.
MODE_HANDICAP = 7
# Likewise for each run. To have modes at all must cut the errors to a third, as a rough function
# can always be cut into pieces that fit a little better. Each further mode must add the second.
MODE_HANDICAPS_PER_RUN = 1.0, 0.02
# Modes that pass that test are used, unless their log-loss on the runs' sides is worse by this.
SELECTION_MARGIN = 3.0
# A classifier of the sides throws the values away, and is surer than it should be of a shape that
# it cannot take. So it must have less than this share of that log-loss, less that margin.
CLASSIFIER_LOSS_SHARE = 0.5
# It is tried once so many runs lie on each side.
FEWEST_CLASSIFIED = 4
# A partition is refitted at most so often, with so many rounds of moving runs in between. It is
# given up if twice its last gain would not do; before the first, that is taken as this much a run.
SETTLING_TURNS, ASSIGNMENT_ROUNDS, HOPED_GAIN_PER_RUN = 4, 3, 0.5
# An error of so many standard deviations is a surprise, and may be the first sign of a mode.
SURPRISE = 4.0
# A thorough search takes seconds, so it waits until the runs have grown by this factor.
SEARCH_GROWTH = 1.25


def least_search(dimension: int) -> int:
    """The runs for a thorough search: enough for several planes."""
    return max(48, 6 * dimension)


# The fit of a maximum of planes. Its softness and step size fall from the first pair to the second.
# Steps this long shake it out of local optima; halving or doubling the rest changes little.
PLANE_STARTS, PLANE_STEPS, PLANE_PENALTY, PLANE_CURVATURE = 6, 1500, 1e-3, 0.2
PLANE_SCHEDULE = (0.4, 0.3), (0.01, 0.02)


# --- Vector outputs

# An element is left out unless some run has taken it this share of the way from its median to the
# threshold. While no run has failed, it is a share of the furthest that any element has gone.
NEAR_ELEMENT_SHARE = 0.2
# The hyperparameters are fitted to so many elements: those that are the worst in some run.
MOST_FITTED_ELEMENTS = 16
# Of many elements, so many at most get a surrogate of their own for having failed by surprise.
MOST_SURPRISING_ELEMENTS = 4
# The reduced basis has at most so many vectors, and none under this share of the first.
MOST_BASIS_VECTORS, BASIS_TOLERANCE = 96, 1e-5
# A basis with so many entries costs a node about as much as one more Gaussian process.
BASIS_ENTRIES_PER_PROCESS = 2**13
# In units of its spread, times the shared standard deviation. An exact fit must not divide by 0.
LEAST_ELEMENT_STD = 1e-3
# Squares of more would overflow.
LARGEST_ELEMENT = 1e100


# --- The classifier of crashes

# The shapes that a region of crashes may have; the evidence chooses one. Each has a length scale,
# over the root of the dimension, and the terms in which its prior differs from the plainest.
CRASH_SHAPES = {
    "scattered runs": (0.03, {"mean": -1.8, "constant": 0.1}),
    "patches": (0.5, {"mean": -1.0, "constant": 0.1}),
    "one smooth region": (1.2, {"mean": -0.5, "linear": 1.0, "quadratic": 1.0}),
    "beyond a plane": (1.2, {"mean": -0.5, "constant": 0.5, "variance": 0.01, "linear": 1.0}),
    "far in the tails": (
        1.2,
        {"mean": -2.0, "constant": 0.1, "variance": 0.01, "linear": 0.5, "quadratic": 0.02},
    ),
}
# Each pass of expectation propagation costs labels^3.
MOST_LABELS = 400
# A label gives only a sign, so a planned run is taken to leave this share of the variance.
LABEL_LOOKAHEAD_NOISE = 0.3


# --- Integration

# Independent scramblings of the nodes. Their spread is the whole interval of a nearly exact
# surrogate, and nodes are added until it is small. With 8 it is too often small by chance.
NODE_REPLICATES = 16
# The fewest nodes, which resolve a common event to about a percent.
FEWEST_NODES = 2**13
# With fewer failing nodes than this among those, importance sampling takes over.
ENOUGH_FAILING_NODES = 800
# Nodes are added until they cause at most this share of the half-width, or until the half-width is
# this share of the tolerance: a nearly exact surrogate would otherwise call for nodes without end.
INTEGRATION_SHARE, AMPLE_PRECISION = 0.05, 1 / 3
# Bounds on nodes * runs^2 and on nodes * inputs, which set the time and the memory of a sweep. The
# limit that follows from them is kept between two powers of two.
MOST_SWEEP_WORK, MOST_NODE_COORDINATES = 2**38, 2**23
NODE_LIMIT_POWERS = 15, 20
# Among many inputs a density can be poor. Where that alone stands in the way, the second bound is:
UTMOST_NODE_COORDINATES = 2**25
# How many standard deviations settle a node. The chance that is then ignored, 3e-7 or 1e-15, is
# far below the probabilities for which such nodes are used.
CERTAIN_PLAIN, CERTAIN_WEIGHTED = 5.0, 8.0
# Variances from this many of the first runs are cheap bounds, and settle most nodes.
SWEEP_STAGES = 128, 512, 2048


# --- Importance sampling


def pilot_size(dimension: int) -> int:
    """The points of one round of cross-entropy. More inputs make the weights more uneven."""
    return 2**11 if dimension < 8 else 2**12


# Each round reaches about three standard deviations further, and scores end at nine.
CROSS_ENTROPY_ROUNDS = 6
# Weights are tempered, by powers of this step, until this share of the points counts. The search
# ends once they need no power below the last figure.
TEMPERING_STEP, LEAST_EFFECTIVE_SHARE, FINAL_POWER = 0.7, 1 / 16, 0.6
# The numbers of components that are tried, and the share of the points that fits them. The other
# points choose between them.
COMPONENT_COUNTS, FITTING_SHARE = (1, 2, 4, 8, 16), 0.6
# A point with less than this share of the average weight would only cost time.
NEGLIGIBLE_WEIGHT = 1e-2
# Seeds from k-means++ are near their regions already, and the density need not be exact.
MIXTURE_STEPS = 4
# A fitted covariance is blended with the identity by at least the rest: tails must stay wide.
MOST_COVARIANCE_TRUST = 0.8
# The defensive part: the inputs' own density, and copies that are wide enough to reach these
# radii. They bound every weight, and see regions that the fitted components have missed.
DEFENSIVE_RADII, DEFENSIVE_SHARES = (0.0, 3.0, 7.0), (0.15, 0.05, 0.05)
# A wider copy would put most of its points past the farthest score.
WIDEST_DEFENSIVE_SCALE = 3.5
# The last density is kept, and with it the sweeps of its nodes, unless its weights have a second
# moment this much larger than a new one's. The error of integration is then at most a tenth more.
KEPT_DENSITY_MOMENT = 1.2
# Any density is valid, so it is rounded to this many decimals, which keeps the state small.
DENSITY_DECIMALS = 3
# A second density is fitted to nodes with at least this chance of failure. It takes the first
# figure of them to be worth it, and more than the second would only cost time.
GUIDE_CHANCE, GUIDE_COUNTS = 0.01, (32, 2**13)


# --- The variance of the probability

# Their joint posterior costs the cube of their number, and fewer would add variance of their own.
VARIANCE_POINTS = 512
# Enough for the root mean square to about 2%.
POSTERIOR_PATHS = 1024
# A node that is misclassified less often than this would almost never be so on any of the paths,
# so it is bounded by Markov's inequality instead.
LEAST_SAMPLED_ERROR = 1e-5
# The factor of their correlations may leave out this much variance, which makes paths cheap.
PATH_TOLERANCE = 1e-3


# --- Learning functions

# A large batch needs room to spread out, so it is chosen from this many candidates a point.
CANDIDATES_PER_POINT = 4
# A planned run is taken to leave this share of its variance, which keeps the updates stable.
LOOKAHEAD_NOISE = 1e-3
# At a candidate, a condition with less than this share of the leading one's influence is ignored.
LEAST_INFLUENCE = 1e-3
# Rejection sampling is given up after about the cost of a sweep, and tries so many points at once.
MOST_REJECTION_TRIES, REJECTION_TRIES_AT_ONCE = 2**18, 1536


# --- Exploration

# Safeguard: while the tolerance is not met, one run in this many explores. After so many runs
# the gaps are small, and it is one in the square of that.
RUNS_PER_EXPLORATION, EXPLORATION_SLOWS_AFTER = 4, 160


def final_exploration(dimension: int, batch: int, tolerance: float) -> int:
    """Safeguard: how many exploration points an interval must survive once it meets the tolerance.

    Wide exploration may ask for more. Far out in the tails, a way to fail shows in a narrower range
    of directions.
    """
    return max(8, batch // 2, _for_tails(dimension, tolerance))


def guided_exploration(dimension: int, tolerance: float) -> int:
    """In place of that, where a cheaper level is the guide. The boundary checks add to it."""
    return max(4, _for_tails(dimension, tolerance))


def _for_tails(dimension: int, tolerance: float) -> int:
    return min(8 * dimension, 40) if tolerance < 1e-5 else 0


# Safeguard: so many full runs must have been aimed at the boundary. A plane or a cheaper level can
# be exact everywhere but there, and the surrogate then sees no reason to go there.
BOUNDARY_CHECKS = 6
# The boundary is known well enough for them once the half-width is this share of the estimate.
CHECKED_AT = 0.3
# They are spread over so many nodes, the nearest to the threshold of sixteen times as many.
BOUNDARY_NODES = 512
# Exploration goes this much further out than the failures that matter: further out, a way to fail
# governs the output over a wider angle, and so is sooner seen.
EXPLORATION_OVERSHOOT = 1.3
# The failures that matter are at most this probable, and this rare while none is predicted.
COMMONEST_NEGLIGIBLE, RAREST_SOUGHT = 0.1, 1e-10
# At least so many candidates, and so many a point, to find the largest gaps among.
EXPLORATION_CANDIDATES, EXPLORATION_CANDIDATES_PER_POINT = 2048, 8
# A candidate's least radius is drawn from this range and clipped to [0, 1]. So about a third lie on
# the sphere of exploration, and about a quarter stay as the inputs' density draws them.
CANDIDATE_RADII = -0.5, 1.7
# Radii differ by up to this share, which is enough to show in an output of four digits.
STAGGER = 0.02
# Only the worst outliers are followed up, and only if they exceed their prediction by this share of
# the spread: a nearly exact surrogate has outliers that mean nothing.
MOST_OUTLIERS, LEAST_OUTLIER = 8, 0.01
# How far around an outlier to look, as a share of the radius of exploration.
OUTLIER_RANGE = 0.4


# --- Wide exploration

# Safeguard: a campaign looks into all but this share of the half-spaces that matter.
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
# Thirty independent points would do. Where many of them fail, more may not help.
MOST_WIDE_RUNS = 48
# While no failure is seen, the search begins at this reliability index, and goes out in steps.
FIRST_INDEX, SEARCH_STEP = 3.0, 0.5


# --- Finishing by sampling

# Smooth problems are mostly done by the first figure. An interval needs the second, of draws.
SAMPLING_AFTER_RUNS, FEWEST_SAMPLED = 96, 32
# The density is made for standard deviations this much wider than the surrogate's. That costs at
# most a quarter more runs, and makes rare heavy terms, which a sample can miss, far lighter.
SAMPLING_STRETCH = 1.3
# The share of the draws that take the nodes as they come, and the nodes that they are drawn from.
SAMPLING_DEFENCE, SAMPLING_NODES = 0.1, 2**14
# The interval allows for one more misclassified run, at least so many standard deviations out.
DOUBTFUL_MARGIN = 1.5
# The runs that this adds to the normal approximation's, for each unit of spread over tolerance.
SAMPLING_OVERHEAD = 8
# The interval is looked at after every batch, and so has only this share of alpha.
SAMPLING_ALPHA_SHARE = 0.5


# --- Stopping and warnings

# A region of crashes need only be measured to this share of its own probability.
CRASH_REGION_PRECISION = 0.25
# More runs are of no use once the surrogate causes under the first share of the half-width, if the
# tolerance is under the second: the rest is integration error.
NODE_LIMITED_SHARE, NODE_LIMITED_TOLERANCE = 1 / 3, 0.9
# The history keeps an interval for each 4% of growth, so that the state stays small.
HISTORY_SPACING = 1.04
# Plain Monte Carlo narrows as runs^-0.5, and a surrogate that does little better has stalled. That
# is judged from so many runs on, and over a history in which they grew by this factor.
STALLED_RATE, STALLED_AFTER_RUNS, STALLED_OVER_GROWTH = 0.7, 100, 1.5
# A surrogate mispredicts if this share of at least so many runs were off by so many standard
# deviations, which chance alone all but never gives.
MISPREDICTED_SHARE, FEWEST_PREDICTIONS, MISPREDICTED_BY = 0.2, 16, 3.0
# Not so if its leave-one-out errors are under this share of the spread: then they do no harm.
NEARLY_EXACT = 0.01


# --- Verdicts and curves

# For a verdict before the tolerance is met, the interval is stretched by this factor. A normal
# interval of 2.1 standard errors then has 3.2, about as in Haybittle and Peto's rule.
EARLY_LOOK_STRETCH = 1.5
# The sequential test has half of each batch, once the estimate is so many times the target. It
# draws from this surer share of the predicted region, and bets that a draw fails with this chance.
TESTED_FROM, TESTED_SHARE, TESTED_CHANCE = 4.0, 0.6, 0.7
# Its bound stands beside the interval, and so has only this share of alpha.
TEST_ALPHA_SHARE = 0.2
# With a target and no failure in sight, the search goes on to this share of the target, and for
# so many runs. Then the surrogate's own upper bound is believed.
RAREST_SHARE_OF_TARGET, RUNS_FOR_A_BOUND = 1 / 30, 96
# The ends of a crossing's bracket are aimed so many tolerances from its probability. At 1, half
# of their intervals would touch it. At a jump no aim succeeds, so only so many values are tried.
CROSSING_OFFSET, MOST_CROSSING_TRIES = 1.5, 10


def checks_for_a_point(points: int, is_guided: bool) -> int:
    """The boundary checks of each of a curve's points. Neighbours check each other too."""
    return BOUNDARY_CHECKS if is_guided else -(-BOUNDARY_CHECKS // min(points, 3))


# --- Monte Carlo and quasi-Monte Carlo

# Enough scramblings that Student's quantile is within a tenth of the normal one.
QMC_REPLICATES = 16
# With fewer failures, or safe runs, for each replicate, their means are too far from normal.
LEAST_HITS_PER_REPLICATE = 4
# Plain Monte Carlo grows by this factor a batch, and so overshoots its need by at most that.
MONTE_CARLO_GROWTH = 1.25
# The campaign stops at the first interval that is narrow enough, which favours those that are so
# by chance. So each is made with only this share of alpha. The manual has the coverage.
BINOMIAL_ALPHA_SHARE, STUDENT_ALPHA_SHARE = 0.7, 0.5
# Points come back through physical units, which costs a few digits.
SAME_SAMPLE_POINT = 1e-4


# --- The audit

# The shares of its runs from the inputs' own density, which bounds the weights, and from a wide
# copy, which reaches missed regions. Up to the third figure the rest follow the predicted failures,
# and beyond it the surrogate's doubt.
AUDIT_OWN_SHARE, AUDIT_WIDE_SHARE, AUDIT_DEFENCE = 0.37, 0.33, 0.82
# Nodes are cheap beside runs, so there are many to draw from. So many runs share one set of them.
AUDIT_NODES, AUDIT_RUNS_AT_ONCE = 2**17, 2**13
# The surrogate was sure of a prediction if it gave the opposite less than this chance.
AUDIT_SURE = 1e-4
# Runs that it got wrong all the same are harmless, if they weigh under this share of the estimate.
AUDIT_NEGLIGIBLE = 0.01


# --- Analysis for the report

# A variance costs runs^2, so long campaigns get fewer nodes and coarser grids: about a second's.
MOST_ANALYSIS_WORK, ANALYSIS_NODES, FEWEST_ANALYSIS_NODES = 2**34, 2**15, 2**12
# Enough redrawn cases for a total effect to about 0.01.
TOTAL_EFFECT_REDRAWS = 2048
# With fewer failing cases than this, or fewer safe ones, a ranking would be noise.
FEWEST_RANKED_CASES = 20
# More bins of equal probability would add more noise than detail.
MOST_SEPARATION_BINS = 32
# Searches for design points: twice as many as the report shows regions.
DESIGN_POINT_SEARCHES = 8
# Among many inputs, each takes the slopes at so many points in turn.
DESIGN_POINT_ROUNDS = 5
# Design points nearer than this, in standard deviations, are one. A region with less than this
# share of the probability is not worth a column.
SAME_DESIGN_POINT, LEAST_REGION_SHARE = 0.5, 0.02
# The step of finite differences: small beside a length scale, and large beside rounding.
DIFFERENCE_STEP = 0.01
# For the index's derivatives, the end of a stretch of failure is sought at these distances, and
# then by so many bisections. Far out the steps grow, as what lies there has little probability.
LINE_STEPS, LINE_BISECTIONS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 18), 9
# A bound on lines * runs * inputs, which is a few seconds' work, and the fewest lines of an input.
MOST_LINE_WORK, FEWEST_LINES = 2**27, 512


# --- Speed and memory. These change no result beyond its rounding.

# The cache of a sweep is as large as its nodes, so a system of more conditions keeps none.
MOST_CACHED_SWEEPS = 16
# Beyond this many, threads wait for memory.
MOST_THREADS = 16
# The entries of a table look-up, and the points of a mixture's density, that fit in a core's cache.
LOOKUP_TILE_ENTRIES, MIXTURE_TILE_ROWS = 2**16, 1024
# Nodes are drawn in stretches of this many, which threads can share.
NODES_DRAWN_AT_ONCE = 2**14
# A thread sweeps a stretch of its own if it has this many nodes, and so few half-empty tiles.
NODES_SWEPT_AT_ONCE = 2**16
# The Cholesky factor grows by at most this many rows at once, which bounds the scratch memory.
FACTOR_BLOCK_ROWS = 512
# BLAS rounds the ragged edge of a matrix in its own way. Tiles of nodes are padded to these shapes,
# which have no such edge, so a node's digits do not depend on which nodes are worked with it.
TILE_POINTS, DEVICE_TILE_POINTS, TILE_DATA_MULTIPLE = 768, 2**13, 16
# A thread's task is long enough to be worth handing out, and short enough to share out evenly.
TASK_ENTRIES, TASKS_PER_THREAD = 2**20, 2
# Products with the triangular factor go in bands of rows, which skip most of its zeros.
BAND_EDGES = (*range(32, 128, 32), *range(128, 512, 64), *range(512, 2**13, 256))
