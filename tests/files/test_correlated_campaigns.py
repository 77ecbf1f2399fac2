"""From a stated correlation to the final interval, against closed forms."""

import math

import pytest
from scipy.special import ndtr

import pfgp_hpc

RHO = 0.6
STRENGTH, LOAD = (5, 1), (3, 1)  # mean and std


def normal_truth():
    variance = STRENGTH[1] ** 2 + LOAD[1] ** 2 - 2 * RHO * STRENGTH[1] * LOAD[1]
    return ndtr((LOAD[0] - STRENGTH[0]) / math.sqrt(variance))


def lognormal_truth():
    r, s = (std / mean for mean, std in (STRENGTH, LOAD))
    mean = math.log(STRENGTH[0] / LOAD[0]) - math.log1p(r * r) / 2 + math.log1p(s * s) / 2
    variance = math.log1p(r * r) + math.log1p(s * s) - 2 * math.log1p(RHO * r * s)
    return ndtr(-mean / math.sqrt(variance))


@pytest.mark.parametrize(
    ("distribution", "truth"), [("normal", normal_truth()), ("lognormal", lognormal_truth())]
)
@pytest.mark.slow
def test_the_interval_holds_the_truth_in_nine_runs_of_ten(distribution, truth):
    inputs = [{"distribution": distribution, "mean": m, "std": s} for m, s in (STRENGTH, LOAD)]
    settings = {
        "correlation": {"kind": "pearson", "pairs": [["x1", "x2", RHO]]},
        "sampling": {"batch": 8},
    }
    results = [
        pfgp_hpc.estimate(lambda x: x[1] - x[0], inputs, above=0, seed=seed, settings=settings)
        for seed in range(10)
    ]
    assert {result.stop_reason for result in results} == {"tolerance"}
    assert sum(result.lower <= truth <= result.upper for result in results) >= 9
