import json
import os
import pty
import re
import shutil
from contextlib import suppress

import numpy as np
import pytest
from campaign.harness import DIRECT, INPUTS, JOB, Site, finish

import pfgp_hpc

HEAVY = {"torch", "gpytorch", "qmcpy"}
TIMED = ("-X", "importtime")


def imported(stderr):
    """The top-level packages in the output of -X importtime, once for each process."""
    return re.findall(r"^import time:.*\| +(\w+)$", stderr, re.MULTILINE)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("done"))
    site.printed = site.pfgp("run", "job.toml", "--json", *DIRECT, ranks=3, python=TIMED)
    return site


def test_json_is_alone_on_standard_output_and_status_repeats_it(done):
    result = json.loads(done.printed.stdout)
    assert result["lower"] < result["estimate"] < result["upper"]
    assert (result["confidence"], result["failed"], result["warnings"]) == (0.95, 0, [])
    assert result["evaluations"] == len(done.calls)
    assert result["iterations"] == len(done.record.history)
    assert 0 < result["seconds"]["driver"] < result["seconds"]["wall"]
    assert result["seconds"]["model"] > 0
    assert 0 < result["busy_share"] <= 1
    assert json.loads(done.pfgp("status", "job.h5", "--json").stdout) == result


def test_a_log_gets_plain_lines_and_the_summary(done):
    log = done.printed.stderr
    assert re.search(
        r"^\[.* s\] 64 simulations, P = 0\.\d+ \(0\.\d+ to 0\.\d+\)", log, re.MULTILINE
    )
    assert "meets the tolerance of 0.1" in log
    assert "\x1b" not in log


def test_a_terminal_gets_a_live_line_in_which_a_title_is_only_text(site):
    site.job.write_text('title = "[/bold] 100% :smile:"\n' + JOB)
    terminal, device = pty.openpty()
    shown, environment = b"", os.environ | {"TERM": "xterm"}
    with site.start("run", "job.toml", *DIRECT, stderr=device, env=environment) as process:
        os.close(device)
        with suppress(OSError):  # how a terminal says that it was closed
            while chunk := os.read(terminal, 4096):
                shown += chunk
        assert "The probability that output 0 is above 1 is" in finish(process).stdout
    os.close(terminal)
    assert b"[/bold] 100% :smile:" in shown
    assert re.search(rb"\x1b\[2K.* simulations, P = ", shown)


def test_worker_ranks_load_none_of_the_drivers_libraries(done):
    packages = imported(done.printed.stderr)
    assert packages.count("mpi4py") == 3
    assert packages.count("scipy") == packages.count("h5py") == 1
    assert not HEAVY & set(packages)


def test_help_loads_next_to_nothing(site):
    printed = site.pfgp("--help", python=TIMED)
    assert "audit" in printed.stdout
    assert not {*HEAVY, "numpy", "pydantic"} & set(imported(printed.stderr))


def test_status_and_export_load_no_torch_for_a_surrogate_campaign(site):
    pfgp_hpc.estimate(np.sum, INPUTS, above=1, max_evaluations=16, path=site.file)
    for arguments in (("status", "job.h5"), ("export", "job.h5", "runs.csv")):
        packages = imported(site.pfgp(*arguments, python=TIMED).stderr)
        assert "h5py" in packages
        assert not HEAVY & set(packages)


def test_a_moved_campaign_that_is_finished_needs_no_server(done, site):
    shutil.copy(done.file, site.folder / "moved.h5")
    again = site.run("--output", "moved.h5", *DIRECT, "--set", "model.start_timeout=1e-6")
    assert again == json.loads(done.printed.stdout)


@pytest.mark.slow
def test_export_import_and_continue_spends_nothing_twice(site):
    first = site.run("--set", "stop.max_evaluations=16", "--output", "first.h5")
    assert "16 simulations" in site.pfgp("export", "first.h5", "my runs.csv").stdout
    for _ in range(2):
        printed = site.pfgp("run", "job.toml", "--import", "my runs.csv").stdout
        assert "Read 16 runs from my runs.csv: 16 new." in printed
    runs = site.record.evaluations
    assert first["evaluations"] == (runs.origin == "import").sum() < len(runs)
    assert len(site.calls) == len(set(site.calls)) == len(runs)
    assert "initial" not in runs.origin


def test_check_echoes_the_problem_and_moves_each_input_once(site):
    printed = site.pfgp("check", "job.toml", "--set", "failure.unit=m[/b]").stdout
    assert re.search(r"x +normal\(mean=0, std=1\) +0 +1 +-3\.0902 +-1\.6449 +0 ", printed)
    assert "output 0 = 0 m[/b], which is not above the threshold" in printed
    assert re.fullmatch(r"0.0 0.0, 1.0\d+ 0.0, 0.0 1.0\d+", ", ".join(site.calls))
    assert "--vary would" in site.pfgp("check", "job.toml", "--no-vary").stdout
    assert len(site.calls) == 4
    assert not site.file.exists()


def test_check_fails_if_the_model_does(site):
    (site.folder / "broken").touch()
    failed = site.pfgp("check", "job.toml", "--set", "model.retries=0", code=1)
    assert "the licence server is down" in failed.stderr


def test_a_damaged_file_is_refused_by_status_but_exported_and_imported(done, site):
    data, outputs = bytearray(done.file.read_bytes()), done.record.evaluations.output
    data[data.index(outputs[3].tobytes())] ^= 1
    (site.folder / "old.h5").write_bytes(data)
    assert "is damaged" in site.pfgp("status", "old.h5", code=2).stderr
    assert "Missing: 1 row of" in site.pfgp("export", "old.h5", "runs.csv").stderr
    table = site.folder / "runs.csv"
    table.write_text(table.read_text().replace("x,", "Force,", 1))
    result = site.run(*DIRECT, "--import", "runs.csv", "--column", "Force=x")
    assert (result["estimate"], len(site.calls)) == (json.loads(done.printed.stdout)["estimate"], 1)
