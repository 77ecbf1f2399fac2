"""Real solvers with no wrapper: CalculiX and ngspice, as Debian builds them."""

import json
import math
import os
import re
import shlex
import shutil

import pytest
from campaign.harness import Site
from workers.support import ROOT, succeed

import pfgp_hpc
from pfgp_hpc.examples import write_example


def needs(program):
    is_missing = not shutil.which(program) and not os.environ.get("CI")
    return pytest.mark.skipif(is_missing, reason=f"{program} is not installed")


def edit(path, *pairs):
    text = path.read_text(encoding="utf-8")
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text, encoding="utf-8")


def run(site, job, *arguments):
    return json.loads(site.pfgp("run", job, "--workers", 2, "--json", *arguments).stdout)


@needs("ccx")
@pytest.mark.slow
def test_the_manuals_calculix_example_from_check_to_report(tmp_path):
    site, job = Site(tmp_path), tmp_path / "strip/jobs/calculix.toml"
    manual = (ROOT / "docs/own-model.md").read_text().partition("## A program")[2]
    lines = "".join(re.findall(r"```console\n(.*?)```", manual, re.DOTALL)).splitlines()
    printed = " ".join(" ".join(succeed(shlex.split(line), tmp_path) for line in lines).split())
    assert re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1] in job.read_text()
    assert "beam.inp:13 TIP, 3, -494.468" in printed
    assert "tip = -0.02361211 from beam.dat: displacements (vx,vy,vz) for set TIP" in printed
    assert "The job is ready to run." in printed

    result = json.loads(site.pfgp("status", "calculix.h5", "--json").stdout)
    assert (result["stop_reason"], result["failed"], result["warnings"]) == ("tolerance", 0, [])
    assert result["lower"] <= 0.0253 <= result["upper"]
    assert result["conditions"][0]["estimate"] == pytest.approx(0.0043, rel=0.05)

    saved = pfgp_hpc.load(tmp_path / "calculix.h5")
    modulus, load, thickness = saved.inputs.T
    tip = -4 * load / (modulus * 0.05 * thickness**3)  # Euler and Bernoulli
    assert saved.named_outputs["tip"] == pytest.approx(tip, rel=2e-3)
    assert saved.named_outputs["mises"].shape == (saved.evaluations, 80)

    page = (tmp_path / "calculix.html").read_text(encoding="utf-8")
    assert any(f"most often above 115 MPa at element {k}," in page for k in (0, 2, 4, 6))

    # Its table has the server's names, which a new campaign learns only once that is up.
    site.pfgp("export", "calculix.h5", "runs.csv")
    assert (tmp_path / "runs.csv").read_text().startswith("E,P,t,tip,mises[0],mises[1],")
    budget = f"stop.max_evaluations={saved.evaluations}"
    run(site, job, "--import", "runs.csv", "--output", "again.h5", "--set", budget)
    assert (pfgp_hpc.load(tmp_path / "again.h5").outputs == saved.outputs).all()


@needs("ccx")
@pytest.mark.slow
def test_a_density_survives_calculixs_twenty_characters(tmp_path):
    """In N, mm and t, with self-weight. All its digits and its exponent take 21 characters."""
    site, job = Site(tmp_path), write_example("calculix", tmp_path)
    mesh, deck = (tmp_path / "models/calculix" / name for name in ("mesh.inp", "beam.inp.template"))
    nodes, marker, rest = mesh.read_text().partition("*ELEMENT")
    header, *rows = (line.split(",") for line in nodes.splitlines())
    rows = [[row[0], *(f"{1000 * float(x):g}" for x in row[1:])] for row in rows]
    mesh.write_text("".join(",".join(row) + "\n" for row in [header, *rows]) + marker + rest)
    weight = "*DLOAD\nEALL, GRAV, 9810., 0., 0., -1.\n*NODE PRINT"
    edit(deck, ("*SHELL", "*DENSITY\n{{rho}}\n*SHELL"), ("*NODE PRINT", weight))
    text = job.read_text().partition("[[failure")[0]
    density = 'name = "rho"\ndistribution = "normal"\nmean = 7.85e-9\nstd = 1e-10'
    job.write_text(f'{text}[[inputs]]\n{density}\n[failure]\noutput = "tip"\nbelow = -40\n')
    millimetres = ("2.1e11", "2.1e5"), ("1.05e10", "1.05e4"), ("0.02\n", "20\n"), ("0.0006", "0.6")
    edit(job, *millimetres)
    result = run(site, job)
    assert result["lower"] <= 0.00365 and result["upper"] >= 0.00355
    assert result["stop_reason"] == "tolerance"


