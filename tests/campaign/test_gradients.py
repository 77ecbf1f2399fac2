"""Campaigns with the model's gradient, from servers and from Python."""

import signal
from collections import Counter

import numpy as np
import pytest
from campaign.harness import DIRECT, JOB, answer, wait_for, with_model
from scipy import stats

import pfgp_hpc

SERVED = 'command = ["{python}", "-m", "pfgp_hpc", "serve", "model.py:f", "--gradient", "slopes"]\n'
MODEL = """
import math, pathlib, time

def note(*words):
    with open("calls.log", "a") as log:
        print(*words, file=log)

def f(x, y):
    note("value", x, y)
    return x + y + math.sin(2 * x)

def slopes(x, y):
    note("gradient", x, y)
    while pathlib.Path("hold").exists() and len(open("calls.log").readlines()) > 9:
        time.sleep(0.02)
    return [1 + 2 * math.cos(2 * x), 1]
"""
# With the reference package, and the inputs in two vectors.
UMBRIDGE = """
import os, umbridge

class Model(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [1, 2]
    def supports_evaluate(self): return True
    def supports_gradient(self): return True
    def __call__(self, x, config): return [[0.0], [x[1][0], x[0][0] * x[1][0]]]
    def gradient(self, out_wrt, in_wrt, x, sens, config):
        assert out_wrt == 1
        return [sens[1] * x[1 - in_wrt][0] + sens[0] * in_wrt]

umbridge.serve_models([Model("forward")], int(os.environ["PORT"]))
"""


@pytest.fixture
def served(site):
    site.job.write_text(with_model(SERVED + "gradient = true\n"))
    (site.folder / "model.py").write_text(MODEL)
    return site


@pytest.mark.slow
def test_a_kill_repeats_no_run_and_no_gradient_that_was_finished(served):
    served.hold(0)
    with served.start("run", "job.toml") as process:
        wait_for(lambda: len(served.calls) == 10, process)
        process.send_signal(signal.SIGKILL)
    served.release()
    in_flight = served.calls[-1]
    served.run(ranks=3)
    assert in_flight.startswith("gradient")
    assert [call for call, times in Counter(served.calls).items() if times > 1] == [in_flight]
    record = served.record
    slopes = np.array([record.gradients[row].slopes for row in range(len(record.evaluations))])
    assert slopes[:, 0] == pytest.approx(1 + 2 * np.cos(2 * record.evaluations.input[:, 0]))


def test_check_tells_a_right_gradient_from_a_wrong_one(served):
    assert "agrees with finite differences" in served.pfgp("check", "job.toml").stdout
    (served.folder / "model.py").write_text(MODEL.replace("x), 1]", "x), 0]"))
    words = " ".join(served.pfgp("check", "job.toml").stdout.split())
    assert "a finite difference gives" in words and "ready to run" not in words


def test_the_reference_server_is_asked_for_each_vector(site):
    (site.folder / "model.py").write_text(UMBRIDGE)
    job = with_model('command = ["{python}", "model.py"]\ngradient = true\n')
    site.job.write_text(job.replace("output = 0\nabove = 1", 'output = 2\nscale = 3\nbelow = "x"'))
    assert "agrees with finite differences" in site.pfgp("check", "job.toml").stdout


def test_a_server_without_one_is_refused_before_any_run(site):
    site.job.write_text(JOB)
    refusal = site.pfgp("run", "job.toml", "--set", "model.gradient=true", code=2)
    assert "does not offer UM-Bridge's Gradient" in refusal.stderr and not site.calls


def test_monte_carlo_asks_for_none(served):
    served.run(*DIRECT)
    assert not any(call.startswith("gradient") for call in served.calls)


def wavy(x):
    return x[0] + x[1] + np.sin(2 * x[0])


@pytest.mark.parametrize(
    ("gradient", "words"),
    [
        (lambda x: 1 / 0, "ZeroDivisionError"),
        (lambda x: [1], "needs 2"),
        (lambda x: {"x1": 1}, "has no"),
    ],
)
def test_a_gradient_that_fails_costs_no_run(gradient, words):
    plain, result = (
        pfgp_hpc.estimate(wavy, [stats.norm()] * 2, above=3, gradient=each)
        for each in (None, gradient)
    )
    assert answer(result) == answer(plain)
    assert any(words in warning for warning in result.warnings)


def test_a_gradient_may_be_a_dict_by_the_inputs_names():
    def by_name(a, b):
        return {"b": [0, 1], "a": [7, 1 + 2 * np.cos(2 * a)]}

    def by_row(a, b):
        return [[7, 0], [1 + 2 * np.cos(2 * a), 1]]

    inputs = {"a": stats.norm(), "b": stats.norm()}
    named, rows = (
        pfgp_hpc.estimate(lambda x: [7 * x[0], wavy(x)], inputs, output=1, above=3, gradient=each)
        for each in (by_name, by_row)
    )
    assert answer(named) == answer(rows) and not named.warnings


def test_a_wrong_gradient_gives_no_wrong_answer():
    x = np.linspace(-9, 9, 2001)
    truth = np.trapezoid(stats.norm.pdf(x) * stats.norm.sf(3 - x - np.sin(2 * x)), x)
    result = pfgp_hpc.estimate(wavy, [stats.norm()] * 2, above=3, gradient=lambda x: [1, 2])
    assert result.lower <= truth <= result.upper
    assert any("gradients do not account" in warning for warning in result.warnings)


@pytest.mark.slow
def test_gradients_can_be_added_to_a_campaign_and_right_ones_get_no_warning(served):
    job = served.job.read_text()
    served.job.write_text(
        job.replace(', "--gradient", "slopes"', "").replace("gradient = true", "")
    )
    served.run("--set", "stop.max_evaluations=4")
    served.job.write_text(job)
    found = served.run("--set", "stop.abs_tol=1e-6", "--set", "stop.max_evaluations=32")
    assert len(served.record.gradients) == found["evaluations"] - 4 >= 24
    assert not any("gradient" in warning for warning in found["warnings"])
