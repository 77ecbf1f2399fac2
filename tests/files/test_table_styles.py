"""Tables as pandas, R, Dakota, spreadsheets and people write them."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from files.samples import job_of

from pfgp_hpc.errors import InputError
from pfgp_hpc.spreadsheets import rows
from pfgp_hpc.tables import imports, read_runs

INPUTS = [
    {"name": "load", "unit": "kN", "distribution": "gumbel", "mean": 12.5, "std": 2.4},
    {"name": "stiffness", "unit": "GPa", "distribution": "normal", "mean": 2100.5, "std": 100},
]
JOB = job_of(INPUTS, failure={"above": 0.008})
RUNS = [
    [11.2, 2080.5, 0.00538],
    [17.9, 1960.25, 0.00913],
    [21.4, 1883.75, 0.01136],
    [9.75, 2210.5, 0.00441],
]
DESCRIBED = """\
count,4.0,4.0,4.0
mean,15.0625,2033.75,0.00757
std,5.5,142.9,0.0032
min,9.75,1883.75,0.00441
25%,10.8,1941.1,0.0051
50%,14.55,2020.4,0.0073
75%,18.8,2113.0,0.0097
max,21.4,2210.5,0.01136
"""


def table(header, row, labels=range(4)):
    return f"{header}\n" + "".join(
        row.format(*run, label=label) + "\n" for run, label in zip(RUNS, labels, strict=True)
    )


def read(folder, text, *columns, job=JOB):
    (folder / "runs.txt").write_text(text, encoding="utf-8")
    return read_runs(folder / "runs.txt", job, columns)


def numbers(runs):
    return np.hstack([runs.input, runs.output]).tolist()


CSV = table("load,stiffness,output", "{},{},{}")
INDEXED = table(",load,stiffness,output", "{label},{},{},{}")
# Each table, and what its account must say.
STYLES = {
    "pandas describe below": (INDEXED + DESCRIBED, "8 rows of statistics (line 6 is 'count')"),
    "pandas describe above": (INDEXED.replace("\n", f"\n{DESCRIBED}", 1), "8 rows of statistics"),
    "pandas index read back": (INDEXED.replace(",", "Unnamed: 0,", 1), "Ignored 1 column"),
    "pandas to_string": (
        table("     load  stiffness   output", "{label:<2}{:>7}{:>11}{:>9}", [7, 3, 12, 5])
        + "\n[4 rows x 3 columns]\n",
        "Passed over 1 line: 7 (below the runs). Took the first cell",
    ),
    "pandas to_markdown": (
        table(
            "|  | load | stiffness | output |\n|--:|---:|---:|---:|", "| {label} | {} | {} | {} |"
        ),
        "2 (ruled)",
    ),
    "R write.table": (
        table('"load" "stiffness" "output"', '"{label}" {} {} {}', "4172"),
        "its name",
    ),
    "R write.table, unquoted": (
        table("load stiffness output", "{label} {} {} {}", "1234"),
        "its name",
    ),
    "R write.table, tabs": (
        table("load\tstiffness\toutput", "{label}\t{}\t{}\t{}", "abcd"),
        "its name",
    ),
    "R write.table, a label": (
        table('"case" "load" "stiffness" "output"', '"{label}" "a b" {} {} {}', "1234"),
        "its name",
    ),
    "R write.csv2": (
        table('"";"load";"stiffness";"output"', '"{label}";{};{};{}').replace(".", ","),
        "",
    ),
    "Dakota": (
        table(
            "%eval_id interface      load   stiffness response_fn_1 ",
            "{label:<8} NO_ID {:>13} {:>11} {:>13} ",
        ),
        "Ignored 2 columns: 'eval_id', 'interface'",
    ),
    "Dakota, an objective": (
        table("%eval_id load stiffness obj_fn", "{label} {} {} {}"),
        "'eval_id'",
    ),
    "aligned, with units": (table("load [kN]   stiffness [GPa]   output", "{:>9}{:>18}{:>9}"), ""),
    "one space, with units": (table("load (kN) stiffness (GPa) output [-]", "{} {} {}"), ""),
    "aligned, a row of units": (
        table("load   stiffness   output\n       GPa\n-----  ---------   ------", "{:<7}{:<12}{}"),
        "3 (ruled); 2 (units)",
    ),
    "aligned, titles and labels with spaces": (
        table(
            "load case     load   stiffness    output",
            "{label:<12}{:>6}{:>12}{:>10}",
            ["dead load", "b", "wind on roof", "d"],
        ),
        "Ignored 1 column: 'load case'",
    ),
    "aligned, an empty label": (
        table(
            "case    load   stiffness    output", "{label:<6}{:>6}{:>12}{:>10}", ["a", "", "c", "d"]
        ),
        "'case'",
    ),
    "aligned with tabs": (table("load\t\tstiffness\toutput", "{}\t{}\t{}"), ""),
    "a column called #": (table("#  load  stiffness  output", "{label} {} {} {}"), "'#'"),
    "labels that begin with #": (
        table("case,load,stiffness,output", "{label},{},{},{}", ["#1a", "# 2", "c", "#4"]),
        "Took a # for part of a run's label, in line 2 to 3, 5.",
    ),
    "a run commented out": (
        CSV + "#12.0,2000,0.006\n# 13,2000,0.007\n",
        "2 lines: 6 to 7 (comment)",
    ),
    "titles and notes": (
        f"Beam study\nMay\n\n{CSV}\nChecked on 2 May\n",
        "3 lines: 1 to 2 (above the header); 10 (below the runs)",
    ),
    "a mean after an index": (
        table("id,case,load,stiffness,output", "{label},a,{},{},{}") + "4,mean,15,2034,0.0076\n",
        "1 row of statistics",
    ),
    "labels that look like quantiles": (
        table("case,load,stiffness,output", "{label},{},{},{}", ["25%", "50%", "75%", "100%"]),
        "'case'",
    ),
    "pass and fail as the design's verdict": (
        table("load,stiffness,output,Status", "{},{},{},{label}", ["PASS", "FAIL", "FAIL", "PASS"]),
        "",
    ),
    "an unfinished run": (
        table("load,stiffness,output,status", "{},{},{},done") + "12,2000,0,running\n",
        "Left out 1 unfinished run (the first in line 6)",
    ),
    "units after a slash": (table("load / kN,stiffness / GPa,output", "{},{},{}"), ""),
    "an R tibble": (
        table("   load stiffness  output\n  <dbl>     <dbl>   <dbl>", "{label} {} {} {}", "1234"),
        "its name",
    ),
    "pandas, a named index": (
        table("      load  stiffness   output\nrun", "{label:<3}{:>7}{:>11}{:>9}"),
        "its name",
    ),
    "a statistic labelled on its right": (
        table("load,stiffness,output,note", "{},{},{},a") + "5.5,142.9,0.003,<- stdev\n",
        "1 row of statistics",
    ),
    "an odd label after numbered runs": (
        table("id,load,stiffness,output", "{label},{},{},{}", [1, 2, 3, "Limit"]),
        "(line 5 is 'Limit')",
    ),
    "a status that was cut off": (
        table("load,stiffness,output,status", "{},{},{},ok") + "12,2000,0.0,",
        "Left out line 6",
    ),
    "a state that is no status": (
        table("load,stiffness,output,state", "{},{},{},{label}", "ABAB"),
        "'state'",
    ),
    "no last line end": (
        CSV.strip(),
        "Line 5 has no line end: check that its last number, '0.00441'",
    ),
}
SCIENTIFIC = table("load,stiffness,output", "{},{},{:.3e}")
STYLES |= {
    f"cut after {cut}": (SCIENTIFIC + cut, "Left out line 6, which seems to be cut short")
    for cut in ("12", "12,20", "12,2000,", "12,2000,1.13", "12,2000,1.130e-", "12,2000,1.130e-0")
}


@pytest.mark.parametrize("style", STYLES)
def test_a_tools_table_gives_its_runs_and_an_account_of_its_other_lines(tmp_path, style):
    text, account = STYLES[style]
    runs = read(tmp_path, text)
    assert numbers(runs) == RUNS
    assert account in " ".join(runs.remarks) if account else not runs.remarks


@pytest.mark.parametrize(
    ("title", "words"),
    [
        ("status", ["ok", "ok", "failed", "ok"]),
        ("Run status", ["COMPLETED", "COMPLETED", "TIMEOUT", "COMPLETED"]),
        ("status", ["", "", "did not converge", ""]),
        ("status", ["pass", "fail", "fail", "pass"]),
        ("converged", ["TRUE", "1", "0", "yes"]),
        ("Converged?", ["yes", "yes", "no", "yes"]),
        ("State", ["COMPLETED", "COMPLETED", "NODE_FAIL", "COMPLETED"]),
        ("failed", ["False", "True", "True", "False"]),
        ("exit_code", ["0", "0", "-9", "0"]),
    ],
)
def test_a_run_that_its_table_calls_failed_is_a_crash_whatever_its_output(tmp_path, title, words):
    text = table(f"load,stiffness,output,{title}", "{},{},{},{label}", words)
    runs = read(tmp_path, text.replace("0.01136", "0.0"))
    assert runs.crashed.tolist() == [False, False, True, False]
    assert np.isnan(runs.output[2, 0]) and repr(words[2]) in runs.reason[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("load,stiffness,output,status", "{},{},{},{label}", "0010"), "does '0' mean"),
        (
            table("load,stiffness,output,status", "{},{},{},{label}", ["ok", "singular"] * 2),
            "line 3",
        ),
        (
            CSV + "stiffness,load,output\n2000,12,0.006\n",
            "line 6, 'stiffness,load,output', is no run",
        ),
        (table("id load stiffness output", "{label} {} {} {} 7"), "line 2 has 5 cells"),
        (table("load,stiffness,output", "{},2000,{label}").replace(".", ","), "decimal commas"),
        (table("load peak stiffness output", "{} {} {}"), "line 2 has 3 cells"),
        (table("load [N]   stiffness   output", "{} {} {}"), "not in the job's unit"),
        (
            table("# load stiffness output", "{} {} {}") + "# stiffness load output\n2000 12 1\n",
            "other columns",
        ),
        (table("load,stiffness,output,note", "{},{},{},{label}", 'a""b'), "line 3 opens a quote"),
        (CSV.replace("11.2", "#DIV/0!"), "line 2: 'load' has no value"),
        ("   1.0e+03 *\n" + CSV, "has numbers that are no run"),
        (table("load stiffness output", "{} {} {}") + "12.50-2000.0-0.50\n", "line 6"),
        (",load,stiffness,output\nload,1,0.2,0.9\nstiffness,0.2,1,0.1\n", "a matrix and not runs"),
        (CSV + re.sub("(?m)^.*?,", "", DESCRIBED), "line 6 equals the count"),
        (CSV + re.sub("(?m)^.*?,", "", DESCRIBED).partition("\n")[2], "line 6 equals the average"),
        (CSV.replace("load", "Force"), "give --column 'TITLE=load'"),
    ],
    ids=lambda value: "",
)
def test_a_table_that_could_mean_two_things_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)


def test_columns_are_given_names_by_their_titles_or_numbers(tmp_path):
    text = table("Force [kN],E,u=max,status", "{},{},{},{label}")
    assert (
        numbers(read(tmp_path, text, "Force=load", "E=stiffness", "u=max=output", "status="))
        == RUNS
    )
    assert (
        numbers(
            read(tmp_path, table("# by hand", "{2} {0} {1}"), "1=output", "2=load", "3=stiffness")
        )
        == RUNS
    )
    for columns, message in (
        (["load=Force"], "The table's title comes first"),
        (["Force=stiffness", "E=load"], "'stiffness' is given in 'kN'"),
        (["load"], "expected TITLE=NAME"),
    ):
        with pytest.raises(InputError, match=message):
            read(tmp_path, text, *columns)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    rows = [
        ["Beam"],
        [],
        [None, "load\n[kN]", "stiffness", "output"],
        *(["a", *run] for run in RUNS),
    ]
    rows += [
        [None, "12,5", 2000, "#N/A"],
        [None, 1.234, 2000, 1e-300],
        ["Average", "=AVERAGE(B4:B7)", 1, 1],
    ]
    runs = read_runs(workbook(tmp_path / "a.xlsx", Notes=[["by hand"]], Runs=rows), JOB)
    np.testing.assert_array_equal(
        numbers(runs), [*RUNS, [12.5, 2000, np.nan], [1.234, 2000, 1e-300]]
    )
    assert runs.remarks[-1] == "Ignored 1 sheet: 'Notes'."


def test_a_doubtful_workbook_is_refused(tmp_path):
    rows, path = [["load", "stiffness", "output"], *RUNS], tmp_path / "a.xlsx"
    with pytest.raises(InputError, match="sheets 'fine', 'coarse' all have"):
        read_runs(workbook(path, fine=rows, coarse=rows), JOB)
    with pytest.raises(InputError, match="line 6, column 'output': '=A6/B6' is not a number"):
        read_runs(workbook(path, runs=[*rows, [12, 2000, "=A6/B6"]]), JOB)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged"):
        read_runs(path, JOB)


def test_too_many_runs_or_cells_are_refused_from_the_first_lines(tmp_path, monkeypatch):
    sizes, split = [], rows.Sorter._split
    monkeypatch.setattr(
        rows.Sorter, "_split", lambda own: sizes.append(len(own._lines)) or split(own)
    )
    text = CSV + "".join(f"{10 + k / 1e5},2000,0.005\n" for k in range(100_000))
    with pytest.raises(InputError, match="the surrogate's limit is 6000"):
        read(tmp_path, text)
    monkeypatch.setattr(imports, "MAX_NUMBERS", 300_000)
    with pytest.raises(InputError, match="100,004 rows of 3 columns"):
        read(tmp_path, text, job=job_of(INPUTS, sampling={"method": "qmc"}))
    assert max(sizes) < 13_000


@pytest.mark.parametrize(
    ("name", "count", "crashed", "last"),
    [
        ("status_failed.csv", 5, [2], [13.1, 2050.5, 0.00639]),
        ("aligned_units.txt", 20, [], [12.538, 2249.3, 0.005574]),
        ("pandas_describe.csv", 5, [], [13.1, 2050.5, 0.00639]),
        ("hash_label.csv", 3, [], [21.4, 1883.75, 0.0113]),
        ("cut.csv", 2, [], [17.9, 1960.25, 0.00913]),
        ("r_writetable.txt", 5, [], [13.1, 2050.5, 0.00639]),
        ("dakota_fn.dat", 5, [], [13.1, 2050.5, 0.00639]),
    ],
)
def test_the_sample_tables(name, count, crashed, last):
    runs = read_runs(Path(__file__).with_name("tables") / name, JOB)
    assert (len(runs.input), np.flatnonzero(runs.crashed).tolist()) == (count, crashed)
    assert numbers(runs)[-1] == last


LINE = job_of(
    [{"name": "x", "distribution": "normal", "mean": 0, "std": 1}], failure={"above": 3.5}
)
POINTS = [-1.3, -0.7, -0.1, 0.2, 0.6, 0.9, 1.5]


def line_runs(header, ordinary, *others):
    rows = [ordinary.format(x=x) for x in POINTS]
    return "\n".join([header, *rows[:3], *others, *rows[3:], ""])


@pytest.mark.parametrize(
    ("others", "crashed"),
    [
        (["-1.2,9999,1", "-2.3,9999,1", "3.6,3.6,0"], [3, 4]),
        (["-1.2,4.75,1", "3.6,3.6,0"], [3]),
        (["-1.2,9999,1", "3.6,3.6,1"], [3]),
        (["3.6,3.6,1", "3.9,3.9,1"], []),
    ],
)
def test_failed_is_the_designs_verdict_only_if_the_outputs_bear_it_out(tmp_path, others, crashed):
    runs = read(tmp_path, line_runs("x,output,failed", "{x},{x},0", *others), job=LINE)
    assert np.flatnonzero(runs.crashed).tolist() == crashed


@pytest.mark.parametrize("code", ["9999", "-999", "99999", "-9999.9", "-99", "1e+30", "-32768"])
@pytest.mark.parametrize("flag", ["", ",0"])
def test_a_code_for_no_answer_is_refused_by_value_and_line(tmp_path, code, flag):
    header = "x,output,exit_code" if flag else "x,output"
    text = line_runs(header, "{x},{x}" + flag, f"-1.2,{code}{flag}", f"2,{code}{flag}")
    with pytest.raises(InputError, match=re.escape(f"line 5 to 6: the output {code} is far")):
        read(tmp_path, text, job=LINE)


def test_any_value_that_is_repeated_far_from_the_rest_needs_a_word(tmp_path):
    others = ["2.1,500", "2.2,500", "2.4,500"]
    with pytest.raises(InputError, match="a column called status that says ok"):
        read(tmp_path, line_runs("x,output", "{x},{x}", *others), job=LINE)
    for title, word in (("status", "ok"), ("origin", "adaptive")):
        text = line_runs(f"x,output,{title}", "{x},{x},", *(f"{row},{word}" for row in others))
        assert read(tmp_path, text, job=LINE).output[3:6, 0].tolist() == [500] * 3


@pytest.mark.parametrize(
    "others",
    [
        ["3,8412.7"],
        ["3,9.999999987"],
        ["2,2", "2.5,2", "3,2"],
        ["3,500"] * 3,
        ["2,870", "2.1,999", "2.2,1300"],
    ],
    ids=["an extreme", "nearly ten", "a plateau", "replicates", "nines among others"],
)
def test_a_true_output_is_no_code(tmp_path, others):
    runs = read(tmp_path, line_runs("x,output", "{x},{x}", *others), job=LINE)
    assert runs.output[3:-4, 0].tolist() == [float(row.split(",")[1]) for row in others]


def test_a_run_near_the_average_of_those_above_is_a_run(tmp_path):
    text = "x,output,status\n0.1,0.1,OK\n-0.5,-0.5,OK\n1.2,1.2,OK\n2.4,2.4,FAIL\n"
    for x in (0.7, 0.8):
        runs = read(tmp_path, f"{text}{x},{x},OK\n2.9,2.9,FAIL\n", job=LINE)
        assert runs.input[:, 0].tolist() == [0.1, -0.5, 1.2, 2.4, x, 2.9]


def test_letter_case_matters_in_a_unit_where_it_makes_another(tmp_path):
    assert numbers(read(tmp_path, CSV.replace("load", "load [KN]"))) == RUNS
    job = job_of([INPUTS[0] | {"unit": "MN"}, INPUTS[1]])
    with pytest.raises(InputError, match="'load' is given in 'mN'"):
        read(tmp_path, CSV.replace("load", "load [mN]"), job=job)
