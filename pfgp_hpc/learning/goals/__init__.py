"""The user's questions. A goal turns estimates into the answer, and says which are still needed."""

from pfgp_hpc.core import Options, Space
from pfgp_hpc.learning.goals.checks import ChecksGoal
from pfgp_hpc.learning.goals.crossing import CrossingGoal
from pfgp_hpc.learning.goals.curve import CurveGoal
from pfgp_hpc.learning.goals.design import DesignGoal
from pfgp_hpc.learning.goals.precision import PrecisionGoal
from pfgp_hpc.learning.goals.protocol import Goal
from pfgp_hpc.learning.goals.verdict import VerdictGoal

# A campaign, or each of its checks, has the first that its job asks for.
GOALS: list[type[Goal]] = [CrossingGoal, CurveGoal, VerdictGoal, PrecisionGoal]


def build_goal(space: Space, options: Options) -> Goal:
    if options.design:
        return DesignGoal(space, options)
    if options.checks:
        goals = {each: build_goal(space, options.for_check(each)) for each in options.checks}
        return ChecksGoal(goals, options.life)
    return next(kind(space, options) for kind in GOALS if kind.is_asked(options))
