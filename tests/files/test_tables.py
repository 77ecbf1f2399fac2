import contextlib
import csv
import re

import numpy as np
import pytest
from files.samples import add_results, job_of, job_with, outcome, plain_job
from hypothesis import given, settings
from hypothesis import strategies as st

from pfgp_hpc.errors import InputError
from pfgp_hpc.store import Store, read_record
from pfgp_hpc.tables import export_runs, imports, read_runs

JOB = plain_job()
TABLE = """\
load,Höhe,output
10.5,1234.5,0.001
9.125,-1.25,
12,7,-3.5
"""
INPUTS = [[10.5, 1234.5], [9.125, -1.25], [12, 7]]
OUTPUTS = [[0.001], [np.nan], [-3.5]]
GERMAN = TABLE.replace(",", ";").replace(".", ",")
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def read(folder, content, job=JOB):
    path = folder / "past runs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_runs(path, job)


def each_row(change, table=TABLE):
    return "".join(f"{change(line.split(','))}\n" for line in table.splitlines())


SAVED = {
    "clean": TABLE,
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "UTF-16 with tabs": TABLE.replace(",", "\t").encode("utf-16"),
    "Windows code page": TABLE.encode("cp1252"),
    "decomposed letters": TABLE.replace("ö", "o\u0308"),
    "CRLF": TABLE.replace("\n", "\r\n"),
    "CR": TABLE.replace("\n", "\r"),
    "no last line end": TABLE.strip(),
    "semicolons": TABLE.replace(",", ";"),
    "semicolons and decimal commas": GERMAN,
    "German Excel": f"sep=;\n{GERMAN}".replace("1234", "1.234").encode("cp1252"),
    "French thousands": GERMAN.replace("1234", "1\u202f234"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": each_row(lambda r: ",".join(f'"{c}"' for c in r).replace(".", ",")),
    "quoted thousands": TABLE.replace("1234.5", '"1,234.5"'),
    "aligned with spaces": each_row(lambda row: "".join(f"{cell:>12}" for cell in row)),
    "NumPy's savetxt": "# " + TABLE.replace(",\n", ",nan\n").replace(",", " "),
    "spaces around cells": TABLE.replace(",", " , "),
    "Fortran exponents": TABLE.replace("0.001", "1.0D-3").replace("12,", "0.12d+02,"),
    "typographic minus": TABLE.replace("-", "\u2212"),
    "letter case": TABLE.upper(),
    "column order": each_row(lambda row: ",".join(reversed(row))),
    "an error value first": each_row(lambda row: ",".join(c or "#N/A" for c in reversed(row))),
    "a pandas index": "".join(f"{i or ''},{r}\n" for i, r in enumerate(TABLE.splitlines())),
    "trailing delimiters": TABLE.replace("\n", ",,\n"),
    "a footer": each_row(lambda row: ",".join(["run", *row])) + "Average,10,9,1\nMax:,12,9,1\n",
    "short row": TABLE.replace(",\n", "\n"),
    "empty rows": TABLE.replace("\n", "\n\n,,\n  \n"),
    "a title": f'Runs of "May, by load and output\n\n{TABLE}',
    "comments": TABLE.replace("\n", "\n# checked, twice, by hand\n"),
    "header repeated": TABLE.replace("12,", "load,Höhe,output\n12,"),
    "units in the header": TABLE.replace("load", "Load [kN]").replace("output", "Output 0 (m)"),
    "a row of units": TABLE.replace("output\n", "output\n[kN],m2,\n"),
    "a row of padded units": TABLE.replace("output\n", "output\n[ kN ],m2,\n"),
    "tabs and an index": "".join(
        f"{i or ''},{r}\n" for i, r in enumerate(TABLE.splitlines())
    ).replace(",", "\t"),
    "a title in another code page": "試験\n".encode("cp932") + TABLE.encode("cp1252"),
    "words for no output": TABLE.replace(",\n", ",FAILED\n"),
    "an infinite output": TABLE.replace(",\n", ",-inf\n"),
    "remarks over two lines": TABLE.replace("output", "output,note").replace("001", '001,"a\nb"'),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, way):
    runs = read(tmp_path, SAVED[way])
    np.testing.assert_array_equal(runs.input, INPUTS)
    np.testing.assert_array_equal(runs.output, OUTPUTS)
    assert runs.crashed.tolist() == [False, True, False]


def test_names_that_differ_only_in_case_stay_apart(tmp_path):
    job = job_of([{"name": "E", **NORMAL}, {"name": "e", **NORMAL}])
    assert read(tmp_path, "e,E,output\n1,2,3\n", job).input.tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n", "the job's inputs (load, Höhe)"),
        (
            TABLE.replace("load", "laod"),
            "line 1: there is no column for the input 'load'. Is it 'l",
        ),
        (TABLE.replace("output", "y"), "output_1, ... The columns are 'load', 'Höhe', 'y'."),
        (TABLE.replace("output", "output_1"), "a column called output_0"),
        (TABLE.replace("output", "output,output_0"), "are the same"),
        (TABLE.replace("output", "output,output_999999"), "limit of 100000 outputs"),
        (TABLE.replace("load", "load (N)"), "not in the job's unit, 'kN'"),
        (TABLE.replace("output\n", "output\nN,m,m\n"), "line 2: 'load' is given in 'N'"),
        (TABLE.replace(".", ","), "line 2 has 6 cells, but the header has 3. Does it use decimal"),
        (TABLE.replace("12,", "twelve,"), "line 4, column 'load': 'twelve' is not a number"),
        (TABLE.replace("-3.5", "35%"), "line 4, column 'output': '35%' is not a number"),
        (TABLE.replace("12,", ","), "line 4: 'load' has no value"),
        ("load;Höhe;output\n10;1,234;1\n", "line 2, column 'Höhe': '1,234' could be 1.234 or 1234"),
        ("load;Höhe;output\n10,5;1.234;1\n", "line 2, column 'Höhe': '1.234' could be"),
        ("load Höhe output_0 output_1\n10 1 2\n", "line 2 has 3 cells"),
        (TABLE.replace("output", "output,note").replace("001", '001,"a'), "line 2 opens a quote"),
        ("load,Höhe,output\n10,9000,1\n", "none of its runs lies in the job's range"),
        (b"PK\x03\x04", "a spreadsheet workbook"),
    ],
    ids=lambda value: "",
)
def test_a_doubtful_table_is_refused_with_line_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("title", "scale", "message"),
    [
        ("output [MPa]", 1, None),
        ("Peak stress (MPa)", 1, None),
        ("output,peak stress [ksi]", 1, None),
        ("output [Pa]", 1e-6, None),
        ("output [ksi]", 1, "line 1: 'peak stress' is given in 'ksi', not in the job's unit"),
        ("peak stress [ksi]", 1, "given in 'ksi'"),
        ("output\nkN,m,ksi", 1, "line 2: 'peak stress' is given in 'ksi'"),
        ("output [MPa]", 1e-6, "Give it unscaled"),
        ("peak stress", 1e-6, "no column called output"),
    ],
)
def test_an_output_column_has_the_conditions_name_and_unit(tmp_path, title, scale, message):
    keys = ("failure.name=peak stress", "failure.unit=MPa", f"failure.scale={scale}")
    job, table = job_with(tmp_path, *keys), TABLE.replace("output", title)
    if message is None:
        np.testing.assert_array_equal(read(tmp_path, table, job).output, OUTPUTS)
    else:
        with pytest.raises(InputError, match=message):
            read(tmp_path, table, job)