@needs("ngspice")
def test_the_ngspice_example_holds_its_answer(tmp_path):
    result = run(Site(tmp_path), write_example("ngspice", tmp_path))
    assert (result["stop_reason"], result["failed"]) == ("tolerance", 0)
    assert result["lower"] <= 0.0231 <= result["upper"]


@needs("ngspice")
def test_a_measurement_that_fails_is_a_crash_and_not_the_title(tmp_path):
    site, job = Site(tmp_path), write_example("ngspice", tmp_path)
    edit(tmp_path / "models/ngspice/filter.cir.template", ("1500 500 2000", "400 900 1140"))
    edit(job, ('"--read", "cutoff label=fc"', '"--label", "fc"'), ('output = "cutoff"', ""))
    direct = "sampling.method=monte-carlo", "stop.max_evaluations=32", "model.retries=0"
    run(site, job, *(word for setting in direct for word in ("--set", setting)))
    site.file = tmp_path / "ngspice.h5"
    runs = site.record.evaluations
    assert runs.crashed.any() and (runs.output[runs.ok] != 1125).all()
    assert all("repeats an input file" in reason for reason in runs.reason[runs.crashed])
    assert len([*tmp_path.glob("jobs/pfgp-runs/crashed-*/filter.cir")]) == runs.crashed.sum()


@needs("ccx")
@pytest.mark.slow
def test_the_standing_strip_before_and_after_its_proof_load(tmp_path):
    site, job = Site(tmp_path), write_example("proof-load", tmp_path)
    batches = "--set", "sampling.batch=16"
    before, after = run(site, job, "--set", "observations=", *batches), run(site, job, *batches)
    # The truths, with their standard errors, are from runs that only the thickness varied in.
    for result, truth, error in ((before, 0.00434, 4e-5), (after, 0.001073, 4e-6)):
        assert (result["stop_reason"], result["failed"]) == ("tolerance", 0)
        assert result["lower"] - 2 * error <= truth <= result["upper"] + 2 * error
    assert after["evaluations"] - before["evaluations"] < before["evaluations"]


@needs("ccx")
@pytest.mark.slow
def test_the_manuals_strip_is_sized_under_mpi(tmp_path):
    manual = (ROOT / "docs/design.md").read_text()
    for line in re.search(r"```console\n(.*?)```", manual, re.DOTALL)[1].splitlines():
        succeed(shlex.split(line), tmp_path)
    result = pfgp_hpc.load(tmp_path / "sizing.h5")
    assert (result.stop_reason, result.verdict, result.failed) == ("target", "meets", 0)

    # By Euler and Bernoulli the deflection is lognormal, and it governs.
    e, p, t = (math.log1p(cov**2) for cov in (0.05, 0.15, 0.03))
    scatter = (e - p + 3 * t) / 2 + 1.5 * (e + p + 9 * t) ** 0.5
    thickness = 1000 * (4 * 500 / (2.1e11 * 0.05 * 0.08) * math.exp(scatter)) ** (1 / 3)
    assert f"{thickness:.2f} mm of grade 275" in (ROOT / "jobs/sizing.toml").read_text()
    design = result.design
    assert design.values["grade"] == 275 and "deflection" in design.active
    assert design.least_cost <= 1.02 * thickness <= design.cost <= 1.01 * design.least_cost
    page = (tmp_path / "sizing.html").read_text(encoding="utf-8")
    for part in ("table-design", "table-trade-off", "figure-feasible-region", "figure-costs"):
        assert f'id="{part}"' in page
