"""Stochastic models, against closed forms."""

import csv
import random
import sys

import numpy as np
import pytest
import umbridge
from campaign.harness import answer, wait_for, with_model
from scipy import stats

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.store import read_record

normal = stats.norm()
INPUTS = {"x": normal, "y": normal}
SPREAD = np.hypot(1, 0.5)
LIMIT, TRUTH = 2 * SPREAD, normal.sf(2)
SEEDED = {"model": {"seed": "seed"}}


def seeded(x, y, seed, shift=0.0):
    return 0.6 * x + 0.8 * y + shift + 0.5 * np.random.default_rng(seed).normal()


def unseeded(shape=lambda g: g, shift=0.0):
    rng = np.random.default_rng([1, int(shift)])
    return lambda x, y: shape(seeded(x, y, rng.integers(2**31), shift))


def run(model, tables=None, inputs=INPUTS, **keywords):
    keywords = {"above": LIMIT, "rel_tol": 0.25} | keywords
    settings = {"sampling": {"batch": 16}} | (tables or {})
    return pfgp_hpc.estimate(model, inputs, settings=settings, **keywords)


def holds(found, truth):
    """To about three standard errors: of so many intervals, some must miss by chance."""
    spare = 0.3 * (found.upper - found.lower)
    return found.lower - spare <= truth <= found.upper + spare


def words(result):
    return " ".join(str(result).split())


SHAPES = {
    "plain": lambda g: g,
    "skewed": lambda g: LIMIT * np.exp(2 * (g - LIMIT)),
    "collapse": lambda g: 1e30 if g > LIMIT else g,
    "pass or fail": lambda g: 2 * LIMIT * (g > LIMIT),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_found_out_and_the_answer_is_that_of_a_run(shape):
    result = run(unseeded(SHAPES[shape]))
    assert result.stochastic and result.to_dict()["stochastic"] is True
    assert result.stop_reason == "tolerance" and holds(result, TRUTH)
    assert result.evaluations < 1200 and "A repeated run gave another output" in words(result)


@pytest.mark.parametrize("jitter", [0, 1e-9])
def test_a_smooth_model_pays_nothing(jitter):
    rng = np.random.default_rng(0)
    result = run(lambda x, y: x + np.sin(y) + jitter * rng.normal(), rel_tol=0.1)
    assert not result.stochastic and len(np.unique(result.inputs, axis=0)) == result.evaluations


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("model", "limit"),
    [(lambda x, y, z: float(x + y + z > 3), 0.5), (lambda x, y, z: -np.exp(2 * x) - 0.1 * z, 0)],
)
def test_so_is_a_noisy_flag_and_noise_that_is_small_beside_the_range(model, limit, seed):
    rng, tables = np.random.default_rng(seed), {"sampling": {"seed": seed}}
    result = run(lambda x, y: model(x, y, rng.normal()), tables, above=limit, max_evaluations=140)
    assert result.stochastic


def test_randomness_that_has_not_shown_may_be_a_rare_jump_or_a_frozen_seed():
    def jumps(x, y, seed):
        return x + y + 10 * (np.random.default_rng(seed).random() < 0.02)

    for seed in range(3):
        tables = SEEDED | {"stop": {"target": 0.005}, "sampling": {"batch": 16, "seed": seed}}
        assert run(jumps, tables, above=4, max_evaluations=200).verdict != "meets"
    stated = {"model": {"stochastic": True}, "sampling": {"batch": 1}}
    frozen = run(lambda x, y: seeded(x, y, 0), stated, max_evaluations=160)
    assert len(np.unique(frozen.inputs, axis=0)) == 140
    assert frozen.stop_reason == "budget" and holds(frozen, TRUTH)
    assert "repeated runs gave the same output" in words(frozen)


def test_saying_so_afterwards_costs_nothing_unless_it_is_news(tmp_path):
    model, stated = unseeded(), {"model": {"stochastic": True}}
    found = run(model, path=tmp_path / "found.h5")
    assert answer(run(model, stated, path=tmp_path / "found.h5")) == answer(found)
    run(np.sum, path=tmp_path / "plain.h5")
    assert run(np.sum, stated, path=tmp_path / "plain.h5", max_evaluations=100).evaluations == 100


