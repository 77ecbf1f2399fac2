"""`pfgp site`, and the batch scripts of the schedulers that cannot be installed here."""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from campaign.harness import DIRECT, PATIENCE

ROOT = Path(__file__).parents[2]


def test_a_site_is_described_and_nothing_is_spent_or_left(site):
    before = sorted(site.folder.iterdir())
    words = " ".join(site.pfgp("site", "job.toml", "-o", "new/a.h5", ranks=3).stdout.split())
    assert "3 ranks of MPICH" in words and words.count("started plane") == 2
    assert "takes writes, flushes and renames" in words and "Locks" not in words
    assert words.endswith("The site is ready for this job.")
    assert (sorted(site.folder.iterdir()), site.calls) == (before, [])


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        (["-o", "job.toml/a.h5"], "cannot create a file (Not a directory). Give --output"),
        (["--set", "model.secrets=['NO_SUCH_TOKEN']"], "Workers 0 to 1: model.secrets names"),
        (["--set", "failure.output=7"], "the model has 2 outputs"),
    ],
)
def test_each_fault_comes_with_its_fix(site, arguments, fix):
    shown = site.pfgp("site", "job.toml", "--workers", "2", *arguments, code=1).stdout
    assert fix in " ".join(shown.split())


# Stand-ins that answer as each scheduler's manual says, for a job of three tasks and one minute.
COMMANDS = {
    "qstat": "printf 'Job Id: 7.pbs\\n    Resource_List.walltime = 00:01:00\\n    queue = a\\n'",
    "bjobs": "echo '1.0/node7 '",
    "qsub": 'echo "$PFGP_REQUEUES $PFGP_ARGS" > submitted',
    "bsub": 'grep -q "#BSUB" && echo "$PFGP_REQUEUES $PFGP_ARGS" > submitted',
    "flux": """case $1 in
        job) echo 60 ;;
        resource) echo 3 ;;
        run) tasks=${2#*=}; shift 5; exec mpiexec -n "$tasks" "$@" ;;
        --parent) shift 3; echo "$PFGP_REQUEUES $*" > submitted ;;
    esac""",
}


def run_script(site, scheduler, arguments, warning, **variables):
    (tools := site.folder / "bin").mkdir(exist_ok=True)
    for name, body in COMMANDS.items():
        (tools / name).write_text(f"#!/bin/bash\n{body}\n")
        (tools / name).chmod(0o755)
    script = site.folder / f"schedulers/campaign.{scheduler}"
    script.parent.mkdir(exist_ok=True)
    text = (ROOT / "schedulers" / script.name).read_text()
    script.write_text(text.replace("warning=120", f"warning={warning}"))
    (site.folder / "nodes").write_text("localhost\n" * 3)
    variables |= {"PATH": f"{tools}:{os.environ['PATH']}", "PFGP_ARGS": shlex.join(arguments)}
    variables |= {"PBS_O_WORKDIR": str(site.folder), "LSB_MCPU_HOSTS": "a 2 b 1"}
    variables |= {"PBS_NODEFILE": "nodes", "HYDRA_RMK": "user", "HYDRA_LAUNCHER": "fork"}
    return subprocess.run(
        ["bash", script, *arguments],
        cwd=site.folder,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["pbs", "lsf", "flux"])
def test_a_script_stops_before_the_limit_and_submits_itself_while_there_is_progress(
    site, scheduler
):
    endless, submitted = ["job.toml", *DIRECT, "--set", "stop.abs_tol=0"], site.folder / "submitted"
    first = run_script(site, scheduler, endless, warning=45)
    assert (first.returncode, "2 workers" in first.stderr) == (75, True), first.stderr
    assert submitted.read_text().split() == ["1", *endless]
    assert json.loads(site.pfgp("status", "job.h5", "--json").stdout)["stop_reason"] == "signal"

    submitted.unlink()
    idle = run_script(site, scheduler, endless, warning=60, PFGP_REQUEUES="1")
    assert "no simulation finished this time" in idle.stderr
    tested = run_script(site, scheduler, ["--site", "job.toml"], warning=0)
    assert (tested.returncode, "3 ranks of MPICH" in tested.stdout) == (0, True)
    assert not submitted.exists()


def test_flux_takes_no_other_line_for_a_directive():
    # It refuses a script in which its word follows two different prefixes.
    text = (ROOT / "schedulers/campaign.flux").read_text()
    assert set(re.findall(r"^([^\w\n]*)flux:", text, re.MULTILINE | re.IGNORECASE)) == {"#"}


@pytest.mark.parametrize(
    ("words", "found"),
    [
        ("jobs/a.b.toml", "run a.b.h5"),
        ("--set x=1 --import old.h5 a.toml --site", "site a.h5"),
        ("a.toml -ob.h5", "run b.h5"),
        ("-o b.h5 a.toml --json", "run b.h5"),
        ("a.toml --output=b.h5", "run b.h5"),
    ],
)
def test_the_scripts_find_the_campaign_file_as_pfgp_does(words, found):
    script = 'pfgp() { :; }; source "$0"; prepare x "$@"; echo "${arguments[0]} $record"'
    command = ["bash", "-c", script, ROOT / "pfgp_hpc/batch.sh", *words.split()]
    assert subprocess.check_output(command, text=True).strip() == found
