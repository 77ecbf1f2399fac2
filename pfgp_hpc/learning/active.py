"""Active learning: train the surrogates, integrate them, decide whether to stop, and propose."""

from pfgp_hpc.core import Batch, Evidence, Json, Options, Space, Step
from pfgp_hpc.learning.appraisal import Appraiser
from pfgp_hpc.learning.design import Design
from pfgp_hpc.learning.levels import Levels
from pfgp_hpc.learning.state import ActiveState
from pfgp_hpc.learning.training import SystemTrainer
from pfgp_hpc.learning.turn import Turn
from pfgp_hpc.numerics.parallel import check_device, serial_libraries


class ActiveLearner:
    def __init__(self, space: Space, options: Options) -> None:
        check_device(options.device)
        self._design = design = Design(space, options)
        self._trainer = SystemTrainer(design.coordinates, options)
        self._appraiser = Appraiser(space, design.coordinates, options)

    def first_batch(self) -> int:
        return self._design.first

    def read_state(self, stored: Json) -> ActiveState:
        return ActiveState.read(stored)

    def step(
        self, evidence: Evidence, state: ActiveState, count: int, *, hurry: bool = False
    ) -> Step[ActiveState]:
        if (batch := opening(self._design, evidence, state, count)) is not None:
            return Step(assessment=None, batch=batch, state=state)
        with serial_libraries():
            fit = self._trainer.train(evidence, state, hurry=hurry)
            turn = Turn(self._appraiser.appraise(evidence, fit, state), self._design)
            batch, state = turn.propose(count)
            return Step(assessment=turn.assess(), batch=batch, state=state)


def opening(design: Design, evidence: Evidence, state: ActiveState, count: int) -> Batch | None:
    """More of the first batch, while there are too few runs to learn from."""
    missing = design.first - len(evidence.points)
    # Workers that finish early go on with the design until half of it is in.
    too_few = 2 * (~evidence.pending).sum() < min(design.first, design.least)
    if evidence.answered.sum() >= 2 and not (count and (missing > 0 or too_few)):
        return None
    count = min(count, missing) if missing > 0 else count
    batch = Batch.of(design.points(evidence.points, count), "initial")
    if not batch and count and not evidence.pending.any() and evidence.answered.sum() >= 2:
        return None  # The inputs have no further values.
    levels = Levels(
        options=design.options,
        space=design.space,
        evidence=evidence.expecting(batch),
        states=state.levels,
        design=design,
    )
    return batch + levels.owed if count else batch