def test_a_ripple_that_repeats_is_no_randomness():
    result = run(lambda x, y: x + 0.4 * np.sin(1e4 * y), max_evaluations=96)
    repeats = result.evaluations - len(np.unique(result.inputs, axis=0))
    assert not result.stochastic and 1 <= repeats <= 2


def test_ask_and_tell_finds_it_out_and_takes_a_repeat_that_gives_the_same():
    for model, is_stochastic in ((unseeded(), True), (lambda x, y: x + np.sin(1e4 * y), False)):
        campaign = pfgp_hpc.Campaign(INPUTS, above=LIMIT, rel_tol=0.25, max_evaluations=128)
        while len(points := campaign.ask(16)):
            campaign.tell(points, [model(*each) for each in points])
        assert (campaign.result().stochastic, campaign.result().pending) == (is_stochastic, 0)


def test_the_summary_says_how_much_of_the_risk_is_the_models_own():
    result = run(seeded, SEEDED, rel_tol=0.1)
    assert holds(result, TRUTH) and "is above 2.2360679775 in a run is" in words(result)
    share = int(words(result).partition("% of the risk")[0].rpartition(" ")[2]) / 100
    assert share == pytest.approx(1 - normal.sf(LIMIT) / TRUTH, abs=0.1)
    with pytest.raises(InputError, match="only the chance of failure"):
        result.sample()


@pytest.mark.parametrize(("factor", "verdict"), [(5, "meets"), (0.2, "exceeds")])
def test_a_verdict_takes_fewer_runs(factor, verdict):
    result = run(seeded, SEEDED | {"stop": {"target": factor * TRUTH}})
    assert result.verdict == verdict and holds(result, TRUTH) and result.evaluations <= 240


def test_a_model_that_never_fails_gets_a_bound_and_one_that_always_does_gets_1():
    safe = run(seeded, SEEDED | {"stop": {"target": 1e-4}}, above=40)
    assert (safe.verdict, safe.lower) == ("meets", 0) and "No failure seen" in words(safe)
    doomed = run(seeded, SEEDED, above=-40)
    assert doomed.stop_reason == "tolerance" and 0.75 < doomed.lower < doomed.upper == 1
    blank = run(lambda x, y, seed: 0, SEEDED, max_evaluations=160)
    assert blank.lower == 0 and blank.upper > 1 / 160


def both(x, y, seed):
    """Their noise is the same."""
    noise = 0.5 * np.random.default_rng(seed).normal()
    return x + noise, y + noise


def test_a_system_with_shared_noise_and_each_of_its_conditions():
    failure = {"any": [{"output": k, "above": LIMIT} for k in (0, 1)]}
    result = run(both, SEEDED | {"failure": failure}, above=None)
    truth = 1 - stats.multivariate_normal(cov=[[1, 0.2], [0.2, 1]]).cdf([2, 2])
    assert holds(result, truth) and all(holds(each, TRUTH) for each in result.conditions)
    assert holds(run(both, SEEDED | {"failure": {"output": ":"}}), truth)


def test_checks_share_their_runs_and_one_audit_tests_each():
    targets = [0.1, 0.005]
    checks = [{"name": f"c{k}", "output": k, "above": LIMIT, "target": targets[k]} for k in (0, 1)]
    result = run(both, SEEDED | {"checks": checks}, above=None)
    assert [each.verdict for each in result.checks] == ["meets", "exceeds"]
    assert all(holds(each, TRUTH) for each in result.checks)
    assert result.audit(300).agrees and holds(result.audit, TRUTH)


@pytest.mark.parametrize(
    ("curve", "truth"),
    [
        ({"values": [1, 2, 3]}, lambda value: normal.sf(value / SPREAD)),
        ({"over": "y", "values": [1, 2]}, lambda y: normal.sf((LIMIT - 0.8 * y) / 0.61**0.5)),
        ({"over": "shift", "values": [1, 2]}, lambda shift: normal.sf((LIMIT - shift) / SPREAD)),
    ],
)
def test_each_kind_of_curve(curve, truth):
    tables = SEEDED | {"curve": curve, "stop": {"confidence": 0.99}}
    result = run(seeded, tables, INPUTS | {"shift": 0}, rel_tol=0.4)
    assert result.stop_reason == "tolerance" and holds(result, TRUTH)
    assert all(holds(point, truth(point.value)) for point in result.curve)
    assert result.audit(200).agrees


