"""Rules propose runs, read their own results, and may hold up the stop."""

from pfgp_hpc.learning.rules.boundary import Boundary
from pfgp_hpc.learning.rules.boundary_checks import BoundaryChecks
from pfgp_hpc.learning.rules.cheaper_levels import CheaperLevels
from pfgp_hpc.learning.rules.close_pairs import ClosePairs
from pfgp_hpc.learning.rules.exploration import Exploration, SpareRuns, UnaidedSearch
from pfgp_hpc.learning.rules.first_batch import RestOfFirstBatch
from pfgp_hpc.learning.rules.follow_up import FollowUp
from pfgp_hpc.learning.rules.observed import ObservedOutputs
from pfgp_hpc.learning.rules.other_designs import OtherDesigns
from pfgp_hpc.learning.rules.pairing import Pairing
from pfgp_hpc.learning.rules.protocol import Rule
from pfgp_hpc.learning.rules.repeats import Repeats
from pfgp_hpc.learning.rules.sampling import ImportanceSampling
from pfgp_hpc.learning.rules.sequential_test import SequentialTest

# Each takes what it wants of the places in a batch that those above it have left. The names are
# stored in campaign files.
RULES: dict[str, type[Rule]] = {
    "cheaper-levels": CheaperLevels,
    "first-batch": RestOfFirstBatch,
    "sequential-test": SequentialTest,
    "boundary-checks": BoundaryChecks,
    "repeats": Repeats,
    "close-pairs": ClosePairs,
    "other-designs": OtherDesigns,
    "exploration": Exploration,
    "unaided-search": UnaidedSearch,
    "follow-up": FollowUp,
    "sampling": ImportanceSampling,
    "observed-outputs": ObservedOutputs,
    "boundary": Boundary,
    "spare-runs": SpareRuns,
    "pairing": Pairing,
}
