"""Put the method together from the job's options. Nothing after this asks which features are on."""

from functools import partial

from pfgp_hpc.core import Learner, Options, Space
from pfgp_hpc.learning.direct.enumeration import Enumeration, can_enumerate
from pfgp_hpc.learning.direct.learner import DirectLearner
from pfgp_hpc.learning.direct.monte_carlo import MonteCarlo
from pfgp_hpc.learning.goals import build_goal
from pfgp_hpc.learning.state import State


def build_method(space: Space, options: Options) -> Learner[State]:
    goal = build_goal(space, options)
    if options.method != "surrogate":
        return DirectLearner(goal, MonteCarlo)
    if not options.design and can_enumerate(goal.own.space, options):
        return DirectLearner(goal, Enumeration)

    # Imported here because torch takes seconds to load, and only the surrogate needs it.
    from pfgp_hpc.learning.design import Design
    from pfgp_hpc.learning.life import assess_life
    from pfgp_hpc.learning.prediction import Integrator
    from pfgp_hpc.learning.review import assess_event
    from pfgp_hpc.learning.rules import RULES
    from pfgp_hpc.learning.step import ActiveLearner
    from pfgp_hpc.learning.stochastic.detection import Detecting
    from pfgp_hpc.learning.stochastic.learner import StochasticLearner
    from pfgp_hpc.learning.training import PosteriorTrainer

    design = Design(space, options, goal.slices)
    if options.stochastic:
        return StochasticLearner(design, goal)
    active = ActiveLearner(
        design=design,
        trainer=PosteriorTrainer(design),
        integrator=Integrator(design),
        goal=goal,
        assess=assess_life if options.life else assess_event,
        rules={name: kind(design) for name, kind in RULES.items() if kind.applies(options)},
    )
    if options.stochastic is None:
        return Detecting(active, partial(StochasticLearner, design, goal))
    return active
