"""Campaigns with cheaper levels of the model."""

import csv
import json
import os
import shutil
import signal
import time
from collections import Counter

import h5py
import numpy as np
import psutil
import pytest
from campaign.harness import INPUTS, Site, answer, wait_for, with_model
from scipy import stats

import pfgp_hpc
from pfgp_hpc.job import Job, load_job
from pfgp_hpc.store import read_record
from pfgp_hpc.tables import read_runs
from pfgp_hpc.workers.replies import StaleCheck

GRID = np.linspace(-9, 9, 4001)
SOURCE = """
import math, pathlib, time

def f(x, y, level="fine", wave=3):
    with open("calls.log", "a") as log:
        print(level, x, y, file=log)
    while pathlib.Path("hold").exists() and len(open("calls.log").readlines()) > 76:
        time.sleep(0.02)
    value = x + y + math.sin(wave * x)
    return value if level == "fine" else 0.9 * value + 0.1 * y

def other(x, y, wave=3):
    return f(x, y, "other", wave)

def pair(x, y, wave=3):
    return [x, y]
"""
LOST = """
import os, model
assert not os.path.exists("gone")

def g(x, y, wave=3):
    if len(open("calls.log").readlines()) >= 16:
        open("gone", "w")
        os._exit(1)
    return model.other(x, y, wave)
"""
SERVE = '["{python}", "-m", "pfgp_hpc", "serve", "model.py:%s"]'
FULL = f"command = {SERVE % 'f'}\nconfig = {{ wave = 3 }}\n"
COARSE = '[[model.cheaper]]\nconfig = { level = "coarse" }\ncost = 0.02\n'


def fine(x):
    return x[0] + x[1] + np.sin(3 * x[0])


def coarse(x):
    return 0.9 * fine(x) + 0.1 * x[1]


def truth(above):
    tail = stats.norm.sf(above - GRID - np.sin(3 * GRID))
    return np.trapezoid(stats.norm.pdf(GRID) * tail, GRID)


def run(cheap=coarse, model=fine, cost=0.02, sampling=(), **keywords):
    settings = {
        "model": {"cheaper": [{"function": cheap, "cost": cost}]} if cheap else {},
        "sampling": {"batch": 8, **dict(sampling)},
    }
    return pfgp_hpc.estimate(model, INPUTS, **{"above": 2.5} | keywords, settings=settings)


def holds(result, value):
    return result.stop_reason == "tolerance" and result.lower <= value <= result.upper


@pytest.fixture(scope="module")
def guided(tmp_path_factory):
    path = tmp_path_factory.mktemp("guided") / "c.h5"
    return run(path=path), path


def test_a_biased_level_saves_runs_and_the_answer_is_the_full_models(guided):
    result, (level,) = guided[0], guided[0].cheaper
    assert holds(result, truth(2.5)) and level.used and level.correlation > 0.99
    assert result.cost == pytest.approx(result.evaluations + 0.02 * level.evaluations)
    assert result.cost < run(None).cost
    assert result.upper / result.estimate == pytest.approx(1.1)  # Few runs claim no more.


def test_what_reads_runs_gets_only_the_full_models(guided):
    result, path = guided
    assert result.outputs[:, 0].tolist() == [*map(fine, result.inputs)]
    inputs, outputs = result.cheaper_runs[1]
    assert outputs[:, 0].tolist() == [*map(coarse, inputs)]
    with h5py.File(path) as file:
        assert np.array_equal(file["evaluations/output"], result.outputs)
        assert np.array_equal(file["cheaper/1/evaluations/output"], outputs)
        assert b"probe" not in file["cheaper/1/evaluations/origin"][()]


@pytest.mark.slow
def test_the_budget_counts_cost_and_a_resumed_campaign_repeats_an_unbroken_one(guided, tmp_path):
    short = run(path=tmp_path / "c.h5", max_evaluations=10)
    assert short.stop_reason == "budget" and 9 < short.cost <= 10
    assert any("tested the boundary" in warning for warning in short.warnings)

    def stopping(x):
        if len(calls.append(x) or calls) == 12:
            os.kill(os.getpid(), signal.SIGINT)
        return fine(x)

    calls, stopping.__name__ = [], "fine"
    assert run(model=stopping, path=tmp_path / "d.h5").stop_reason == "signal"
    resumed = run(path=tmp_path / "d.h5", workers=3)
    assert (answer(resumed), resumed.cost) == (answer(guided[0]), guided[0].cost)


