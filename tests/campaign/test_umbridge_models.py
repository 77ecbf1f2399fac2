"""`estimate` on the umbridge package's own objects."""

import sys

import numpy as np
import pytest
import umbridge
from campaign import umbridge_models
from campaign.harness import answer
from campaign.umbridge_models import SLOPES, Adjoint, Linear, Tangent
from scipy import stats
from workers.support import listening

import pfgp_hpc
from pfgp_hpc import InputError, PfgpError
from pfgp_hpc.store import read_record

INPUTS = [stats.norm()] * 3
# Of 2 (x + 2 y + 2 z) above 9.
TRUTH = stats.norm.sf(1.5)


def estimate(model, table=(), method="surrogate", **keywords):
    settings = {"model": {"config": {"scale": 2}, **dict(table)}, "sampling": {"method": method}}
    return pfgp_hpc.estimate(model, INPUTS, output=2, above=9, settings=settings, **keywords)


def sample(model, table=(), count=32, **keywords):
    return estimate(model, table, "monte-carlo", max_evaluations=count, **keywords)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    command = [sys.executable, umbridge_models.__file__]
    with listening(command, tmp_path_factory.mktemp("server")) as (url, _):
        yield url


def test_a_model_gives_the_exact_answer_in_this_process_as_behind_a_server(url):
    result = estimate(Linear())
    assert result.lower <= TRUTH <= result.upper < 1.3 * TRUTH
    assert result.outputs == pytest.approx(2 * result.inputs @ SLOPES.T)
    assert answer(estimate(umbridge.HTTPModel(url, "linear"))) == answer(result)


@pytest.mark.parametrize("kind", [Adjoint, Tangent, "served"])
def test_gradients_are_joined_from_the_vectors(kind, url, tmp_path):
    model = umbridge.HTTPModel(url, "linear") if kind == "served" else kind()
    result = estimate(model, {"gradient": True}, path=tmp_path / "a.h5")
    assert result.lower <= TRUTH <= result.upper
    gradients = read_record(tmp_path / "a.h5").gradients.values()
    assert {tuple(np.abs(each.slopes)) for each in gradients} == {(2, 4, 4)}


@pytest.mark.slow
def test_cheaper_levels_are_configs_or_other_models():
    levels = [
        {"config": {"scale": 1.8}, "cost": 0.05},
        {"function": Linear("coarse", shift=0.5), "cost": 0.01},
    ]
    result = estimate(Linear(), {"cheaper": levels})
    assert result.lower <= TRUTH <= result.upper
    for level, scale, shift in [(1, 1.8, 0), (2, 2, 0.5)]:
        inputs, outputs = result.cheaper_runs[level]
        assert len(inputs)
        assert outputs == pytest.approx(scale * inputs @ SLOPES.T + shift)


def test_a_resume_repeats_nothing_unless_the_model_was_edited(tmp_path, monkeypatch):
    path = tmp_path / "a.h5"
    sample(Linear(), path=path)
    assert sample(model := Linear(), count=48, path=path).evaluations == 48
    assert len(model.calls) == 16
    sample(model := Linear(), count=48, path=path)
    assert model.calls == []

    with pytest.raises(InputError, match=r"shift.*no longer gives the answers"):
        sample(Linear(shift=1), path=path)
    with pytest.raises(InputError, match=r"model\.config\.scale"):
        sample(Linear(), {"config": {"scale": 3}}, path=path)
    monkeypatch.setattr(Linear, "__call__", lambda self, parameters, config: [[0], parameters[1]])
    with pytest.raises(InputError, match=r"code of __call__.*no longer gives the answers"):
        sample(Linear(), path=path)


def test_a_campaign_moves_from_this_process_to_a_server(url, tmp_path):
    path = tmp_path / "a.h5"
    sample(Linear(), path=path)
    with pytest.raises(InputError, match="other"):
        sample(umbridge.HTTPModel(url, "other"), count=48, path=path)
    for count in (48, 64):
        assert (
            sample(umbridge.HTTPModel(url, "linear"), count=count, path=path).evaluations == count
        )


def test_an_http_model_is_timed_out(url, tmp_path):
    table = {"config": {"sleep": 3}, "timeout": 1, "retries": 0}
    result = sample(umbridge.HTTPModel(url, "linear"), table, workers=2, path=tmp_path / "a.h5")
    is_slow = result.inputs[:, 0] > 1.5
    assert is_slow.any()
    assert np.isnan(result.outputs[is_slow]).all()
    assert "timeout" in read_record(tmp_path / "a.h5").evaluations.reason[is_slow][0]


def test_a_subclass_of_the_http_model_keeps_its_own_call(url):
    class Negated(umbridge.HTTPModel):
        def __call__(self, parameters, config):
            return [-np.array(part) for part in super().__call__(parameters, config)]

    result = sample(Negated(url, "linear"))
    assert result.outputs == pytest.approx(-2 * result.inputs @ SLOPES.T)


def altered(**methods):
    return type("Altered", (Linear,), methods)()


def test_sizes_may_be_declared_as_in_the_base_class():
    assert sample(altered(get_input_sizes=lambda self: np.array([1, 2]))).evaluations == 32


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (
            Linear(),
            {"config": {"inputs": 3}},
            r"takes 4 inputs \(sizes \[1, 3\]\), but the job has 3",
        ),
        (Linear(), {"config": {"outputs": 1}}, "2 outputs"),
        (Linear(), {"cheaper": [{"config": {"inputs": 1}}]}, "level 1.*takes 2 inputs"),
        (Linear(), {"cheaper": [{"config": {"outputs": 3}}]}, "level 1.*has 4 outputs"),
        (Linear(), {"cheaper": [{"name": "coarse"}]}, "is the model itself"),
        (Linear(), {"gradient": True}, "neither gradient nor apply_jacobian"),
        (Linear(), {"timeout": 1}, "serve_models"),
        (Linear(), {"command": ["server"]}, "cannot also name a server"),
        (Linear, {}, r"Linear is a class"),
        (umbridge.Model("bare"), {}, "supports_evaluate"),
        (altered(get_input_sizes=lambda self, config: 3), {}, r"returned 3.*such as \[3\]"),
        (altered(get_output_sizes=lambda self, config: config["n"]), {}, "KeyError.*model.config"),
    ],
)
def test_a_mistake_is_refused_before_any_run(model, table, message):
    with pytest.raises(InputError, match=message):
        estimate(model, table)


def test_arguments_that_contradict_the_model_are_refused(url):
    served = umbridge.HTTPModel(url, "linear")
    with pytest.raises(InputError, match="its own url and name"):
        estimate(served, {"name": "other"})
    with pytest.raises(InputError, match="level 1 is an HTTPModel"):
        estimate(Linear(), {"cheaper": [{"function": served}]})
    with pytest.raises(InputError, match='"gradient": True'):
        estimate(Linear(), gradient=sum)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda *_: [1.0, 2.0, 3.0], "in place of a list of lists"),
        (lambda *_: [[1.0, 2.0, 3.0]], r"output sizes \[3\], and declares \[1, 2\]"),
        (lambda *_: [[1.0], [None, 3.0]], "NaN"),
        (lambda *_: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_bad_result_is_a_crash_with_its_reason(call, reason):
    with pytest.raises(PfgpError, match=reason):
        sample(altered(__call__=call))
