import codecs
import contextlib
import re
import tomllib
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import tomli_w
from files.samples import JOB, job_with, plain_job
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

from pfgp_hpc.core import Options
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job, load_job, schema
from pfgp_hpc.job.toml import parse_toml
from pfgp_hpc.problem import families

ROOT = Path(__file__).parents[2]


def test_defaults(tmp_path):
    job = job_with(tmp_path, text=JOB.partition("[stop]")[0])
    assert job.options(workers=8) == Options(stochastic=None)
    assert [job.options(workers).batch for workers in (1, 32, 1000)] == [4, 32, 256]
    assert (job.budget(), job.folder) == (1000, tmp_path)
    assert job_with(tmp_path).options(1).rel_tol is None
    assert job_with(tmp_path, "sampling.method=qmc").budget() == 1_000_000


def test_every_setting_reaches_the_options(tmp_path):
    overrides = """model.on_error=safe stop.confidence=0.99 stop.rel_tol=0.2 sampling.seed=7
        sampling.initial=32 sampling.batch=3 sampling.rule=Error_Density interval.method=markov
        interval.nodes=1024 surrogate.kernel=matern32 surrogate.noise=0.5 surrogate.refit=never
        surrogate.device=cuda:1"""
    assert job_with(tmp_path, *overrides.split()).options(64) == Options(
        on_error="safe",
        confidence=0.99,
        abs_tol=0.01,
        rel_tol=0.2,
        seed=7,
        initial=32,
        batch=3,
        rule="error-density",
        interval="markov",
        nodes=1024,
        kernel="matern32",
        noise=(0.5,),
        refit="never",
        device="cuda:1",
    )


def test_overrides_set_replace_and_remove(tmp_path):
    job = job_with(
        tmp_path,
        "inputs.load.mean=4",
        "inputs[1].upper = 1.0D1",
        "Failure.Below=-1",
        "model.url=http://localhost:4242",
        "model.config.level=2",
        "model.config.mesh.cells=[1, 2]",
        "stop.abs_tol=",
        "title=a = b",
    )
    assert job.space().to_physical(np.zeros((1, 2))).tolist() == [[4, 4.25]]
    assert job.failure.describe() == "output 0 is below -1"
    assert (job.model.command, job.model.url) == (None, ["http://localhost:4242"])
    assert job.model.config == {"Level": 1, "level": 2, "mesh": {"cells": [1, 2]}}
    assert (job.stop.abs_tol, job.stop.rel_tol, job.title) == (None, 0.1, "a = b")
    assert job.text == JOB


def changed(old, new):
    assert old in JOB
    return JOB.replace(old, new)


