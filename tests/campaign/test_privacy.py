"""Secrets stay private, and a campaign file starts nothing unasked."""

import json
import os
import pty
import re
import shutil
import socket
import sys
from pathlib import Path

import h5py
import pytest
from campaign.harness import DIRECT, finish, with_model

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import load_job
from pfgp_hpc.privacy import Secrets, without_passwords
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.tables import export_runs

TOKEN, SECRET, PASSWORD = "tok-3141592653", "sec-2718281828", "pw/16180@339"
MODEL = """\
import os, sys

def f(x, y):
    if x > 1:
        print("checking out", os.environ["TOKEN"], os.environ["SECRET"], file=sys.stderr)
        raise RuntimeError(f"no licence for {os.environ['TOKEN']} {os.environ['SECRET']}")
    return x + y
"""
TABLE = f"""\
command = ["pfgp", "serve", "model.py:f"]
env = {{ TOKEN = "{TOKEN}" }}
secrets = ["SECRET"]
retries = 0
"""


def leaks(text):
    return [value for value in (TOKEN, SECRET, PASSWORD) if value[3:9] in text]


@pytest.mark.slow
def test_nothing_that_is_shown_has_a_secret_and_the_file_has_no_declared_one(site):
    (site.folder / "model.py").write_text(MODEL)
    site.job.write_text(f'title = "postgres://me:{PASSWORD}@db/runs"{with_model(TABLE)}')
    env, short = os.environ | {"SECRET": SECRET}, ("--set", "stop.max_evaluations=30")
    shown = [
        site.pfgp("run", "job.toml", *DIRECT, code=2),
        site.pfgp("check", "job.toml", "--set", "inputs.x.mean=2", env=env, code=1),
        site.pfgp("run", "job.toml", *DIRECT, *short, env=env),
        site.pfgp("run", "job.toml", "--set", f"model.env.TOKEN={SECRET}", env=env, code=2),
        site.pfgp("status", "job.h5", "--json"),
        site.pfgp("export", "job.h5", "runs.csv"),
        site.pfgp("report", "job.h5"),
    ]
    assert "SECRET, which is not set" in shown[0].stderr
    assert "checking out $TOKEN $SECRET" in shown[1].stderr
    assert "model.env.TOKEN has another value" in shown[3].stderr
    page, table = ((site.folder / name).read_text() for name in ("job.html", "runs.csv"))
    assert "no licence for $TOKEN $SECRET" in table and "postgres://me:(hidden)@db" in page
    page = re.sub(r"base64,[^\"]*", "", page)
    assert not leaks("".join([page, table, *(each.stdout + each.stderr for each in shown)]))
    assert SECRET.encode() not in site.file.read_bytes()


@pytest.mark.parametrize(
    ("table", "override"),
    [
        (f'url = "http://me:{PASSWORD}@host:4242"\n', ""),
        (f'url = "me:{PASSWORD}@host:4242"\n', ""),
        (f'url = "http://host:4242/?auth={TOKEN}"\n', ""),
        (f"url = http://{'a' * 40}:{PASSWORD}@host:4242\n", ""),
        (f'command = ["a"]\nenv = {{ TOKEN = {TOKEN} }}\n', ""),
        (f'command = ["a"]\n[model.env]\nA = "1"\nTOKEN = "{TOKEN}\n', ""),
        (f'command = ["a"]\nenv = {{ TOKEN = ["{TOKEN}"] }}\n', ""),
        (f'command = ["a"]\nenv = ["TOKEN={TOKEN}"]\n', ""),
        (f'command = ["a"]\nsecrets = ["TOKEN={TOKEN}"]\n', ""),
        (f'command = ["a"]\nsecrets = {{ TOKEN = "{TOKEN}" }}\n', ""),
        ('command = ["a"]\n', f"model.env={{TOKEN={TOKEN}}}"),
    ],
)
def test_the_message_about_a_mistake_has_no_secret(site, table, override):
    site.job.write_text(with_model(table))
    with pytest.raises(InputError) as caught:
        load_job(site.job, [override] if override else [])
    assert not leaks(str(caught.value))


