"""The runs of `pfgp check`: one at the inputs' medians, and one with each input moved."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pfgp_hpc.campaign.gradient_check import GradientCheck, check_gradient
from pfgp_hpc.core import Array
from pfgp_hpc.job import Job
from pfgp_hpc.workers.pool import Outcome, Pool
from pfgp_hpc.workers.spec import WIRING_VARIABLE

# A model is quick if all the moves take no longer than this.
_QUICK_SECONDS = 30.0
# In normal scores. A round step would give round inputs, which fit any field of a template.
_STEP = 1 + np.pi / 1000
_FURTHER = _STEP * np.array([2, 3, -1, -2, -3])


@dataclass(frozen=True)
class Move:
    column: int  # of the input
    inputs: Array  # (D,)
    outcome: Outcome


@dataclass(frozen=True, kw_only=True)
class JobCheck:
    job: Job  # with the server's names for the outputs
    model: str
    medians: Array  # (D,)
    at_medians: Outcome
    # From `pfgp serve`, pairs of a heading and a line: what it filled in, ran and read.
    wiring: tuple[tuple[str, str], ...] = ()
    moves: tuple[Move, ...] = ()
    gradient: GradientCheck | None = None
    cheaper: tuple[Outcome, ...] = ()  # each level's, at the medians


def check_job(job: Job, pool: Pool, vary: bool | None) -> JobCheck:
    """The inputs are moved if `vary` or, by default, if the model is quick."""
    space, spec = job.space(), job.model_to_start()
    medians = space.to_physical(np.zeros((1, space.dimension)))[0]
    with tempfile.TemporaryDirectory() as folder:
        account = Path(folder, "wiring.json")
        if spec.command:
            spec = spec.model_copy(update={"env": spec.env | {WIRING_VARIABLE: str(account)}})
        model = pool.start(spec, job.folder, space.names)
        job.check_outputs(model.output_size or 0, model.output_names)
        outcome = pool.submit(0, space.given(medians)).result()
        notes = json.loads(account.read_text()) if account.exists() else []
        conceal = spec.concealer().conceal
        job_check = JobCheck(
            job=job.with_model(model.output_size, model.output_names),
            model=model.name,
            medians=medians,
            at_medians=outcome,
            wiring=tuple((heading, conceal(line)) for heading, line in notes),
        )
        if outcome.output is not None:
            runs = (pool.submit(0, space.given(medians), level=level) for level in job.levels)
            job_check = replace(job_check, cheaper=tuple(each.result() for each in runs))
        if outcome.output is not None and job.uses_gradient:
            job_check = replace(job_check, gradient=check_gradient(job_check.job, pool))
        is_quick = (outcome.finished - outcome.started) * space.dimension <= _QUICK_SECONDS
        if outcome.output is None or not (is_quick if vary is None else vary):
            return job_check
        moves, raised = [], space.quantiles(np.full((1, space.dimension), _STEP))[0]
        for place, each in space.discrete.items():
            if raised[place] == (median := medians[space.random[place]]):
                own = int(each.places(np.array([median]))[0])
                raised[place] = each.values[own + 1 if own + 1 < len(each.values) else own - 1]
        for place in np.flatnonzero(raised == medians[space.random]).tolist():  # It is an atom.
            ends = space.quantiles(np.outer(_FURTHER, np.ones(space.dimension)))[:, place]
            raised[place] = ends[(ends != raised[place]).argmax()]
        for column, value in zip(space.random, raised, strict=True):
            inputs = np.where(np.arange(len(medians)) == column, value, medians)
            inputs = space.followers.completed(inputs[None])[0]
            moves.append(
                Move(column, inputs, pool.submit(column + 1, space.given(inputs)).result())
            )
        for number, (column, inputs) in enumerate(_other_designs(job), len(medians) + 1):
            moves.append(Move(column, inputs, pool.submit(number, space.given(inputs)).result()))
        return replace(job_check, moves=tuple(moves))


def _other_designs(job: Job) -> Iterator[tuple[int, Array]]:
    """For each variable of an exact input: that one's place, and the medians (D,) nearby."""
    if not job.designs:
        return
    medians, seen = np.zeros((1, job.space().dimension)), {*job.space().random}
    own = job.space().to_physical(medians)[0]
    for design in job.designs.variables.neighbours():
        inputs = job.designs.space_at(design).to_physical(medians)[0]
        for place in sorted({*np.flatnonzero(inputs != own).tolist()} - seen)[:1]:
            seen.add(place)
            yield place, inputs
