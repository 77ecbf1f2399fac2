"""`pfgp site`, and the batch scripts of the schedulers that cannot be installed here."""

import json
import os
import re
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from campaign.harness import DIRECT, PATIENCE, finish, wait_for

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
        resource) [[ $* == *ngpus* ]] && echo "${GPUS:-0}" || echo 3 ;;
        run) tasks=${2#*=}; echo "$*" > launched
            while [[ $1 != pfgp ]]; do shift; done; exec mpiexec -n "$tasks" "$@" ;;
        --parent) shift 3; echo "$PFGP_REQUEUES $*" > submitted ;;
    esac""",
}


def start_script(site, scheduler, arguments, warning, **variables):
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
    return subprocess.Popen(
        ["bash", script, *arguments],
        cwd=site.folder,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run_script(*arguments, code=0, **variables):
    with start_script(*arguments, **variables) as process:
        return finish(process, code)


def signal_whole_job(process, number):
    """As LSF does."""
    shell = psutil.Process(process.pid)
    for each in (shell, *shell.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            each.send_signal(number)


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["pbs", "lsf", "flux"])
def test_a_script_stops_before_the_limit_and_submits_itself_while_there_is_progress(
    site, scheduler
):
    endless, submitted = ["job.toml", *DIRECT, "--set", "stop.abs_tol=0"], site.folder / "submitted"
    first = run_script(site, scheduler, endless, warning=45, code=75)
    assert "2 workers" in first.stderr
    assert submitted.read_text().split() == ["1", *endless]
    assert json.loads(site.pfgp("status", "job.h5", "--json").stdout)["stop_reason"] == "signal"

    submitted.unlink()
    idle = run_script(site, scheduler, endless, warning=60, code=75, PFGP_REQUEUES="1")
    assert "no simulation finished this time" in idle.stderr
    tested = run_script(site, scheduler, ["--site", "job.toml"], warning=0)
    assert "3 ranks of MPICH" in tested.stdout
    assert not submitted.exists()


@pytest.mark.parametrize(
    ("gpus", "options"), [("0", ""), ("6", "--gpus-per-task=2 "), ("2", "-o gpu-affinity=off ")]
)
def test_flux_tasks_get_the_gpus_of_the_job(site, gpus, options):
    run_script(site, "flux", ["missing.toml"], warning=0, code=2, GPUS=gpus)
    assert f"exit-on-error {options}pfgp run" in (site.folder / "launched").read_text()


def test_lsfs_signal_at_the_run_limit_keeps_the_runs_under_way_and_resubmits(site):
    site.hold(from_call=5)
    with start_script(site, "lsf", ["job.toml", *DIRECT], warning=-600, LSB_JOBID="7") as process:
        wait_for(lambda: len(site.calls) == 6, process)
        signal_whole_job(process, signal.SIGUSR2)
        assert any("Stopping on a signal" in line for line in process.stderr)
        site.release()
        finish(process, code=75)
    assert site.record.evaluations.ok.sum() == len(site.calls) == 6
    assert (site.folder / "submitted").exists()


def test_lsfs_interrupt_is_no_ctrl_c(site):
    site.hold(from_call=5)
    lsf = os.environ | {"LSB_JOBID": "7"}
    with site.start("run", "job.toml", *DIRECT, env=lsf) as process:
        wait_for(lambda: len(site.calls) == 5, process)
        process.send_signal(signal.SIGINT)
        assert any("Stopping on a signal" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)  # which mpiexec passes on
        site.release()
        assert "Abandoned" not in finish(process, code=75).stderr
    assert site.record.evaluations.ok.sum() == 5


def test_bkill_makes_no_crashed_run_and_no_new_job(site):
    site.hold(from_call=5)
    with start_script(site, "lsf", ["job.toml", *DIRECT], warning=-600, LSB_JOBID="7") as process:
        wait_for(lambda: len(site.calls) == 6, process)
        for number in (signal.SIGUSR2, signal.SIGINT):
            signal_whole_job(process, number)
        site.release()
        process.communicate(timeout=PATIENCE)
    assert (site.record.evaluations.ok.sum(), site.record.evaluations.crashed.sum()) == (4, 0)
    assert not (site.folder / "submitted").exists()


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