@pytest.mark.slow
def test_a_crossing():
    result = run(seeded, SEEDED | {"curve": {"values": [1, 2, 3], "probability": 0.01}})
    assert holds(result.crossing, SPREAD * normal.isf(0.01))


@pytest.mark.parametrize("policy", ["unknown", "safe", "failure"])
def test_crashes_count_as_the_job_says(policy):
    def fragile(x, y, seed):
        return np.nan if x < -2 else seeded(x, y, seed)

    result = run(fragile, {"model": {"seed": "seed", "on_error": policy}}, max_evaluations=800)
    assert policy == "failure" or holds(result, TRUTH)
    assert holds(result, 2 * TRUTH) == (policy != "safe")


def test_discrete_inputs_are_run_again_and_again():
    die = {"distribution": "discrete", "values": [0, 1, 2]}
    result = run(seeded, SEEDED, {"x": die, "y": 0.5})
    assert holds(result, normal.sf((LIMIT - 0.4 - 0.6 * np.arange(3)) / 0.5).mean())


@pytest.mark.slow
def test_many_inputs():
    def model(x, seed):
        return x.sum() / 60**0.5 + 0.5 * np.random.default_rng(seed).normal()

    result = run(model, SEEDED, [normal] * 60)
    assert result.stop_reason == "tolerance" and holds(result, TRUTH)


def test_a_campaign_that_was_stopped_goes_on_as_if_it_never_had_been(tmp_path):
    whole, path = run(seeded, SEEDED), tmp_path / "parts.h5"
    for budget in (16, 96, 176):
        run(seeded, SEEDED, path=path, max_evaluations=budget)
    assert answer(run(seeded, SEEDED, path=path)) == answer(whole)
    runs = read_record(path).evaluations
    assert [seeded(*x, seed) for x, seed in zip(runs.input, runs.seed, strict=True)] == [
        *runs.output[:, 0]
    ]


NOISY = """
import random, time
def model(x, y, seed):
    open("calls.log", "a").write("x\\n")
    time.sleep(0.005)
    return x + y + random.Random(seed).gauss(0, 1)
"""


@pytest.mark.slow
def test_a_killed_campaign_resumes_to_the_same_answer_also_under_mpi(site):
    (site.folder / "noisy.py").write_text(NOISY)
    job = with_model('command = ["pfgp", "serve", "noisy.py:model"]\nseed = "seed"\n')
    site.job.write_text(job.replace("abs_tol = 0.1", "rel_tol = 0.1"))
    with site.start("run", "job.toml", "--workers", 2) as process:
        wait_for(lambda: len(site.calls) > 150, process)
        process.kill()
    resumed, whole = site.run(ranks=3), site.run("--output", "whole.h5")
    keys = "estimate", "lower", "upper", "evaluations"
    assert [resumed[key] for key in keys] == [whole[key] for key in keys]
    assert whole["evaluations"] > 200 and whole["stochastic"]


def test_a_seed_reaches_a_template_and_one_that_cannot_is_refused(site):
    script = "import random; print({{x}} + {{y}} + random.Random({{seed}}).random())"
    (site.folder / "deck.py").write_text(script)
    serve = f'["pfgp", "serve", "--template", "deck.py", "--", "{sys.executable}", "deck.py"]'
    site.job.write_text(with_model(f'command = {serve}\nseed = "seed"\n'))
    site.run("--set", "stop.max_evaluations=8")
    site.pfgp("export", "job.h5", "runs.csv")
    rows = list(csv.DictReader((site.folder / "runs.csv").read_text().splitlines()))
    noises = [float(row["output"]) - float(row["x"]) - float(row["y"]) for row in rows]
    assert noises == pytest.approx([random.Random(int(row["seed"])).random() for row in rows])
    refusal = site.pfgp("check", "job.toml", "--set", "model.seed=sed", code=2).stderr
    assert "{{sed}}" in refusal


def test_a_umbridge_model_gets_its_seed_in_the_config():
    class Model(umbridge.Model):
        def get_input_sizes(self, config):
            return [2]

        def get_output_sizes(self, config):
            return [1]

        def supports_evaluate(self):
            return True

        def __call__(self, parameters, config):
            return [[seeded(*parameters[0], config["seed"])]]

    assert answer(run(Model("noisy"), SEEDED)) == answer(run(seeded, SEEDED))


