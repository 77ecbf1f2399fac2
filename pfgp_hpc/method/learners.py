"""Choose the learner that the options ask for."""

from pfgp_hpc.method.protocol import Learner, Options, Space


def make_learner(space: Space, options: Options) -> Learner:
    # Imported here because torch takes seconds to load, and only the surrogate needs it.
    if options.method == "surrogate":
        from pfgp_hpc.method.active import ActiveLearner

        return ActiveLearner(space, options)
    from pfgp_hpc.method.direct import DirectLearner

    return DirectLearner(space, options)
