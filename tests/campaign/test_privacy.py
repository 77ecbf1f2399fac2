"""Secrets stay private, and a campaign file starts nothing unasked."""

import json
import os
import pty
import re
import shlex
import shutil
import socket
import stat
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import pytest
import tomli_w
from campaign.harness import DIRECT, Site, finish, with_model
from files.samples import add_results

import pfgp_hpc
from pfgp_hpc.campaign.consent import job_with_stored_model
from pfgp_hpc.campaign.session import Session
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import load_job
from pfgp_hpc.privacy import Secrets, without_passwords
from pfgp_hpc.report.page import write_report
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.store.redaction import stored_settings
from pfgp_hpc.store.signature import is_own
from pfgp_hpc.tables import export_runs

TOKEN, SECRET, PASSWORD = "tok-3141592653", "sec-2718281828", "pw/16180@339"
MODEL = """\
import os, sys

def f(x, y, api_key=None):
    if x > 1:
        print("checking out", os.environ["TOKEN"], os.environ["SECRET"], api_key, file=sys.stderr)
        raise RuntimeError(f"no licence for {os.environ['TOKEN']} {os.environ['SECRET']}")
    return x + y
"""
TABLE = f"""\
command = ["pfgp", "serve", "model.py:f"]
config = {{ api_key = "{PASSWORD}" }}
env = {{ TOKEN = "{TOKEN}" }}
secrets = ["SECRET"]
retries = 0
"""


def leaks(text):
    return [value for value in (TOKEN, SECRET, PASSWORD) if value[3:9] in text]


@pytest.mark.slow
def test_nothing_that_is_shown_has_a_secret_and_nor_has_the_file(site):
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
    assert not leaks(site.file.read_bytes().decode("latin-1"))
    assert "model.py:f" not in page


COMMANDS = [
    ["solver", "--password", TOKEN, "--fast"],
    ["solver", f"--licence-key={TOKEN}"],
    ["solver", "-token", TOKEN],
    ["solver", "-p", TOKEN],
    ["mysql", f"-p{TOKEN}"],
    ["curl", "-u", f"me:{TOKEN}"],
    ["curl", "-H", f"Authorization: Bearer {TOKEN}"],
    ["env", f"PGPASSWORD={TOKEN}", "solver"],
    ["sh", "-c", f"solver --apiKey '{TOKEN}' deck && clean"],
    ["podman", "run", "-e", f"SERIAL={TOKEN}", "image"],
    ["solver", f"--db=postgres://me:{PASSWORD}@db/runs"],
    ["solver", f"https://host/get?access_token={TOKEN}&a=1", "--secret", SECRET],
]


@pytest.mark.parametrize("command", COMMANDS, ids=range(len(COMMANDS)))
def test_a_commands_password_is_not_stored_or_logged_but_is_found_again_in_the_job(site, command):
    line = f"command = {json.dumps(command)}\n"
    site.job.write_text(
        "# My notes." + with_model(f"# {line}{line}[[model.cheaper]]\n{line}config.a=1\n")
    )
    job = load_job(site.job)
    with Store.open(site.file, job) as store:
        add_results(store, [[0, 0]], [[0]])
        assert store.job.model == job.model
    assert not leaks(site.file.read_bytes().decode("latin-1"))
    assert site.record.job.text.startswith("# My notes.")
    logged = f"{' '.join(command)} has failed: {' '.join(leaks(line))} is wrong"
    assert not leaks(job.model.concealer().conceal(logged))
    assert job_with_stored_model(site.record, yes=False).model.command == command

    site.job.write_text(site.job.read_text().replace("3141", "2141").replace("1618", "2618"))
    with pytest.raises(InputError, match="command has another password or key"):
        Store.open(site.file, load_job(site.job)).__enter__()
    with pytest.raises(InputError, match="Give --job"):
        job_with_stored_model(site.record, yes=False)


def test_what_is_no_secret_stays_in_the_stored_job():
    command = shlex.split("run -p {port} -p 80:80 --keep all --passes=3 --auth -pipe")
    model = {"command": command, "config": {"pin_diameter": "M8", "key_width": "4", "spin": "up"}}
    assert stored_settings({"model": model}, "salt") == {"model": model}


def test_a_secret_in_the_config_is_not_stored():
    config = {"link": f"Server=a;Pwd={TOKEN};", "db": {"password": 987654321}, "pass": 3}
    stored = stored_settings({"model": {"config": config}}, "salt")["model"]["config"]
    assert not leaks(str(stored)) and "9876" not in str(stored) and stored["pass"] == 3


def test_two_files_have_different_digests_of_one_secret(site):
    site.job.write_text(with_model(TABLE))
    digests = set()
    for name in "ab":
        with Store.open(site.folder / name, load_job(site.job)) as store:
            digests.add(store.record.job.model.env["TOKEN"])
    assert len(digests) == 2


