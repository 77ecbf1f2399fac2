"""Drive a learner on a function of standard normal points, with no workers and no file."""

import json
from dataclasses import asdict, dataclass, replace

import numpy as np

from pfgp_hpc.core import Evidence, Options
from pfgp_hpc.learning.build import build_method
from pfgp_hpc.problem.families import Law
from pfgp_hpc.problem.input import Input
from pfgp_hpc.problem.marginal import Marginal
from pfgp_hpc.problem.space import InputSpace


class Normals(InputSpace):
    law = Law("norm", {"loc": 0.0, "scale": 1.0})

    def __init__(self, dimension):
        marginal = Marginal(self.law)
        super().__init__([Input(name=f"x{k}", marginal=marginal) for k in range(dimension)])


class Uniforms(Normals):
    law = Law("uniform", {"loc": 0.0, "scale": 1.0})


def evidence_of(points, g, origins=None, ids=None):
    return Evidence(
        points=points,
        limit_states=np.reshape(g, (len(points), -1)) if len(points) else np.empty((0, 1)),
        pending=np.zeros(len(points), dtype=bool),
        origins=np.array(["import"] * len(points) if origins is None else origins, dtype=str),
        ids=np.array([0] * len(points) if ids is None else ids, dtype=int),
    )


def first_step(evidence, count, space=2, **settings):
    """Of a learner that has no state yet."""
    learner = build_method(Normals(space), Options(**settings))
    return learner.step(evidence, learner.read_state({}), count)


@dataclass
class Course:
    evidence: Evidence
    steps: list
    state: dict  # the last, as it is stored

    @property
    def last(self):
        return self.steps[-1].assessment

    @property
    def runs(self):
        return len(self.evidence.points)

    def holds(self, truth):
        return self.last.interval.lower <= truth <= self.last.interval.upper

    def warns(self, words):
        return any(words in warning for warning in self.last.warnings)


def drive(limit_state, space, *, budget=200, forgetful=False, **settings):
    """With `forgetful`, every step is taken by a new learner, as after a restart."""
    space = Normals(space) if isinstance(space, int) else space
    options = replace(Options(), **settings)
    learner = build_method(space, options)
    points, g, origins, ids = np.empty((0, space.dimension)), [], [], []
    steps, state = [], {}
    while True:
        learner = build_method(space, options) if forgetful else learner
        evidence = evidence_of(points, g, origins, ids)
        wanted = options.batch if len(points) else learner.first_batch()
        wanted = wanted if options.method == "surrogate" else budget
        step = learner.step(evidence, learner.read_state(state), min(wanted, budget - len(points)))
        steps.append(step)
        state = json.loads(json.dumps(asdict(step.state)))
        if not len(step.batch.points):
            return Course(evidence, steps, state)
        points = np.vstack([points, step.batch.points])
        g.extend(limit_state(step.batch.points))
        origins.extend(step.batch.purposes)
        ids.extend(step.batch.ids)
