"""Each benchmark, with its job's inputs and threshold, has its reference probability.

The jobs are read and integrated here with SciPy alone, so nothing rests on the package.
"""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks.problem_files import KNOWN
from models.benchmarks.functions import DIMENSIONS, FUNCTIONS, branches, four_branch_k6

ROOT = Path(__file__).parents[2]

# Small probabilities are sampled from a normal of this mean and deviation, and weighted back.
PROPOSALS = {
    "four_branch_rare": (0, 4),
    "gayton_hat": (0, 3),
    "rp28": (0, 4),
    "rp107": (1.6, 1),
    "rp54": (-0.65, 1),
    "rp8": (0, 1.5),
    "truss_23bar": (0, 1.25),
}


def marginal(distribution, mean=None, std=None, lower=None, upper=None, **_):
    if distribution == "uniform":
        return stats.uniform(lower, upper - lower)
    if distribution == "lognormal":
        spread = 1 + (std / mean) ** 2
        return stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread))
    if distribution == "gumbel":
        scale = std * np.sqrt(6) / np.pi
        return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
    return stats.expon(scale=mean) if distribution == "exponential" else stats.norm(mean, std)


def weighted_failures(name, count):
    job = tomllib.loads((ROOT / f"jobs/{name}.toml").read_text(encoding="utf-8"))
    assert len(job["inputs"]) == DIMENSIONS[name]
    proposal = stats.norm(*PROPOSALS.get(name, (0, 1)))
    scores = proposal.ppf(stats.qmc.Sobol(DIMENSIONS[name], bits=53, seed=0).random(count))
    weights = np.exp((stats.norm.logpdf(scores) - proposal.logpdf(scores)).sum(axis=1))
    levels = stats.norm.cdf(scores).clip(1e-16, 1 - 1e-16)
    inputs = [
        marginal(**row).ppf(level) for row, level in zip(job["inputs"], levels.T, strict=True)
    ]
    outputs = FUNCTIONS[name](np.column_stack(inputs))
    ((side, threshold),) = job["failure"].items()
    return weights * (outputs > threshold if side == "above" else outputs < threshold)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_job_has_its_reference_probability(name):
    samples = weighted_failures(name, 2**17)
    std_error = stats.sem(samples)  # that of independent points: ample for Sobol's
    truth = KNOWN[name].truth
    assert std_error < 0.05 * truth
    assert samples.mean() == pytest.approx(truth, abs=3 * std_error)


def test_each_branch_of_the_system_has_a_failure_region_of_its_own():
    far_out = 5 * np.array([[1.0, 1], [-1, -1], [-1, 1], [1, -1]])
    np.testing.assert_array_equal(branches(far_out) < 0, np.eye(4, dtype=bool))
    assert (four_branch_k6(far_out) < 0).all()
