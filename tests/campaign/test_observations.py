"""Probabilities given observations, against closed forms."""

import numpy as np
import pytest
from campaign.harness import answer
from scipy import stats

import pfgp_hpc
from pfgp_hpc.analysis.audit import judge
from pfgp_hpc.campaign.auditing import _plan
from pfgp_hpc.core import log_likelihood
from pfgp_hpc.errors import InputError

INPUTS = {"a": stats.norm(), "b": stats.norm(), "c": stats.norm()}
MEASURED = {"output": "gauge", "value": 1.5, "std": 0.3}


def model(a, b, c, shift=0.0):
    return [a + b + 0.5 * c + shift, a - 0.5 * c + shift]


def given_the_gauge(threshold, mean=0.0, std=0.3):
    """The response has a variance of 2.25, the gauge of 1.25, and their covariance is 0.75."""
    gain = 0.75 / (1.25 + std**2)
    return stats.norm(mean + gain * (1.5 - mean), (2.25 - gain * 0.75) ** 0.5).sf(threshold)


def settings_with(observations, **tables):
    model = {"outputs": ["response", "gauge"]} | tables.pop("model", {})
    tables = {"sampling": {"batch": 16}, "failure": {"output": "response", "above": 4.5}} | tables
    return {k: v for k, v in tables.items() if v} | {"model": model, "observations": observations}


def estimate(*observations, inputs=INPUTS, function=model, path=None, **tables):
    settings = settings_with(list(observations), **tables)
    return pfgp_hpc.estimate(function, inputs, path=path, settings=settings)


def holds(found, truth):
    """An interval of 95% may miss, but not by half of its width again."""
    return abs(found.estimate - truth) <= 1.5 * max(
        found.upper - found.estimate, found.estimate - found.lower
    )


@pytest.fixture(scope="module")
def updated(tmp_path_factory):
    path = tmp_path_factory.mktemp("updated") / "c.h5"
    return estimate(path=path), estimate(MEASURED, path=path)


def test_an_observation_that_is_added_takes_fewer_runs_than_a_fresh_start(updated):
    (before, after), fresh = updated, estimate(MEASURED)
    assert holds(before, stats.norm.sf(3)) and holds(after, given_the_gauge(4.5))
    assert holds(fresh, given_the_gauge(4.5)) and after.stop_reason == "tolerance"
    assert (after.inputs[: before.evaluations] == before.inputs).all()
    assert after.evaluations - before.evaluations < fresh.evaluations
    assert "given the observations" in str(after) and "gauge was measured as 1.5" in str(after)


def test_the_sensitivities_and_the_sample_are_given_the_observations(updated):
    result, step = updated[1], 1e-4
    rise = stats.norm.isf(given_the_gauge(4.5, step)) - stats.norm.isf(given_the_gauge(4.5))
    spread = (2.25 - 0.75**2 / 1.34) ** 0.5
    assert result.sensitivities["a"].by_mean == pytest.approx(rise / step, abs=0.02)
    assert result.sensitivities["b"].by_mean == pytest.approx(-1 / spread, rel=0.05)
    assert result.sensitivities["b"].influence == pytest.approx(-1 / spread, rel=0.05)
    sample = result.sample()
    assert sample.weights @ sample.inputs[:, 0] == pytest.approx(1.5 / 1.34, abs=0.02)
    assert sample.weights @ sample.fails == pytest.approx(given_the_gauge(4.5), rel=0.05)


@pytest.mark.slow
def test_the_report_draws_the_inputs_before_and_after(updated, tmp_path):
    page = updated[1].report(tmp_path / "page.html").read_text(encoding="utf-8")
    assert 'id="figure-updated-inputs"' in page and "gauge was measured as 1.5" in page


