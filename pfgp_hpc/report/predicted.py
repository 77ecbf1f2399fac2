"""A weighted sample of the inputs, with what the surrogates predict there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfgp_hpc.core import Array, Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.numerics.sequences import DigitalNet, generator
from pfgp_hpc.reliability.importance_sampling import mixture_of
from pfgp_hpc.reliability.integration import mapped
from pfgp_hpc.reliability.mixture import uniforms_needed
from pfgp_hpc.reliability.updating import Update
from pfgp_hpc.report.findings import Findings

MOST_SAMPLED_NUMBERS = 10**8


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """`weights @ f` estimates the mean of f. Failures are many, and weigh little each."""

    inputs: NDArray[Any]  # (n, D), in physical units
    weights: Array  # (n,), which sum to 1
    outputs: Array  # (n, c): what each condition compares with its threshold; NaN for a crash
    named_outputs: dict[str, Array]  # the same columns (n,), by each condition's name
    fails: Mask  # (n,): of several checks, whether the worst one does


def sample_of(findings: Findings, count: int) -> Sample:
    space = findings.space
    most = MOST_SAMPLED_NUMBERS // (len(space.inputs) + len(findings.conditions))
    if not 1 <= count <= most:
        raise InputError(f"The sample's size must be from 1 to {most:,}, not {count:,}.")
    if findings.forecast:
        raise InputError(
            "A sample needs predicted outputs, and of a stochastic model only the chance of "
            'failure is learnt. With sampling.method = "monte-carlo", its runs are a sample.'
        )
    if findings.has_surrogate:
        points, weights, g, fails = _predicted(findings, count)
    elif (cases := findings.cases) is not None:  # A direct method's own runs are a sample.
        g = findings.evidence.limit_states[findings.counted[:count]]
        points, fails, weights = (
            cases.points[:count],
            cases.failing[:count],
            np.ones(len(g)) / len(g),
        )
    else:
        raise InputError("A sample needs a surrogate or Monte Carlo's runs, and there are none.")
    outputs = np.column_stack([findings.outputs(k, each) for k, each in enumerate(g.T)])
    return Sample(
        inputs=space.with_text(space.to_physical(points)),
        weights=weights,
        outputs=outputs,
        named_outputs=dict(zip(findings.job.failure.names, outputs.T, strict=True)),
        fails=fails,
    )


def _predicted(findings: Findings, count: int) -> tuple[Array, Array, Array, Mask]:
    """Points (n, d) that serve every check, their weights, limit states (n, c), and failures."""
    assert findings.sample
    event, dimension = findings.sample.event, findings.space.dimension
    samples = [findings.sample_of(each.system) for each in findings.job.checks] or [findings.sample]
    density = tuple(part for each in samples for part in each.integrals[0].density)
    net = DigitalNet(uniforms_needed(dimension), generator(findings.options.seed, "user's sample"))
    points, weights = mapped(mixture_of(density, dimension), net.uniforms(0, count))
    if update := Update.of(event.likelihood, points, weights):
        weights = count * update.weights
    means = event.means(points)
    g = np.column_stack(
        [s.inverse_transform(m) for s, m in zip(event.conditions, means, strict=False)]
    )
    g[(means[len(event.conditions) :] >= 0).any(axis=0)] = np.nan
    fails, weights = event.chance(means >= 0), weights / count
    # The failures' weights are the surer ones, so the others make up the sum.
    if 0 < (failing := weights @ fails) < 0.5 and not fails.all():
        weights[~fails] *= (1 - failing) / weights[~fails].sum()
    return points, weights / weights.sum(), g, fails