@pytest.mark.slow
@pytest.mark.parametrize(("cheap", "seed"), [(sum, 0), (sum, 503), (None, 503)])
def test_a_level_or_a_plane_that_is_wrong_only_at_the_boundary_is_found_out(cheap, seed):
    """With seed 503 no run of the first batch feels the bump."""

    def bumped(x):
        return x[0] + x[1] + 0.8 * np.exp(-4 * ((x - 1.9) ** 2).sum(axis=0))

    x = np.array(np.meshgrid(*[np.linspace(-6, 6, 3001)] * 2))
    exact = (stats.norm.pdf(x).prod(axis=0) * (bumped(x) > 4)).sum() * 0.004**2
    assert exact > 1.3 * stats.norm.sf(4 / 2**0.5)
    assert holds(run(cheap, bumped, above=4, sampling={"seed": seed}), exact)


@pytest.mark.slow
def test_the_papers_method_takes_a_guide_too():
    levels = {"cheaper": [{"function": coarse, "cost": 0.02}]}
    papers = {"sampling": {"rule": "error-density"}, "interval": {"method": "markov"}}
    result = pfgp_hpc.estimate(fine, INPUTS, above=2.5, settings={"model": levels} | papers)
    assert holds(result, truth(2.5)) and result.cheaper[0].used and not result.warnings


def test_a_reply_that_repeats_another_levels_is_stale():
    check = StaleCheck()
    assert not check.screen([1.0], [5.0], 1) and not check.screen([1.0], [5.0], 1)
    assert "another level" in check.screen([1.0], [5.0])


def test_noise_is_left_alone():
    result = run(lambda x: np.sin(1e7 * x[0]), cost=0.2)
    assert holds(result, truth(2.5))
    assert not result.cheaper[0].used and result.cheaper[0].evaluations == 16


@pytest.mark.parametrize("beyond", [1.0, -np.inf])
def test_a_level_may_crash_where_the_full_model_does_not(beyond):
    result = run(lambda x: np.nan if x[1] > beyond else coarse(x))
    assert holds(result, truth(2.5)) and not result.failed and result.cheaper[0].failed
    assert any("Cheaper level 1 crashed" in each for each in result.warnings) == (beyond < 0)
    assert result.cheaper[0].evaluations == 8 or beyond > 0


@pytest.mark.slow
def test_async_mode_runs_no_point_of_a_level_twice():
    def slow(x):
        time.sleep(0.1)
        return fine(x)

    result = run(model=slow, workers=4, sampling={"mode": "async"})
    assert holds(result, truth(2.5)) and result.cheaper[0].used
    for inputs in (result.inputs, result.cheaper_runs[1][0]):
        assert len(np.unique(inputs.round(9), axis=0)) == len(inputs)


@pytest.mark.slow
def test_a_cost_is_measured_once(tmp_path):
    def slow(x):
        time.sleep(seconds)
        return fine(x)

    seconds, keys = 0.2, {"model": slow, "cost": None, "workers": 8, "path": tmp_path / "c.h5"}
    (first,) = run(**keys, max_evaluations=9).cheaper
    seconds = 0
    (second,) = run(**keys, max_evaluations=20).cheaper
    assert 0 < first.cost_per_run == second.cost_per_run < 0.5


@pytest.mark.slow
def test_a_system_with_a_vector_is_guided_too():
    def both(model):
        return lambda x: [model(x), model(x) - 1, -model(x)]

    conditions = [{"output": "0:2", "above": 2.5}, {"output": 2, "above": 2.5}]
    levels = [{"function": both(coarse), "cost": 0.01}]
    settings = {"model": {"cheaper": levels}, "failure": {"any": conditions}}
    result = pfgp_hpc.estimate(both(fine), INPUTS, settings=settings)
    assert holds(result, 2 * truth(2.5)) and result.cheaper[0].used and result.cost < 32


def test_ask_and_tell(guided, tmp_path):
    settings = {"model": {"cheaper": [{"name": "coarse", "cost": 0.02}]}, "sampling": {"batch": 8}}
    campaign = pfgp_hpc.Campaign(INPUTS, above=2.5, settings=settings, path=tmp_path / "c.h5")
    points, levels = campaign.ask(levels=True)
    assert campaign.ask().tolist() == points[levels == 0].tolist()
    with pytest.raises(pfgp_hpc.InputError, match="say which level"):
        campaign.tell(points, np.zeros(len(points)))
    with pytest.raises(pfgp_hpc.InputError, match="from 0 to 1"):
        campaign.tell(points, np.zeros(len(points)), 2)
    while len(points):
        outputs = [(fine, coarse)[level](x) for x, level in zip(points, levels, strict=True)]
        campaign.tell(points[::-1], outputs[::-1], levels[::-1])
        points, levels = campaign.ask(levels=True)
    assert answer(campaign.result()) == answer(guided[0])


