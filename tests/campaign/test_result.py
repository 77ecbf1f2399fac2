"""What a result gives beyond its probability."""

import html
import pickle

import numpy as np
import pytest
from scipy import stats

import pfgp_hpc
from pfgp_hpc.errors import InputError

normal = stats.norm()
INPUTS = {"x": normal, "y": normal}
# Of the output, which is lognormal, above e^1.25: the probability, and the mean excess.
LIMIT, TRUTH = np.exp(1.25), normal.sf(2.5)
EXCESS = np.exp(0.125) * normal.sf(2) / TRUTH - LIMIT


def growth(x, y):
    return np.exp(0.3 * x + 0.4 * y)


@pytest.fixture(scope="module")
def result():
    return pfgp_hpc.estimate(growth, INPUTS, above=LIMIT, settings={"failure": {"name": "growth"}})


def test_the_mean_excess_holds_its_closed_form(result):
    found = result.mean_excess
    assert 0.35 * EXCESS < found.lower < EXCESS < found.upper < 2.5 * EXCESS
    assert "Mean excess" in str(result)


def test_an_audits_runs_tell_how_far_it_fails(tmp_path):
    pfgp_hpc.estimate(growth, INPUTS, above=LIMIT, path=tmp_path / "growth.h5").audit(100)
    result = pfgp_hpc.estimate(growth, INPUTS, above=LIMIT, path=tmp_path / "growth.h5")
    found, sample = result.mean_excess, result.sample()
    assert 0.8 * EXCESS < found.lower < EXCESS < found.upper < 1.2 * EXCESS
    loss = sample.weights @ (sample.outputs[:, 0] - LIMIT).clip(0)
    assert loss == pytest.approx(TRUTH * EXCESS, rel=0.05)


def test_monte_carlo_has_a_mean_excess_and_its_runs_are_its_sample():
    settings = {"sampling": {"method": "monte-carlo"}}
    result = pfgp_hpc.estimate(growth, INPUTS, above=LIMIT, rel_tol=0.3, settings=settings)
    assert result.mean_excess.lower < EXCESS < result.mean_excess.upper
    sample = result.sample(10**6)
    assert sample.weights @ sample.fails == pytest.approx(result.estimate)


def test_a_sample_gives_true_means_where_the_runs_do_not(result):
    sample = result.sample(20_000)
    outputs, mean = sample.named_outputs["growth"], np.exp(0.125)
    assert sample.inputs.shape == (20_000, 2) and sample.weights.sum() == pytest.approx(1)
    assert sample.weights @ outputs == pytest.approx(mean, rel=0.02)
    assert sample.weights @ sample.inputs**2 == pytest.approx([1, 1], rel=0.03)
    assert sample.weights @ sample.fails == pytest.approx(TRUTH, rel=0.05)
    assert result.outputs.mean() > 1.25 * mean
    for size in (0, 10**9):
        with pytest.raises(InputError, match="size must be"):
            result.sample(size)


def test_a_result_with_no_file_is_audited_and_reported(tmp_path):
    result = pfgp_hpc.estimate(growth, INPUTS, above=LIMIT, settings={"failure": {"name": "<b>"}})
    before = result.evaluations
    assert not result.audit and result.to_dict()["audit"] is None
    assert result.audit(100).agrees and result.audit.agrees and result.to_dict()["audit"]["agrees"]
    assert result.evaluations == len(result.inputs) == before + 100
    page = result.report(tmp_path / "page.html").read_text()
    assert 'id="figure-audit"' in page and "SHA-256" not in page
    assert html.escape(str(result)) in result._repr_html_() and "Audit" in str(result)


def test_a_result_from_elsewhere_is_audited_once_it_is_given_its_model(tmp_path):
    path = tmp_path / "growth.h5"
    first = pfgp_hpc.estimate(growth, INPUTS, above=LIMIT, path=path)
    assert pickle.loads(pickle.dumps(first)).to_dict() == first.to_dict()
    result = pfgp_hpc.load(path)
    with pytest.raises(InputError, match=r"audit\(model=f\)"):
        result.audit()
    with pytest.raises(InputError):
        result.audit(100, model=lambda x, y: x)
    assert result.audit(100, model=growth).agrees and pfgp_hpc.load(path).audit.agrees
    assert result.report() == tmp_path / "growth.html"