def test_rows_of_statistics_are_reported_and_a_load_case_is_kept(tmp_path):
    runs = read(tmp_path, "case,load,Höhe,output\nmax,12,1,2\nb,8,1,4\nAverage,10,1,3\n")
    assert runs.output.tolist() == [[2], [4]]
    assert "Left out 1 row of statistics (line 4 is 'Average')." in runs.remarks


@pytest.mark.parametrize(
    ("footer", "message"),
    [
        (",,\n10.54,413.4,-1.75\n", "line 6 equals the average"),
        ("31.625,1240.25,-3.499\n10.54,413.4,-1.75\n", "line 5 equals the sum"),
        ("10.5,413,\n1.2,712,2.5\n", "line 5 equals the average"),
    ],
)
def test_a_footer_with_no_label_is_not_taken_for_a_run(tmp_path, footer, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, TABLE + footer)


def test_a_centre_point_and_replicates_are_runs(tmp_path):
    assert len(read(tmp_path, TABLE + ",,\n10.54,413.4,-1.2\n").input) == 4
    assert len(read(tmp_path, "load,Höhe,output\n" + "10,1,2\n" * 4).input) == 4


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(imports.MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_runs(tmp_path / "big.csv", JOB)


def test_the_account_says_what_was_read_and_left_out(tmp_path):
    table = TABLE.replace("output", "output,who") + "10,2600,1\n10500,1,1\n10,2500.0000001,1\n"
    runs = read(tmp_path, table)
    with Store.open(None, JOB) as store:
        assert store.add_runs(runs) == (
            "Read 4 runs from past runs.csv (1 with no output, counted as crashed): 4 new. "
            "Left out 2 runs outside the range of the inputs (line 5 has Höhe = 2600, but the job "
            "has uniform(lower=-1.5, upper=2500)). Ignored 1 column: 'who'."
        )
        assert store.record.evaluations.status.tolist() == ["ok", "failed", "ok", "ok"]
        assert "0 new, 4 already in the campaign" in store.add_runs(runs)
        assert len(store.record.evaluations) == 4


def test_constants_need_no_column_but_must_agree_with_one(tmp_path):
    job = job_of([{"name": "g", "value": 9.81}, {"name": "x", **NORMAL}])
    assert read(tmp_path, "x,output\n1,2\n", job).input.tolist() == [[9.81, 1]]
    assert read(tmp_path, "x,g,output\n1,9.81,2\n2,1.62,2\n", job).input.tolist() == [[9.81, 1]]


def test_replicates_are_kept_once(tmp_path):
    table = "load,Höhe,output\n10,1,0.5\n10,1,0.7\n10,1,0.5\n10,1,\n"
    with Store.open(None, JOB) as store:
        for content, size in ((table, 4), (table, 4), (table + "10,1,0.5\n10,1,0.9\n", 6)):
            store.add_runs(read(tmp_path, content))
            assert len(store.record.evaluations) == size


def test_a_table_answers_pending_points(tmp_path):
    with Store.open(None, JOB) as store:
        store.propose([INPUTS[1], [11, 11], INPUTS[0]], "initial")
        store.add_runs(read(tmp_path, TABLE))
        runs = store.record.evaluations
    assert runs.status.tolist() == ["failed", "pending", "ok", "ok"]
    np.testing.assert_array_equal(runs.output[2:], [[0.001], [-3.5]])


def test_only_the_outputs_in_use_are_needed(tmp_path):
    job = job_with(tmp_path, "failure.output=1")
    with Store.open(tmp_path / "a.h5", job) as store:
        store.check_model("beam", 3)
        store.add_runs(read(tmp_path, TABLE.replace("output", "output_1"), job))
        np.testing.assert_array_equal(store.record.evaluations.output[0], [np.nan, 0.001, np.nan])
        with pytest.raises(InputError, match="output_3, but the model has 3 outputs"):
            store.add_runs(read(tmp_path, TABLE.replace("output", "output_1,output_3"), job))
    with pytest.raises(InputError, match="output 0 is missing from 2 runs"):
        Store.open(tmp_path / "a.h5", JOB).__enter__()


@pytest.fixture
def campaign(tmp_path):
    inputs = JOB.space().to_physical(np.random.default_rng(1).normal(size=(50, 2)))
    outputs = [[x / 3, y * 1e-200] for x, y in inputs[1:]]
    with Store.open(tmp_path / "old.h5", JOB) as store:
        add_results(store, inputs, [None, *outputs])
        store.propose([[10, 10]], "adaptive")
    return read_record(tmp_path / "old.h5")


@pytest.mark.parametrize("name", ["old.csv", "old.h5"])
def test_what_is_exported_imports_exactly(tmp_path, campaign, name):
    assert export_runs(campaign, tmp_path / "old.csv") == 50
    runs = read_runs(tmp_path / name, JOB)
    np.testing.assert_array_equal(runs.input, campaign.evaluations.input[:50])
    np.testing.assert_array_equal(runs.output, campaign.evaluations.output[:50])
    assert (runs.reason[0], runs.remarks) == ("it crashed", ())


def test_runs_are_recognised_after_a_spreadsheet_rounded_them(tmp_path, campaign):
    export_runs(campaign, tmp_path / "old.csv")
    text = (tmp_path / "old.csv").read_text(encoding="utf-8")
    rounded = re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.10g}", text)
    with Store.open(campaign.path, JOB) as store:
        assert ": 0 new, 50 already" in store.add_runs(read(tmp_path, rounded))