def test_with_seeds_the_least_edit_is_noticed(tmp_path):
    path = tmp_path / "edits.h5"
    before = run(lambda x, y, seed: seeded(x, y, seed, 0.0), SEEDED, path=path)
    assert answer(run(lambda x, y, seed: seeded(x, y, seed), SEEDED, path=path)) == answer(before)
    with pytest.raises(InputError, match="no longer gives the answers"):
        run(lambda x, y, seed: seeded(x, y, seed, 0.02), SEEDED, path=path)


@pytest.mark.parametrize("shape", ["skewed", "collapse", "pass or fail"])
def test_without_seeds_the_check_for_an_edit_allows_for_the_scatter(shape, tmp_path):
    path, stated, same = (
        tmp_path / "edits.h5",
        {"model": {"stochastic": True}},
        unseeded(SHAPES[shape], 1e-9),
    )
    before = run(unseeded(SHAPES[shape]), stated, path=path)
    for _ in range(before.evaluations):
        same(0, 0)
    assert answer(run(lambda x, y: same(x, y), stated, path=path)) == answer(before)
    with pytest.raises(InputError, match="which its scatter does not explain"):
        run(unseeded(SHAPES[shape], 2), stated, path=path)


def test_an_audit_that_meets_an_unseen_collapse_overrules_the_campaign_which_then_learns(tmp_path):
    calls = []

    def model(x, y, seed):
        """By ill luck, the campaign's own runs show nothing of it."""
        calls.append(seed)
        return 99 if len(calls) > 112 and x < -0.5 else seeded(x, y, seed)

    tables, path = SEEDED | {"stop": {"target": 0.15}}, tmp_path / "audited.h5"
    result = run(model, tables, path=path)
    assert result.verdict == "meets" and len(calls) <= 112
    assert result.audit(200).agrees is False and result.verdict is None
    result = run(model, tables, path=path)
    assert result.verdict == "exceeds" and holds(result, normal.cdf(-0.5) + TRUTH)


def test_noise_that_is_removed_is_worded_so_and_not_audited():
    tables = {"surrogate": {"noise": "learn"}, "stop": {"target": 0.2}}
    result = run(unseeded(), tables)
    assert not result.stochastic and "without its noise, is" in words(result)
    assert "the probability of failure without the noise is at most" in words(result)
    with pytest.raises(InputError, match="another probability"):
        result.audit()


def test_the_budget_and_its_limit_are_greater_for_a_stochastic_model(tmp_path):
    def job(**stop):
        inputs = [{"distribution": normal}]
        return Job.from_dict({"inputs": inputs, "failure": {"above": 1}, "stop": stop})

    assert (job().budget(), job().budget(is_stochastic=True)) == (1000, 5000)
    most = job(max_evaluations=50_000)
    assert (most.budget(), most.budget(is_stochastic=True)) == (6000, 50_000)
    with pytest.raises(InputError, match="50000 of a stochastic model"):
        job(max_evaluations=50_001)
    result = run(unseeded(), {"sampling": {"batch": 64}}, rel_tol=0.01)
    assert (result.evaluations, result.stop_reason) == (5000, "budget")
    assert "The likely cause is the output's noise" in words(result)


def test_the_runs_that_it_needs_are_told_early(capsys):
    result = run(seeded, SEEDED, rel_tol=0.1, progress=True)
    lines = [line for line in capsys.readouterr().err.splitlines() if "needed in all" in line]
    told = int(lines[len(lines) // 6].partition(" needed")[0].rpartition(" ")[2].replace(",", ""))
    assert 0.5 < told / result.evaluations < 2


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"stochastic": True}, "surrogate": {"noise": "learn"}}, "not both"),
        ({"model": {"seed": "x"}}, "as is an input"),
        ({"model": {"seed": 7}}, "A number belongs in"),
        ({"model": {"seed": "sed"}}, "sed"),
        ({"model": {"seed": "seed", "config": {"seed": 1}}}, "take that out of config"),
        (SEEDED | {"life": {"periods": 5}}, "a life cannot tell"),
    ],
)
def test_what_makes_no_sense_is_refused_before_any_run(tables, message):
    with pytest.raises(InputError, match=message):
        run(lambda x, y, seed=0: pytest.fail("ran"), tables)
