"""The girder example: one job file, one campaign, and one report, on screen and in print."""

import csv
import hashlib
import json
import subprocess
from xml.etree import ElementTree

import pytest
from pypdf import PdfReader

from benchmarks.life_problems import LIVES

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """After the guide's commands, with a looser tolerance."""
    folder, formats = tmp_path_factory.mktemp("girder"), ["csv", "json", "svg"]
    settings = ["stop.rel_tol=0.3", "report.author=<i>Design office</i>"]
    for words in (
        ["example", "girder", "bridge"],
        ["run", "bridge/jobs/girder.toml", "--workers", "2", *(f"--set={s}" for s in settings)],
        ["report", "girder.h5", "--figures", "parts", *(f"--format={each}" for each in formats)],
    ):
        subprocess.run(["pfgp", *words], cwd=folder, check=True, timeout=900)
    return folder


def test_it_is_right_on_screen_in_print_and_in_its_files(folder, show):
    status = subprocess.check_output(["pfgp", "status", "girder.h5", "--json"], cwd=folder)
    status = json.loads(status)
    assert [each["verdict"] for each in status["checks"]] == ["meets", "exceeds"]
    assert [each["verdict"] for each in status["curve"]] == ["exceeds", "meets", "meets"]
    for check, truth in zip(status["checks"], (4.105e-5, 1.932e-3), strict=True):
        assert check["life"][49]["instant"]["lower"] < truth < check["life"][49]["instant"]["upper"]
    # Bending adds a little to the system's probability, so shear alone crosses later.
    assert 0 < status["crossing"]["value"] - LIVES["corroding_girder"].crossing < 2

    figures = ["life", "curve", "life-curve", "convergence", "sensitivity", "failing-inputs"]
    figures += ["threshold", "profiles", "slices", "simulations", "predictions", "timeline"]
    page = show(folder / "girder.html", figures)
    digest = hashlib.sha256((folder / "girder.h5").read_bytes()).hexdigest()
    assert page.inner_text("#digest") == digest
    assert page.locator("table").first.locator(".word").all_inner_texts() == ["meets", "exceeds"]
    assert "<i>Design office</i>" in page.inner_text("#signatures")
    assert "Corrosion is uniform" in page.inner_text("#assumptions")
    assert "Typical of S355" in page.inner_text("#basis")
    assert {"10", "20", "30", "40", "50"} <= set(
        page.locator("#figure-life svg text").all_text_contents()
    )

    page.pdf(path=folder / "girder.pdf", format="A4")
    sheets = [each.extract_text() for each in PdfReader(folder / "girder.pdf").pages]
    assert all(words in sheets[0] for words in ("bending", "shear", "Example bridge", digest))
    assert "signature" in sheets[0].lower() and "Workers" not in sheets[0]
    assert len(sheets) < 20 and min(map(len, sheets)) > 100
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 1000})  # A4, less its margins
    edges = "all => all.map(each => each.getBoundingClientRect().right)"
    assert max(page.eval_on_selector_all("table, figure svg", edges)) <= 680

    parts = folder / "parts"
    tables = page.eval_on_selector_all(".sheet", "all => all.map(each => each.id.slice(6))")
    for name in [*tables, *(f"figure-{each}" for each in figures)]:
        data = json.loads((parts / f"{name}.json").read_text(encoding="utf-8"))
        with (parts / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        assert header == data["columns"] and len(rows) == len(data["rows"]) > 0
    assert len(json.loads((parts / "life-2.json").read_text(encoding="utf-8"))["rows"]) == 50
    for name in figures:
        assert ElementTree.parse(parts / f"{name}.svg").getroot().tag.endswith("svg")
