"""The user's questions. A goal turns estimates into the answer, and says which are still needed."""

from pfgp_hpc.learning.goals.crossing import CrossingGoal
from pfgp_hpc.learning.goals.curve import CurveGoal
from pfgp_hpc.learning.goals.precision import PrecisionGoal
from pfgp_hpc.learning.goals.protocol import Goal
from pfgp_hpc.learning.goals.verdict import VerdictGoal

# A campaign has the first that its job asks for.
GOALS: list[type[Goal]] = [CrossingGoal, CurveGoal, VerdictGoal, PrecisionGoal]