def test_a_program_that_asks_for_no_levels_gets_none():
    settings = {"model": {"cheaper": [{"name": "coarse", "cost": 0.02}]}}
    campaign = pfgp_hpc.Campaign(INPUTS, above=1, abs_tol=0.1, settings=settings)
    while len(points := campaign.ask()):
        campaign.tell(points, [*map(fine, points)])
    result = campaign.result()
    assert holds(result, truth(1)) and result.cost == result.evaluations


def served(site, levels=COARSE):
    site.job.write_text(with_model(FULL + levels).replace("abs_tol = 0.1", "abs_tol = 0.02"))
    (site.folder / "model.py").write_text(SOURCE)
    return site


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["batch", "async"])
def test_a_campaign_that_is_killed_under_mpi_repeats_no_finished_run(site, mode):
    served(site).hold(0)
    setting = "--set", f"sampling.mode={mode}"
    with site.start("run", "job.toml", *setting, ranks=3) as process:
        wait_for(lambda: len(site.calls) == 78, process)
        wait_for(lambda: sum(site.record.runs(k).ok.sum() for k in (0, 1)) >= 75, process)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
        for each in family:
            each.suspend()
        for each in family:
            each.kill()
    site.release()
    record = site.record
    finished = {
        (name, *point)
        for level, name in enumerate(["fine", "coarse"])
        for point in record.runs(level).input[record.runs(level).ok].tolist()
    }
    found = site.run(*setting, ranks=4)
    assert found["stop_reason"] == "tolerance" and found["lower"] <= truth(1) <= found["upper"]
    calls = Counter((name, float(x), float(y)) for name, x, y in map(str.split, site.calls))
    assert {calls[each] for each in finished} == {1}
    assert len(calls) == found["evaluations"] + found["cheaper"][0]["evaluations"]


@pytest.mark.slow
def test_a_level_is_added_audited_exported_and_imported(site):
    served(site, "").run("--set", "stop.max_evaluations=16")
    own = f"[[model.cheaper]]\ncommand = {SERVE % 'other'}\ncost = 0.02\n"
    assert "Cheaper level 1" in served(site, own).pfgp("check", "job.toml").stdout
    found = site.run("--workers", "2")
    assert found["lower"] <= truth(1) <= found["upper"] and found["cheaper"][0]["used"]
    assert "It guides the surrogate" in " ".join(site.pfgp("status", "job.h5").stdout.split())

    before = len(site.calls)
    audit = json.loads(site.pfgp("audit", "job.h5", "--evaluations", "20", "--json").stdout)
    assert audit["agrees"] is not False
    assert {call.split()[0] for call in site.calls[before:]} == {"fine"}

    whole, table = pfgp_hpc.load(site.file), site.folder / "runs.csv"
    site.pfgp("export", "job.h5", "runs.csv")
    assert len(table.read_text().splitlines()) == 1 + whole.evaluations
    site.pfgp("export", "job.h5", "runs.csv", "--levels")
    counts = Counter(row["cheaper_level"] for row in csv.DictReader(table.open()))
    assert counts == {"0": whole.evaluations, "1": whole.cheaper[0].evaluations}
    for number, (source, levels) in enumerate([("runs.csv", own), ("job.h5", COARSE + own)]):
        more = "--output", f"{number}.h5", "--set", "stop.max_evaluations=1"
        served(site, levels).run("--import", source, *more)
        again = pfgp_hpc.load(site.folder / f"{number}.h5")
        assert np.array_equal(again.outputs, whole.outputs)
        assert np.array_equal(again.cheaper_runs[1 + number][1], whole.cheaper_runs[1][1])

    refusal = served(site, COARSE).pfgp("run", "job.toml", code=2).stderr
    assert "cheaper level 1, which was another model" in refusal
    assert served(site, "").run()["cheaper"][0]["evaluations"] == whole.cheaper[0].evaluations


def test_a_job_without_the_level_takes_none_of_its_runs_for_full_ones(guided, tmp_path):
    site = served(Site(tmp_path), "")
    shutil.copy(guided[1], tmp_path / "old.h5")
    site.pfgp("export", "old.h5", "runs.csv", "--levels")
    direct = "--set", "sampling.method=monte-carlo", "--set", "stop.max_evaluations=1"
    site.run("--import", "runs.csv", *direct)
    assert np.array_equal(pfgp_hpc.load(site.file).outputs, guided[0].outputs)
    assert "Left out" in read_record(site.file).values["imports"][0]


