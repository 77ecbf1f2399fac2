"""Every pair of features, and each feature with each goal, against an exact answer.

The load is a bent sum of two normal inputs. Each feature changes the model in a way that one
quadrature can follow.
"""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import pfgp_hpc
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.store import read_record
from pfgp_hpc.surrogates.vectors.field import OfElements

FEATURES = "levels", "vector", "gradient", "noise", "crashes", "discrete", "system"
THRESHOLD = 2.6
STEPS, CHANCES = [0.0, 0.5], [0.7, 0.3]
CRASHES_BELOW = -1.3
NORMAL = stats.norm()


def bend(x):
    return 0.5 * np.sin(x) + 0.3 * x


def exact(features, threshold=THRESHOLD, step=0.0):
    """A vector's worst element adds |x1| / 4, and a system fails below the mirror image too."""
    x = np.linspace(CRASHES_BELOW if "crashes" in features else -9, 9, 20_001)
    steps = zip(STEPS, CHANCES, strict=True) if "discrete" in features else [(step, 1.0)]
    reach, total = np.abs(x) / 4 if "vector" in features else 0, 0.0
    for step, chance in steps:
        fails = NORMAL.sf(threshold - bend(x) - reach - step)
        if "system" in features:
            fails += NORMAL.cdf(-THRESHOLD - 0.4 - bend(x) - step)
        total += chance * np.trapezoid(fails * NORMAL.pdf(x), x)
    return total


def run(features, path=None, **tables):
    rng = np.random.default_rng(0)
    tilts = np.array([-0.25, 0.0, 0.25] if "vector" in features else [0.0])

    def outputs(x):
        load = x[0] + bend(x[1]) + x[2]
        return np.append(load + tilts * x[1], load)

    def fine(x):
        if "crashes" in features and x[1] < CRASHES_BELOW:
            raise ValueError("no convergence")
        return outputs(x) + rng.normal(0, 0.01 if "noise" in features else 0.0)

    def gradient(x):
        slope = 0.5 * np.cos(x[1]) + 0.3
        return [[1.0, slope + tilt, 1.0] for tilt in (*tilts, 0.0)]

    step = {"distribution": "discrete", "values": STEPS, "probabilities": CHANCES}
    inputs = {"x0": NORMAL, "x1": NORMAL, "x2": step if "discrete" in features else 0.0}
    above = {"output": f"0:{len(tilts)}" if "vector" in features else 0, "above": THRESHOLD}
    below = {"output": len(tilts), "below": -THRESHOLD - 0.4}
    settings = {
        "failure": {"any": [above, below]} if "system" in features else above,
        "model": {"on_error": "safe", "retries": 0},
        "sampling": {"batch": 8},
        "stop": {"max_evaluations": 240},
    }
    if "levels" in features:
        coarse = {"function": lambda x: 0.9 * outputs(x) + 0.05 * x[0] - 0.1, "cost": 0.02}
        settings["model"]["cheaper"] = [coarse]
    if "noise" in features:
        settings["surrogate"] = {"noise": "learn"}
    for name, table in tables.items():
        settings[name] = settings.get(name, {}) | table
    slopes = gradient if "gradient" in features else None
    return pfgp_hpc.estimate(fine, inputs, path=path, gradient=slopes, settings=settings)


def holds(found, truth):
    return found.lower <= truth <= found.upper


@pytest.mark.slow
@pytest.mark.parametrize("features", [*combinations(FEATURES, 2)], ids="-".join)
def test_two_features_meet_the_tolerance_together(features, tmp_path):
    result = run(features, tmp_path / "c.h5")
    assert result.stop_reason == "tolerance" and holds(result, exact(features))
    if "levels" in features:  # In the end, the full runs may be enough to do without it.
        assert any(each.assessment.levels for each in read_record(tmp_path / "c.h5").history)


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize(("factor", "verdict"), [(5, "meets"), (0.2, "exceeds")])
def test_a_verdict_with_each_feature(feature, factor, verdict):
    result = run([feature], stop={"target": factor * exact([feature])})
    assert result.verdict == verdict and holds(result, exact([feature]))


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_a_curve_and_its_crossing_with_each_feature(feature):
    """A system has no one threshold, so its curve goes over the constant that adds to the load."""
    over, values = ("x2", [0.0, 1.0]) if feature == "system" else ("threshold", [1.8, 3.4])

    def probability(value):
        return exact([feature], step=value) if over == "x2" else exact([feature], value)

    crossing = np.quantile(values, 0.6)
    curve = {"over": over, "values": values, "probability": probability(crossing)}
    result = run([feature], curve=curve)
    assert result.stop_reason == "tolerance"
    assert all(holds(point, probability(point.value)) for point in result.curve)
    assert holds(result.crossing, crossing)


@pytest.mark.slow
def test_the_surrogate_that_rests_on_a_cheaper_level_is_one_of_the_elements(tmp_path):
    result = run(["levels", "vector"], path=tmp_path / "c.h5", stop={"max_evaluations": 17})
    (surrogate,) = Findings(read_record(tmp_path / "c.h5")).latest.posterior.conditions
    assert isinstance(surrogate.inner, OfElements) and holds(result, exact(["vector"]))


@pytest.mark.slow
def test_a_steep_second_mode_is_found_through_noise():
    rng = np.random.default_rng(0)

    def model(x):
        return max(x[:4].sum() / 2 - 3, 8 * (x[4:].sum() / 2 - 3)) + rng.normal(0, 0.02)

    settings = {"surrogate": {"noise": "learn"}, "sampling": {"batch": 8}}
    result = pfgp_hpc.estimate(model, [NORMAL] * 8, above=0, settings=settings)
    assert result.stop_reason == "tolerance" and holds(result, 1 - NORMAL.cdf(3) ** 2)
    assert "2 modes" in str(result)