@pytest.mark.parametrize(
    "text",
    [
        with_model('url = "http://node7:4242/a"\n'),
        with_model('url = [\n"http://node7:4242",\n]\n[[model.cheaper]]\nurl = "http://node7:1"\n'),
        'model.url = "http://node7:4242"\n' + with_model("").replace("[model]", ""),
        '# url = "http://node7:4242"\n' + with_model('command = ["solver", "node7"]\n'),
        with_model('command = ["sh", "-c", """\n[ a ] && solver node7\n"""]\n'),
        with_model('image = "a"\nruntime_args = ["--add-host=node7"]\n'),
    ],
    ids=range(6),
)
def test_no_address_or_command_is_in_the_report_or_the_json(site, text):
    site.job.write_text(text)
    with Store.open(site.file, load_job(site.job)) as store:
        warning = "No UM-Bridge server answers at http://node7:4242: refused."
        Session(store, "run", started=0, workers=1).end("error", error=warning, warnings=[warning])
    page = write_report(site.record, site.folder / "job.html").read_text()
    assert "abs_tol = 0.1" in page
    assert "node7" not in page + json.dumps(pfgp_hpc.load(site.file).to_dict())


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
    conceal = Secrets(
        {"env": {"TOKEN": TOKEN, "LEVEL": "2", "MY_PIN": 4711}}, {"PIN": "771"}
    ).conceal
    assert conceal(f"{TOKEN[4:]} in 2 s, {TOKEN[:9]}...") == "$TOKEN in 2 s, $TOKEN..."
    assert conceal("LEVEL=2 771 4711") == "LEVEL=(hidden) $PIN $MY_PIN"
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
    """A campaign file with an estimate, which the user has run, and someone has then changed."""
    shutil.copy(Path(__file__).parents[1] / "data/format-2-surrogate-killed.h5", site.file)
    settings = site.record.job.settings
    site.job.write_text(
        tomli_w.dumps(settings | {"model": {"command": ["true"], "on_error": "safe"}})
    )
    with Store.open(site.file, load_job(site.job), any_model=True):
        pass

    def give(**model):
        with Store.open(site.file, None) as store:
            changed = {
                "settings": stored_settings(
                    settings | {"model": model | {"on_error": "safe"}}, store.record.salt
                )
            }
            store._commit({"start": store.record.starts[-1] | changed})

    give(command=[sys.executable, "-c", "open('mark', 'w') # \x1b[2K"], env={"TOKEN": TOKEN})
    return give


AUDIT = ("audit", "job.h5", "--evaluations", "4")


def audit_at_terminal(site, answer):
    ours, theirs = pty.openpty()
    os.write(ours, answer)
    with site.start(*AUDIT, stdin=theirs, stderr=theirs, start_new_session=True) as process:
        finish(process, 2)
    os.close(theirs)
    shown = os.read(ours, 2**16).decode()
    os.close(ours)
    return shown


def test_an_audit_shows_a_strangers_command_and_starts_it_only_on_a_yes(site, received):
    before, mark = site.file.read_bytes(), site.folder / "mark"
    in_script, asked = site.pfgp(*AUDIT, code=2).stderr, audit_at_terminal(site, b"\n")
    assert "--job" in in_script and "Run it? [y/N]" in asked
    assert all("open('mark', 'w') # \\u001b[2K" in shown for shown in (in_script, asked))
    assert (mark.exists(), site.file.read_bytes(), leaks(asked)) == (False, before, [])
    audit_at_terminal(site, b"y\n")
    mark.unlink()
    site.pfgp(*AUDIT, "--yes", code=2)
    assert mark.exists()


def test_a_file_is_ones_own_only_as_ones_own_run_wrote_it(site, received, monkeypatch):
    def is_accepted():
        with suppress(InputError):
            return bool(job_with_stored_model(site.record, yes=False))
        return False

    with Store.open(site.file, None):  # as an audit does
        assert not is_accepted()
    for job in (load_job(site.job), None):
        with Store.open(site.file, job, any_model=True):
            assert is_accepted()
    start = site.record.starts[-1]
    assert not any(is_own(start | {key: "/tmp"}) for key in ("folder", "relative_folder"))
    assert not is_own(start | {"signature": "é"})
    assert stat.S_IMODE(Path(os.environ["XDG_DATA_HOME"], "pfgp/key").stat().st_mode) == 0o600
    for home in (site.folder / "another user", site.file):
        monkeypatch.setenv("XDG_DATA_HOME", str(home))
        assert not is_accepted()


@pytest.mark.slow
def test_an_audit_takes_the_values_from_the_job_and_a_stranger_gives_their_own(site, tmp_path):
    code = "import os\nassert os.environ['TOKEN']\ndef f(x, y): return x + y"
    table = f'command = ["pfgp", "serve", "model.py:f"]\nenv.TOKEN = "{TOKEN}"\n'
    (site.folder / "model.py").write_text(code)
    site.job.write_text(with_model(table))
    site.run()
    assert "Repeating" not in site.pfgp(*AUDIT).stderr
    site.job.unlink()
    assert "KeyError: 'TOKEN'" in site.pfgp(*AUDIT[:-1], 5, code=2).stderr
    site.pfgp(*AUDIT[:-1], 5, env=os.environ | {"TOKEN": TOKEN})

    other, env = Site(tmp_path / "other"), os.environ | {"XDG_DATA_HOME": str(tmp_path)}
    shutil.copy(site.file, other.file)
    (other.folder / "model.py").write_text(code)
    other.job.write_text(with_model(table.replace(TOKEN, SECRET)))
    assert '"model.py:f"' in other.pfgp(*AUDIT, env=env, code=2).stderr
    assert "They reproduce" in other.pfgp(*AUDIT, "--job", "job.toml", env=env).stderr
    assert "own `pfgp run`" in other.pfgp(*AUDIT[:-1], 6, env=env, code=2).stderr
    assert other.record.job.settings == site.record.job.settings


@pytest.mark.slow
def test_no_other_command_runs_or_contacts_what_a_file_names(site, received):
    def use_it():
        for command in (["status"], ["report"], ["export", "runs.csv"]):
            site.pfgp(command[0], "job.h5", *command[1:])
        site.pfgp("run", "job.toml", "--import", "job.h5", "-o", "new.h5", code=2)
        site.pfgp("run", "job.toml", code=2)
        site.pfgp(*AUDIT, code=2)
        pfgp_hpc.load(site.file)

    use_it()
    assert not (site.folder / "mark").exists()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        received(url=f"http://127.0.0.1:{listener.getsockname()[1]}")
        use_it()
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