def test_a_campaign_of_the_coarse_model_is_imported_as_that_level(site):
    direct = "--set", "sampling.method=monte-carlo", "--set", "stop.max_evaluations=5"
    served(site, "").run("-o", "old.h5", "--set", f"model.command={SERVE % 'other'}", *direct)
    job = load_job(served(site, COARSE + f"[[model.cheaper]]\ncommand = {SERVE % 'other'}\n").job)
    runs = read_runs(site.folder / "old.h5", job)
    assert (len(runs.input), [*runs.cheaper], len(runs.cheaper[2].input)) == (0, [2], 5)

    table = site.folder / "runs.csv"
    table.write_text("x,y,output,Fidelity\n1,2,3,0\n1,2,4,1\n")
    with pytest.raises(pfgp_hpc.InputError, match="Fidelity=cheaper_level"):
        read_runs(table, job)
    assert read_runs(table, job, ["Fidelity=cheaper_level"]).cheaper[1].output.tolist() == [[4]]
    assert len(read_runs(table, job, ["Fidelity="]).input) == 2


def test_levels_at_urls_may_move_but_not_change_places(tmp_path):
    def begin(*ports):
        levels = [{"url": f"http://localhost:{port}", "cost": 0.1} for port in ports]
        settings = {"model": {"cheaper": levels}}
        return pfgp_hpc.Campaign(INPUTS, above=1, settings=settings, path=tmp_path / "c.h5")

    begin(1, 2).tell(np.ones((3, 2)), [1, 2, 3], [0, 1, 2])
    begin(3, 2)
    with pytest.raises(pfgp_hpc.InputError, match="which was another model"):
        begin(2, 3)


@pytest.mark.slow
def test_runs_of_a_level_whose_server_is_lost_cost_nothing_and_are_tried_again(site):
    served(
        site,
        f"[[model.cheaper]]\ncommand = {SERVE.replace('model.py', 'lost.py') % 'g'}\ncost = 0.02\n",
    )
    (site.folder / "lost.py").write_text(LOST)
    found = site.run("--set", "stop.max_evaluations=10")
    (level,) = found["cheaper"]
    assert any("its server was lost" in warning for warning in found["warnings"])
    assert level["failed"] > 30 and found["cost"] < found["evaluations"] + 0.02 * 12
    (site.folder / "lost.py").write_text("from model import other as g")
    found = site.run()
    assert found["lower"] <= truth(1) <= found["upper"] and found["cheaper"][0]["failed"] <= 1


def test_a_level_with_other_outputs_is_refused_before_any_run(site):
    command = (SERVE % "pair").replace("]", ', "--outputs", "2"]')
    served(site, f"[[model.cheaper]]\ncommand = {command}\n")
    assert "cheaper level 1: it has 2 outputs" in site.pfgp("run", "job.toml", code=2).stderr
    assert not site.calls


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        ([{"cost": 0.1}], "level 1 is the same as the full model"),
        ([{"config": {"n": 1}}, {"config": {"n": 1}}], "same as cheaper level 1"),
        ([{"config": {"n": 1}, "cost": 50}], "cost must be above 0 and below 1"),
        ([{"url": "http://localhost:1", "command": ["a"]}], "give one of"),
        ([{"config": {"n": k}} for k in range(9)], "limit of 8"),
    ],
)
def test_slips_are_named(levels, words):
    tables = {"inputs": [{"distribution": stats.norm()}], "failure": {"above": 1}}
    with pytest.raises(pfgp_hpc.InputError, match=words):
        Job.from_dict(tables | {"model": {"cheaper": levels}})


def test_a_function_gets_a_levels_config_as_keywords():
    def model(x, mesh="fine"):
        return {"fine": fine, "coarse": coarse}[mesh](x)

    keys = {"above": 1, "max_evaluations": 12}
    settings = {"model": {"cheaper": [{"config": {"mesh": "coarse"}, "cost": 0.1}]}}
    inputs, outputs = pfgp_hpc.estimate(model, INPUTS, settings=settings, **keys).cheaper_runs[1]
    assert outputs[:, 0].tolist() == [*map(coarse, inputs)]
    with pytest.raises(pfgp_hpc.InputError, match="unexpected keyword argument 'mesh'"):
        pfgp_hpc.estimate(fine, INPUTS, settings=settings, **keys)
    with pytest.raises(pfgp_hpc.InputError, match="is the model itself"):
        run(fine)
