"""Choose the learner that the options ask for."""

from typing import Any

from pfgp_hpc.core import Learner, Options, Space


def make_learner(space: Space, options: Options) -> Learner[Any]:
    if options.curve:
        from pfgp_hpc.learning.curve import CurveLearner

        return CurveLearner(space, options, options.curve)
    from pfgp_hpc.learning.enumeration import EnumerationLearner, can_enumerate

    if options.method == "surrogate" and can_enumerate(space, options):
        return EnumerationLearner(space, options)
    # Imported here because torch takes seconds to load, and only the surrogate needs it.
    if options.method == "surrogate":
        from pfgp_hpc.learning.active import ActiveLearner

        return ActiveLearner(space, options)
    from pfgp_hpc.learning.monte_carlo import MonteCarloLearner

    return MonteCarloLearner(space, options)
