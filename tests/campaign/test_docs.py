"""The manual's pages on the commands and the Python API show what really happens."""

import re
import runpy
import shlex
import subprocess
from dataclasses import fields
from pathlib import Path

import pytest
from campaign.harness import PATIENCE
from scipy import stats

from pfgp_hpc.report import stop_reason, summary

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = (DOCS / "reference/commands.md").read_text(encoding="utf-8")
RESULTS = (DOCS / "reference/results.md").read_text(encoding="utf-8")


def code(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL))


def test_the_python_examples_run_and_hold_the_exact_answer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(code((DOCS / "python.md").read_text(encoding="utf-8"), "python"))
    names = runpy.run_path("page.py")
    for result in (names["result"], names["told"], names["saved"]):
        assert result.lower <= stats.norm.cdf(-4 / 3.25**0.5) <= result.upper
    assert len(names["system"].conditions) == 2


@pytest.mark.parametrize(
    ("section", "index"), [("UM-Bridge models", 4 / 3**0.5), ("A kernel of your own", 3 / 2**0.5)]
)
def test_the_references_examples_hold_their_exact_answers(section, index, tmp_path):
    page = (DOCS / "reference/python.md").read_text(encoding="utf-8")
    page = page.partition(f"## {section}")[2].partition("\n## ")[0]
    (tmp_path / "page.py").write_text(code(page, "python"))
    result, truth = runpy.run_path(str(tmp_path / "page.py"))["result"], stats.norm.sf(index)
    assert f"the exact answer is {truth:.5f}" in page
    assert result.lower <= truth <= result.upper


@pytest.mark.slow
def test_the_shell_examples_run(tmp_path):
    for line in code(COMMANDS, "sh").splitlines():
        subprocess.run(shlex.split(line), cwd=tmp_path, check=True, timeout=PATIENCE)
    assert (tmp_path / "runs.csv").read_text().startswith("x1,x2,output")


def test_every_field_and_stop_reason_is_documented():
    figures = (*fields(summary.Summary), *fields(summary.AuditSummary))
    words = {*stop_reason.WHY, *(f.name for f in figures if f.repr)}  # the rest are not in the JSON
    assert {word for word in words if f"`{word}`" not in RESULTS} == set()
