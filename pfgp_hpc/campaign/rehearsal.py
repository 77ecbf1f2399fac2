"""The runs of `pfgp check`: one at the inputs' medians, and one with each input moved."""

import json
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.job import Job
from pfgp_hpc.workers.pool import Outcome, Pool
from pfgp_hpc.workers.spec import WIRING_VARIABLE

# A model is quick if all the moves take no longer than this.
_QUICK_SECONDS = 30.0
# In normal scores. A round step would give round inputs, which fit any field of a template.
_STEP = 1 + np.pi / 1000


@dataclass(frozen=True)
class Move:
    column: int  # of the input
    inputs: Array  # (D,)
    outcome: Outcome


@dataclass(frozen=True, kw_only=True)
class Rehearsal:
    job: Job  # with the server's names for the outputs
    model: str
    medians: Array  # (D,)
    at_medians: Outcome
    # From `pfgp serve`, pairs of a heading and a line: what it filled in, ran and read.
    wiring: tuple[tuple[str, str], ...] = ()
    moves: tuple[Move, ...] = ()


def rehearse(job: Job, pool: Pool, vary: bool | None) -> Rehearsal:
    """The inputs are moved if `vary` or, by default, if the model is quick."""
    space, spec = job.space(), job.model_to_start()
    medians = space.to_physical(np.zeros((1, space.dimension)))[0]
    with tempfile.TemporaryDirectory() as folder:
        account = Path(folder, "wiring.json")
        if spec.command:
            spec = spec.model_copy(update={"env": spec.env | {WIRING_VARIABLE: str(account)}})
        model = pool.start(spec, job.folder, space.names)
        job.check_outputs(model.output_size or 0, model.output_names)
        outcome = pool.submit(0, medians.tolist()).result()
        notes = json.loads(account.read_text()) if account.exists() else []
        conceal = spec.private_values().conceal
        rehearsal = Rehearsal(
            job=job.with_model(model.output_size, model.output_names),
            model=model.name,
            medians=medians,
            at_medians=outcome,
            wiring=tuple((heading, conceal(line)) for heading, line in notes),
        )
        is_quick = (outcome.finished - outcome.started) * space.dimension <= _QUICK_SECONDS
        if outcome.output is None or not (is_quick if vary is None else vary):
            return rehearsal
        moves, raised = [], space.quantiles(np.full((1, space.dimension), _STEP))[0]
        for column, value in zip(space.random, raised, strict=True):
            inputs = np.where(np.arange(len(medians)) == column, value, medians)
            moves.append(Move(column, inputs, pool.submit(column + 1, inputs.tolist()).result()))
        return replace(rehearsal, moves=tuple(moves))
