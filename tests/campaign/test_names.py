"""Outputs by name, from `pfgp serve` or the job, and what `pfgp check` makes of a model."""

import json
import tomllib

import numpy as np
import pytest
from campaign.harness import INPUTS, JOB

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.report.page import write_report
from pfgp_hpc.store.changes import differences

DIRECT = {"sampling": {"method": "monte-carlo"}}
SOLVER = 'BEGIN { print "TIP =", ARGV[1]; print "MISES =", 100 + FACTOR }'


def serve(site, failure, factor="10 * ARGV[2]"):
    words = ["pfgp", "serve", "--label", "TIP", "--label", "MISES", "--", "awk"]
    command = json.dumps([*words, SOLVER.replace("FACTOR", factor), "{{x}}", "{{y}}"])
    inputs = JOB[JOB.index("[[inputs]]") : JOB.index("[failure]")]
    rest = '[stop]\nmax_evaluations = 40\n[sampling]\nmethod = "monte-carlo"'
    site.job.write_text(f"[model]\ncommand = {command}\n{inputs}\n[failure]\n{failure}\n{rest}")


@pytest.mark.slow
def test_a_condition_that_is_named_after_an_output_reads_it(site):
    serve(site, 'name = "mises"\nabove = 105')
    result = site.run()
    assert result["estimate"] == (site.record.evaluations.input[:, 1] > 0.5).mean() > 0
    site.pfgp("export", "job.h5", "runs.csv")
    assert (site.folder / "runs.csv").read_text().startswith("x,y,TIP,MISES,")

    refused = site.pfgp("run", "job.toml", "--set", "failure.output=0", code=2).stderr
    assert "named after the output 'MISES', but has output = 0" in refused
    refused = site.pfgp("run", "job.toml", "--set", "failure.output=MISSES", code=2).stderr
    assert "Did you mean 'MISES'" in refused
    warnings = site.run("--set", "failure.name=von Mises")["warnings"]
    assert any("reads the first of the model's outputs, 'TIP'" in each for each in warnings)


def test_a_campaign_that_read_the_wrong_output_is_put_right(site):
    serve(site, 'name = "MISES"\nabove = 105')
    settings = DIRECT | {"failure": {"name": "MISES"}, "model": {"name": "forward"}}
    options = {"above": 105, "max_evaluations": 40, "path": site.file, "settings": settings}
    old = pfgp_hpc.estimate(lambda x, y: [x, 100 + 10 * y], INPUTS, output=0, **options)
    assert old.estimate == 0
    result = site.run()
    assert result["evaluations"] == 40
    assert result["estimate"] == (old.inputs[:, 1] > 0.5).mean()


@pytest.mark.parametrize(
    ("factor", "warning"),
    [
        ("10 * ARGV[2]", "Moving 'x' had no effect"),
        ("ARGV[1] + 1e6 * ARGV[2]", "Moving 'y' took MISES from 100 to 1.00"),
        ("ARGV[1] + sqrt(-ARGV[2])", "The model crashed when 'y' was moved"),
    ],
)
def test_check_shows_the_wiring_and_doubts_an_effect(site, factor, warning):
    serve(site, 'output = "MISES"\nabove = 105', factor)
    printed = " ".join(site.pfgp("check", "job.toml").stdout.split())
    assert "MISES = 100 from standard output: MISES = 100" in printed
    assert warning in printed and "ready to run" not in printed


def test_a_functions_outputs_have_names_in_python():
    def model(x, y):
        return {"field": np.array([x, y, x + y]), "limit": 1 + 0 * x, "note": "unused"}

    settings = DIRECT | {"model": {"outputs": ["limit", "field[3]"]}}
    options = {"output": "field[1:]", "above": "limit", "max_evaluations": 200}
    result = pfgp_hpc.estimate(model, INPUTS, settings=settings, **options)
    field = result.named_outputs["field"]
    assert (field[:, :2] == result.inputs).all() and (result.named_outputs["limit"] == 1).all()
    assert result.estimate == (field[:, 1:] > 1).any(axis=1).mean()
    assert "field[1:] is above limit anywhere" in " ".join(str(result).split())
    with pytest.raises(InputError, match="names 4 outputs, but the model has 2"):
        pfgp_hpc.estimate(lambda x, y: [x, y], INPUTS, settings=settings, **options)


def test_the_report_says_where_a_vector_fails_without_a_surrogate(site):
    failure = {"any": [{"output": "<u>", "outside": [-9, 1]}, {"output": "y", "above": "x"}]}
    settings = DIRECT | {"model": {"outputs": ["<u>[3]"]}, "failure": failure | {"at_least": 2}}
    options = {"max_evaluations": 200, "path": site.file, "settings": settings}
    pfgp_hpc.estimate(lambda x, y: [x / 9, y / 9, x + y], INPUTS, **options)
    page = write_report(site.record, site.folder / "page.html").read_text(encoding="utf-8")
    assert "&lt;u&gt; is most often outside -9 to 1 at element 2." in page
    assert "<dd>&lt;u&gt;[3]</dd>" in page and "<u>" not in page


def test_keeping_folders_is_no_other_model(site):
    def job(*words):
        command = ["pfgp", "serve", "--read", "u python='my reader.py:u'", *words]
        tables = tomllib.loads(JOB) | {"model": {"command": command}}
        return Job.from_dict(tables, site.folder)

    assert differences(job("--", "solver"), job("--keep", "all", "--", "solver")) == []
    assert differences(job("--", "solver"), job("--", "solver", "--keep", "all"))