def test_another_models_campaign_is_not_imported(tmp_path, campaign):
    with pytest.raises(InputError, match=r"model\.config\.Level was 1 and is now 2"):
        read_runs(campaign.path, job_with(tmp_path, "model.config.Level=2"))
    with pytest.raises(InputError, match="only one of them has 'force'"):
        read_runs(campaign.path, job_with(tmp_path, "inputs.load.name=force"))


def test_export_never_overwrites_a_campaign(campaign):
    with pytest.raises(InputError, match="would overwrite"):
        export_runs(campaign, campaign.path, force=True)
    assert len(read_record(campaign.path).evaluations) == 51


def test_export_overwrites_only_an_export_and_writes_no_workbook(tmp_path, campaign):
    (mine := tmp_path / "mine.csv").write_text(TABLE, encoding="utf-8")
    with pytest.raises(InputError, match="did not write it"):
        export_runs(campaign, mine)
    assert mine.read_text(encoding="utf-8") == TABLE
    with pytest.raises(InputError, match=r"not a workbook.*runs\.csv"):
        export_runs(campaign, tmp_path / "runs.XLSX")
    assert [export_runs(campaign, tmp_path / "runs.csv") for _ in range(2)] == [50, 50]


def test_no_exported_text_is_a_formula(tmp_path):
    names = ["=1+1", "'=1+1", "+a", "-b", "@c", "d;=e", 'f,"=g', "#h", "status"]
    job, inputs = job_of([{"name": name, **NORMAL} for name in names]), [list(range(len(names)))]
    with Store.open(None, job) as store:
        rows = store.propose(inputs, "initial")
        store.finish([outcome(rows[0], None, "\t=HYPERLINK()")])
        export_runs(store.record, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    for delimiter in ",;":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
    runs = read_runs(tmp_path / "out.csv", job)
    assert (runs.input.tolist(), runs.reason[0]) == (inputs, "=HYPERLINK()")


quickly = settings(max_examples=200, derandomize=True, deadline=None, database=None)
PIECES = st.sampled_from(
    [*",;\t \"\n#.-1e'", "load", "Höhe", "output", "_1", "1,234", "1e308", "nan"]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@quickly
@given(
    st.sampled_from(sorted(SAVED)),
    st.integers(0, len(TABLE)),
    st.integers(0, 20),
    st.binary(max_size=5) | st.lists(PIECES | st.characters(codec="utf-8")).map("".join),
)
def test_no_table_gives_a_traceback(folder, way, start, removed, inserted):
    data, inserted = (x if isinstance(x, bytes) else x.encode() for x in (SAVED[way], inserted))
    with contextlib.suppress(InputError), Store.open(None, JOB) as store:
        runs = read(folder, data[:start] + inserted + data[start + removed :])
        store.add_runs(runs)
        store.add_runs(runs)
        evidence = store.record.evidence()
        assert np.isfinite(evidence.points).all()
        np.testing.assert_array_equal(evidence.crashed, runs.crashed)


@settings(quickly, max_examples=100)
@given(
    st.lists(
        st.text(min_size=1, max_size=6) | st.lists(PIECES).map("".join), min_size=1, max_size=3
    ),
    st.floats(-30, 30),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_any_names_and_numbers_survive_export(folder, names, value, output):
    try:
        job = job_of([{"name": name, **NORMAL} for name in names])
    except InputError:
        return
    inputs = [[value / (1 + i) for i in range(len(names))]]
    with Store.open(None, job) as store:
        add_results(store, inputs, [[output]])
        export_runs(store.record, folder / "out.csv")
    runs = read_runs(folder / "out.csv", job)
    assert (runs.input.tolist(), runs.output.tolist()) == (inputs, [[output]])