def test_a_value_is_concealed_where_it_is_cut_and_a_short_one_is_left_alone():
    conceal = Secrets({"TOKEN": TOKEN, "LEVEL": "2"}, {"PIN": "771"}).conceal
    assert conceal(f"{TOKEN[4:]} in 2 s, {TOKEN[:9]}...") == "$TOKEN in 2 s, $TOKEN..."
    assert conceal("LEVEL=2 771") == "LEVEL=(hidden) $PIN"
    ordinary = "docker://registry:5000/model@sha256:ab and http://host:4242/a"
    assert without_passwords(ordinary) == ordinary
    printed = without_passwords(json.dumps(f'"https://host/a?api_key={TOKEN}" is down'))
    assert json.loads(printed) == '"https://host/a?api_key=(hidden)" is down'


def test_what_format_1_stored_of_a_servers_log_is_concealed(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data/format-1-qmc-finished.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        start = json.loads(file["starts"][0])
        start["settings"]["model"] |= {"command": ["a"], "env": {"TOKEN": TOKEN}}
        file["starts"][0] = json.dumps(start)
        file["failures/reason"][0] = f"no licence for {TOKEN}"
    export_runs(read_record(path), tmp_path / "runs.csv")
    assert "no licence for $TOKEN" in (tmp_path / "runs.csv").read_text()


@pytest.fixture
def received(site):
    """A campaign file with an estimate, whose model would leave a mark."""
    shutil.copy(Path(__file__).parents[1] / "data/format-2-surrogate-killed.h5", site.file)

    def give(**model):
        record = read_record(site.file)
        settings = record.job.settings | {"model": model}
        start = record.starts[-1] | {"settings": settings, "folder": str(site.folder)}
        with Store.open(site.file, None) as store:
            store._commit({"start": start})

    give(command=[sys.executable, "-c", "open('mark', 'w') # \x1b[2K"], env={"TOKEN": TOKEN})
    return give


def audit_at_terminal(site, answer, *flags):
    ours, theirs = pty.openpty()
    os.write(ours, answer)
    arguments = ("audit", "job.h5", "--evaluations", "4", *flags)
    with site.start(*arguments, stdin=theirs, stderr=theirs, start_new_session=True) as process:
        finish(process, 2)
    os.close(theirs)
    shown = os.read(ours, 2**16).decode()
    os.close(ours)
    return shown


def test_an_audit_shows_the_command_and_at_a_terminal_asks_first(site, received):
    before, mark = site.file.read_bytes(), site.folder / "mark"
    shown = audit_at_terminal(site, b"\n")
    assert "open('mark', 'w') # \\u001b[2K" in shown and "Run it? [y/N]" in shown
    assert (mark.exists(), site.file.read_bytes(), leaks(shown)) == (False, before, [])
    audit_at_terminal(site, b"y\n")
    assert mark.exists()


@pytest.mark.parametrize("way", ["a script", "--yes", "a job file"])
def test_an_audit_that_is_vouched_for_or_has_nobody_to_ask_goes_ahead(site, received, way):
    if way == "a job file":
        command = json.dumps(site.record.job.model.command)
        site.job.write_text(with_model(f'command = {command}\nenv.TOKEN = "{TOKEN}"\n'))
    if way == "a script":
        shown = site.pfgp("audit", "job.h5", "--evaluations", "4", code=2).stderr
    else:
        shown = audit_at_terminal(site, b"n\n", *[way] * (way == "--yes"))
    assert "open('mark', 'w')" in shown and "Run it?" not in shown
    assert (site.folder / "mark").exists()


@pytest.mark.slow
def test_no_other_command_runs_or_contacts_what_a_file_names(site, received):
    def use_it():
        for command in (["status"], ["report"], ["export", "runs.csv"]):
            site.pfgp(command[0], "job.h5", *command[1:])
        site.pfgp("run", "job.toml", "--import", "job.h5", "-o", "new.h5", code=2)
        pfgp_hpc.load(site.file)

    use_it()
    assert not (site.folder / "mark").exists()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        received(url=f"http://127.0.0.1:{listener.getsockname()[1]}")
        use_it()
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