@pytest.mark.parametrize("offset", [0.0, 1.5])
def test_an_audit_weighs_each_run_by_its_own_likelihood(offset):
    state = {"offset": 0.0}

    def drifting(a, b, c):
        return np.add(model(a, b, c), [0, state["offset"]])

    result = estimate(MEASURED, function=drifting, failure={"output": "response", "above": 2.5})
    state["offset"] = offset  # As far as the surrogate can tell, it was wrong about the gauge.
    audit = audited(result, drifting, 2000)
    truth = given_the_gauge(2.5 + 0.75 / 1.34 * offset)
    assert audit.interval.lower <= truth <= audit.interval.upper
    assert audit.agrees is (offset == 0)


def audited(result, function, count):
    job = result._record.job
    (plan,), inputs = _plan(result._record, count, 0)
    outputs, options = np.array([function(*each) for each in inputs]), job.options(1)
    heights = log_likelihood(options.observations, job.residuals(outputs, inputs).values)
    own = result._record.history[-1].assessment.interval
    return judge(plan, job.failure.limit_states(outputs, inputs), options, own, heights)


@pytest.mark.slow
def test_an_audit_from_python_agrees_and_its_runs_are_learnt_from(tmp_path):
    result = estimate(MEASURED, path=tmp_path / "c.h5")
    result.audit(400)
    assert result.audit.agrees is not False and holds(result.audit, given_the_gauge(4.5))
    assert holds(estimate(MEASURED, path=tmp_path / "c.h5"), given_the_gauge(4.5))


def test_a_very_precise_measurement_is_followed():
    result = estimate(MEASURED | {"std": 1e-3})
    assert result.stop_reason == "tolerance" and holds(result, given_the_gauge(4.5, std=1e-3))


@pytest.mark.slow
def test_both_explanations_count_though_only_the_less_likely_is_dangerous():
    def squared(a, b, c):
        return [b - a, (a - 0.5) ** 2]

    a = np.linspace(-6, 6, 24_001)
    weights = stats.norm.pdf(a) * stats.norm(4, 0.2).pdf((a - 0.5) ** 2)
    truth = weights @ stats.norm.sf(a + 4.5) / weights.sum()
    result = estimate({"output": "gauge", "value": 4, "std": 0.2}, function=squared)
    assert result.stop_reason == "tolerance" and holds(result, truth)

    def mirrored(a, b, c):
        return [b + a, (a - 0.5) ** 2]

    truth = weights @ stats.norm.sf(4.5 - a) / weights.sum()
    assert holds(estimate({"output": "gauge", "value": 4, "std": 0.2}, function=mirrored), truth)


def test_bounds_on_an_input_and_on_an_output_with_an_error():
    bounds = {"output": "b", "below": 1}, {"output": "gauge", "above": 0.5, "std": 0.4}
    a, b, c = stats.norm.ppf(stats.qmc.Sobol(3, rng=0).random(2**20)).T
    response, gauge = model(a, b, c)
    truth = np.average(response > 3, weights=(b < 1) * stats.norm.cdf(gauge, 0.5, 0.4))
    assert holds(estimate(*bounds, failure={"output": "response", "above": 3}), truth)


def test_readings_of_one_quantity_are_pooled():
    readings = [MEASURED | {"value": each, "std": 0.3 * 2**0.5} for each in (1.25, 1.75)]
    (pooled,) = estimate(*readings, stop={"max_evaluations": 1})._record.job.observed
    assert (pooled.condition.threshold, pooled.std) == pytest.approx((1.5, 0.3))


def test_each_check_has_its_verdict_given_the_observations():
    checks = [
        {"name": "first", "output": "response", "above": 4.5, "target": 2e-3},
        {"name": "second", "output": "response", "below": -3, "target": 0.01},
    ]
    result = estimate(MEASURED, failure=None, checks=checks)
    assert given_the_gauge(4.5) > 2e-3 > stats.norm.sf(3)
    assert [each.verdict for each in result.checks] == ["exceeds", "meets"]
    assert holds(result.checks[1], 1 - given_the_gauge(-3))