SAVED = {
    "byte-order mark": JOB.encode("utf-8-sig"),
    "UTF-16": JOB.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + JOB.encode("utf-16-be"),
    "UTF-32": JOB.encode("utf-32"),
    "Windows code page": JOB.encode("cp1252"),
    "CRLF": changed("\n", "\r\n").encode(),
    "CR": changed("\n", "\r").encode(),
    "DOS end of file": JOB.encode() + b"\x1a",
    "tabs": changed(" = ", "\t=\t").encode(),
    "no-break spaces": changed(" = ", "\u00a0=\u00a0").encode(),
    "upper-case keys": re.sub(r"(?m)^[\[\w\]]+", lambda key: key[0].upper(), JOB).encode(),
    "hyphen in a key": changed("abs_tol", "abs-tol").encode(),
    "decimal commas": re.sub(r"(\d)\.(\d)", r"\1,\2", JOB).encode(),
    "Fortran exponent": changed("0.002e3", "0.2D+1 # it's 2").encode(),
    "bare point": changed("0.01", ".01").replace("2500.0", "2500.").encode(),
    "word processor": changed('"load"', "\u201cload\u201d").replace("-1.5", "\u22121.5").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_job_reads_the_same_however_it_was_saved(tmp_path, way):
    path = tmp_path / "my jobs" / "a job.toml"
    path.parent.mkdir()
    path.write_bytes(SAVED[way])
    assert load_job(path).settings == plain_job().settings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("abs_tol", "abs_toll", "unknown key stop.abs_toll. Did you mean 'abs_tol'?"),
        ("abs_tol", "seed", "unknown key stop.seed. It belongs in [model] or [sampling]."),
        ("[failure]", "[failures]", "Did you mean 'failure'?"),
        ("command", "comand", "unknown key model.comand. Did you mean 'command'?"),
        ('distribution = "n', 'distrbution = "n', "Did you mean 'distribution'?"),
        ("mean", "maen", "input 'load': unknown key 'maen'. Did you mean 'mean'?"),
        ('"normal"', '"nromal"', "unknown distribution 'nromal'. Did you mean 'normal'?"),
        ('"normal"', '"poisson"', "The poisson distribution takes mu"),
        ('"normal"', "normal", "line 11, 'distribution = normal': text must be in quotes"),
        ("std = 0.002e3", "", "std must be given. The normal distribution takes mean, std."),
        ("0.002e3", "-2", "input 'load': std must be greater than 0, not -2"),
        ("0.002e3", "2\nlower = 0", "write truncate = [lower, upper]"),
        ("0.002e3", "2\ntruncate = [500, 600]", "leaves no probability"),
        ("0.002e3", "2\ntruncate = [5, 1]", "Are they swapped?"),
        ("0.002e3", "1e-30", "spread is too small"),
        ("2500.0", "-2", "lower (-1.5) is above upper (-2). Are they swapped?"),
        ("2500.0", "2,500", "line 19, 'upper = 2,500': the comma is ambiguous"),
        ("2500.0", "25 km", "not a plain number"),
        ("2500.0", "inf", "inputs[1].upper must be a finite number"),
        ("3.25", '"high"', "'high' is neither a number, nor an input"),
        ("3.25", "true", "failure.above cannot be true"),
        ("3.25", "1\nbelow = 0", "outside = [LOW, HIGH]"),
        ("output = 0", "output = -1", "failure.output must be greater than or equal to 0, not -1"),
        ("output = 0", "output = 0.5", "failure.output must be a whole number"),
        ("above = 3.25", "", "failure needs a threshold"),
        ("[failure]\noutput = 0\nabove = 3.25", "", "no [failure] table"),
        ("[[inputs]]", "[inputs]", "in double brackets"),
        ('"Höhe"', '"load"', "two inputs are called 'load'"),
        ('"Höhe"', '"Output_1"', "cannot be called"),
        ('"Höhe"', '"a\\u001b[2J"', "control characters"),
        ("../models/beam", "..\\models\\beam", "Use / in paths"),
        ('command = ["{python}", "../models/beam.py"]', "", "a command, a url or an image"),
        ("abs_tol = 0.01", "confidence = 95", "write 95% as 0.95"),
        ("abs_tol = 0.01", "rel_tol = 10", "write 10% as 0.1"),
        ("abs_tol = 0.01", "max_evaluations = 100000", "the surrogate's limit is 6000"),
        ('unit = "kN"', "count = 1000", "1001 inputs, and the limit is 1000"),
        ("[stop]", '[sampling]\nmode = "asynch"\n[stop]', "Did you mean 'async'?"),
        ("[stop]", "[surrogate]\nnoise = [1, 2]\n[stop]", "one for each failure condition"),
        ("[stop]", "[correlation]\npairs = []\n[stop]", "which correlation is meant"),
        (
            "[stop]",
            '[correlation]\nkind = "pearson"\npairs = [["lod", "Höhe", 0.5]]\n[stop]',
            "'lod' is not a random input. Did you mean 'load'?",
        ),
        (
            "[stop]",
            '[correlation]\nkind = "pearson"\nmatrix = [[4, 1], [1, 2]]\n[stop]',
            "Is it a covariance matrix?",
        ),
    ],
)
def test_a_mistake_is_named_in_one_line(tmp_path, old, new, message):
    with pytest.raises(InputError) as caught:
        job_with(tmp_path, text=changed(old, new))
    assert message in str(caught.value)
    assert str(caught.value).startswith(str(tmp_path / "job.toml"))
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("stop.rel_tol", "expected KEY=VALUE"),
        ("stop.reltol=0.1", "Did you mean 'rel_tol'?"),
        ("seed=1", "It belongs in [model] or [sampling]"),
        ("inputs.laod.mean=1", "Did you mean 'load'?"),
        ("inputs.2.mean=1", "a number from 0 to 1"),
        ("title.x=1", "is a single value"),
        ("model.command=[python, a.py]", "single quotes"),
    ],
)
def test_a_bad_override_is_explained(tmp_path, override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        job_with(tmp_path, override)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"#" * 1_000_001, "limit of 1 MB"),
        (b"PK\x03\x04", "spreadsheet workbook"),
        (b"\x89HDF\r\n\x1a\n", "an HDF5 file"),
        (JOB.encode("utf-16")[:-1], "cut short"),
        (JOB.encode("utf-16-le"), "no byte-order mark"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a" + b".a" * 400_000 + b" = 1", "nested too deeply"),
        (b"a = " + b"1" * 5000, "too long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_job(tmp_path / "job.toml")


def test_names_may_be_in_any_script_and_form(tmp_path):
    persian = "\u0628\u0627\u0631\u200c\u0632\u0646\u062f"
    job = job_with(tmp_path, text=changed("load", persian).replace("ö", "o\u0308"))
    assert job.space().names == (persian, "Höhe")


def test_a_missing_file_gets_a_suggestion(tmp_path):
    job_with(tmp_path)
    with pytest.raises(InputError, match=r"does not exist\. Did you mean 'job\.toml'"):
        load_job(tmp_path / "jobs.toml")
    with pytest.raises(InputError, match="Is a directory"):
        load_job(tmp_path)


def test_the_manual_has_every_key_and_its_examples_load(tmp_path):
    page = (ROOT / "docs/reference/job-file.md").read_text(encoding="utf-8")
    others = (ROOT / f"docs/reference/{name}.md" for name in ("inputs", "design"))
    whole = page + "".join(each.read_text(encoding="utf-8") for each in others)
    assert [key for key in KEYS if not re.search(rf"`\[*(\w+\.)?{key}\]*`", whole)] == []
    first, guide = ((ROOT / f"docs/{name}.md").read_text() for name in ("first-answer", "problem"))
    for examples in (first + page, first + guide):
        job, *parts = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", examples, re.DOTALL))
        assert len(parts) >= 2
        for part in parts:
            whole = job | part
            if "correlation" in part:  # of the inputs that the page has just described
                whole = job | parts[0] | part
            assert job_with(tmp_path, text=tomli_w.dumps(whole)).inputs


TABLES = [x for x in vars(schema).values() if isinstance(x, type) and issubclass(x, schema.Table)]
KEYS = sorted({key for table in TABLES for key in table.model_fields})
PARAMETERS = ["mean", "std", "lower", "upper", "mode", "mu", "sigma", "shape", "scale", "loc", "a"]
LAWS = list(families._FORMS)
NUMBERS = st.floats() | st.integers(-3, 300) | st.sampled_from([0.5, 1, 2, 1e-300, 1e300, 10**400])
WORDS = st.sampled_from([*LAWS, "load", "Höhe", "pearson", "learn", "qmc"]) | st.text(max_size=5)
ANY_KEY = st.sampled_from([*KEYS, *schema.ModelSpec.model_fields, *PARAMETERS]) | st.text(
    max_size=3
)
VALUES = st.recursive(
    NUMBERS | WORDS | st.booleans() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(ANY_KEY, inner, max_size=3),
    max_leaves=6,
)
PLACES = [
    f"{place}.{key}"
    for place, field in schema.JobFile.model_fields.items()
    for table in (field.annotation, *get_args(field.annotation))
    if table in (*TABLES, schema.ModelSpec) and issubclass(table, BaseModel)
    for key in table.model_fields
]
quickly = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def works_or_is_refused(load):
    with contextlib.suppress(InputError):
        job = load()
        space = job.space()
        values = space.to_physical(np.full((2, space.dimension), [[-3.0], [3.0]]))
        assert np.isfinite(values).all()
        assert np.isfinite(space.to_normal(values)).all()
        assert len(space.describe()) == len(job.inputs)
        assert Job.from_dict(job.settings).options(4) == job.options(4)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("jobs") / "job.toml"


@quickly
@given(st.integers(0, len(JOB)), st.integers(0, 12), st.binary(max_size=6) | WORDS.map(str.encode))
def test_no_damage_to_the_bytes_gives_a_traceback(path, start, removed, inserted):
    data = JOB.encode()
    path.write_bytes(data[:start] + inserted + data[start + removed :])
    works_or_is_refused(lambda: load_job(path))


@quickly
@given(st.sampled_from([*PLACES, *schema.JobFile.model_fields]), VALUES)
def test_no_value_of_any_key_gives_a_traceback(path, place, value):
    content = tomllib.loads(JOB)
    name, _, key = place.partition(".")
    table = content["inputs"][0] if name == "inputs" else content.setdefault(name, {})
    (table if key else content)[key or name] = value
    path.write_text(tomli_w.dumps(content), encoding="utf-8")
    works_or_is_refused(lambda: load_job(path))


FORMS = [
    *((law, "mean std") for law in LAWS),
    *((law, "shape scale loc") for law in ("weibull", "gamma")),
    ("uniform", "lower upper"),
    ("lognormal", "mu sigma"),
    ("beta", "alpha beta lower upper"),
    ("triangular", "lower mode upper"),
    ("t", "df"),
    ("fisk", "c scale"),
]


@quickly
@given(
    st.sampled_from(FORMS),
    st.lists(NUMBERS, min_size=4, max_size=4),
    st.none() | st.lists(NUMBERS, min_size=2, max_size=2),
    st.none() | st.floats(-1, 1),
)
def test_no_parameters_give_a_traceback(form, numbers, truncate, rho):
    table = {"distribution": form[0], "count": 2, "truncate": truncate}
    table |= dict(zip(form[1].split(), numbers, strict=False))
    content = {"inputs": [table], "failure": {"above": 0}}
    content["correlation"] = rho and {"kind": "pearson", "pairs": [["x1", "x2", rho]]}
    works_or_is_refused(lambda: Job.from_dict(content))


@quickly
@given(st.lists(ANY_KEY | st.sampled_from(["0", "load"]), max_size=4), st.text(max_size=8))
def test_no_override_gives_a_traceback(path, keys, value):
    path.write_text(JOB, encoding="utf-8")
    works_or_is_refused(lambda: load_job(path, [f"{'.'.join(keys)}={value}"]))


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from(
            [
                "--release=2024.10",
                "1.50",
                "TRUE",
                "1D3",
                " ",
                "=",
                "#",
                ",",
                "a",
                "it\u2019s",
                "\u2212",
                "\u2013",
                "\u00a0",
                "\u200b",
                "0,5",
                "]",
            ]
        ),
        max_size=4,
    ).map("".join),
    st.sampled_from(['""', "''", "\u201c\u201d", "\u201e\u201c", "\u2018\u2019"]),
    st.sampled_from(["a = [\n  {0}, {0}, 1D3,\n]", "a = [{0},\u00a0{0}, 1D3] # \u201cx"]),
)
def test_mending_a_line_never_changes_the_text_in_its_strings(text, quotes, line):
    mended = parse_toml(line.format(quotes[0] + text + quotes[1]))
    assert mended == {"a": [text, text, 1000.0]}


def test_text_stays_as_typed_in_a_long_string_and_in_an_override(tmp_path):
    assert parse_toml('a = ["v=2024.10\u201d, .5]\n') == {"a": ["v=2024.10", 0.5]}
    assert parse_toml('a = ["""\n2024.10 \u2013 TRUE""", .5]') == {
        "a": ["2024.10 \u2013 TRUE", 0.5]
    }
    job = job_with(tmp_path, "model.env.RELEASE=2024.10", "model.command.1=1.50", "title=1e3")
    assert (job.model.env, job.model.command[1], job.title) == (
        {"RELEASE": "2024.10"},
        "1.50",
        "1e3",
    )


def test_an_argument_in_typographic_quotes_reaches_the_program_as_typed():
    job = load_job(Path(__file__).with_name("tables") / "curly_args.toml")
    assert job.model.command == ["echo", "--release=2024.10"]