@pytest.mark.parametrize(
    ("curve", "truths"),
    [
        ({"values": [3, 5]}, [given_the_gauge(3), given_the_gauge(5)]),
        # The gauge was read with no shift, so a shift moves only the response.
        ({"over": "shift", "values": [1, 2]}, [given_the_gauge(3.5), given_the_gauge(2.5)]),
        (
            {"over": "b", "values": [1, 2]},
            stats.norm(np.add([1, 2], 1.125 / 1.34), (1.25 - 0.75**2 / 1.34) ** 0.5).sf(4.5),
        ),
    ],
    ids=["threshold", "constant", "random input"],
)
@pytest.mark.slow
def test_a_curve_is_given_the_observations(curve, truths):
    result = estimate(MEASURED, inputs=INPUTS | {"shift": 0.0}, curve=curve)
    assert all(map(holds, result.curve, truths)) and result.stop_reason == "tolerance"


@pytest.mark.slow
def test_a_resumed_campaign_repeats_an_unbroken_one(tmp_path):
    def curved(a, b, c):
        return [a + b + 0.1 * c**2, np.exp(a / 2) - 0.5 * c]

    estimate(MEASURED, function=curved, path=tmp_path / "c.h5", stop={"max_evaluations": 32})
    resumed = estimate(MEASURED, function=curved, path=tmp_path / "c.h5")
    assert answer(resumed) == answer(estimate(MEASURED, function=curved))


@pytest.mark.parametrize("method", ["monte-carlo", "qmc"])
def test_sampling_keeps_each_run_by_its_likelihood(method):
    tables = {"sampling": {"method": method}, "failure": {"output": "response", "above": 1}}
    result = estimate(MEASURED, **tables)
    assert holds(result, given_the_gauge(1)) and "fit the observations" in result.warnings[0]


def test_enumeration_is_exact():
    die = {"distribution": "discrete", "values": [1, 2, 3, 4]}
    tables = {"failure": {"output": "response", "above": 5.5}, "stop": {"rel_tol": 1e-9}}
    inputs = {"a": die, "b": die, "c": 0.0}
    result = estimate({"output": "gauge", "above": 2}, inputs=inputs, **tables)
    assert (result.lower, result.upper) == pytest.approx((5 / 8, 5 / 8))


@pytest.mark.slow
def test_implausible_observations_get_a_warning_and_impossible_ones_no_answer(tmp_path):
    unlikely = estimate(MEASURED | {"value": 5})
    assert unlikely.stop_reason == "tolerance" and "all but impossible" in unlikely.warnings[0]
    for impossible in (MEASURED | {"value": 1500}, {"output": "gauge", "above": 40}):
        result = estimate(impossible, stop={"target": 0.01}, curve={"values": [3, 4]})
        assert result.stop_reason == "observations" and result.evaluations <= 128
        assert (result.estimate, result.reliability_index, result.curve) == (None, None, [])
        assert str(result).startswith("There is no estimate of")
        assert "all but impossible" in result.warnings[0]
    with pytest.raises(InputError):
        result.sample()
    assert "There is no estimate of" in result.report(tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("observations", "tables", "words"),
    [
        ([{"output": "gauge", "value": 1}], {}, "needs its error"),
        ([{"output": "gauge", "above": 1, "below": 2}], {}, "write two tables"),
        ([{"value": 1, "std": 1}], {}, "say what was observed"),
        ([MEASURED | {"output": "guage"}], {}, r"observations\[0\]: .* Did you mean 'gauge'"),
        ([MEASURED | {"output": 2}], {}, r"observations\[0\] uses output = 2"),
        ([MEASURED | {"output": ":"}], {}, "is a vector"),
        ([{"output": "a", "above": 20}], {}, "all but impossible, as 'a' is"),
        ([MEASURED, MEASURED | {"value": 15}], {}, "run from 1.5 to 15"),
        ([{"output": "gauge", "above": 2}, {"output": "gauge", "below": 1}], {}, "swapped"),
        ([{"output": "response", "below": 4.5}], {}, "rule out failure"),
        ([MEASURED], {"model": {"stochastic": True}}, "The model is stochastic"),
        ([MEASURED], {"life": {"periods": 2}}, r"do not go with \[life\]"),
    ],
)
def test_a_mistake_is_refused(observations, tables, words):
    with pytest.raises(InputError, match=words):
        estimate(*observations, **tables)
