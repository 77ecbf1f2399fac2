"""Files of measurements, as laboratories, archives and spreadsheets write them."""

import re
import statistics

import numpy as np
import openpyxl
import pytest

from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.job.input_schema import MAX_MEASUREMENTS
from pfgp_hpc.spreadsheets.measurements import read_column
from pfgp_hpc.spreadsheets.units import is_same_unit

DATA = [41.2, 38.7, 44.0, 39.9, 42.5, 36.8, 40.3]


def lines(head, row, data=DATA):
    return head + "".join(
        row.format(k=k, v=v, c=str(v).replace(".", ","), a=chr(64 + k)) + "\n"
        for k, v in enumerate(data, 1)
    )


def read(folder, text, column="fy", unit="MPa"):
    (folder / "tests.csv").write_text(text, encoding="utf-8")
    return [each.value for each in read_column(folder / "tests.csv", column, unit)]


CSV, ALONE = lines("id,fy\n", "{k},{v}"), lines("fy\n", "{v}")
SAVED = {
    "a title that is the name": f"Fy,\n\n{CSV}",
    "a lone title that is the name": f"fy\n{CSV}",
    "a title that has the name": f"Steel fy tests,\n{CSV}",
    "a title as wide as the table": lines("fy tests\nid fy\n", "{k} {v}"),
    "a title with another unit": f"fy (ksi),converted\n{CSV}",
    "details that have the name": f"Test,fy\nSpecimens,7\nAge,28\n\n{CSV}",
    "a detail called by the name": f"fy,355\nDate,2024\n{CSV}",
    "a group above the titles": f"fy,\n{CSV}",
    "comments that have the name": lines("# fy tests\n# id fy\n", "{k} {v}"),
    "a comment under the header": lines("id,fy\n# fy as tested\n", "{k},{v}"),
    "a unit in the title": lines("id,fy [ MPa ],note\n", "{k},{v},"),
    "a unit in another letter case": lines("id,FY (Mpa)\n", "{k},{v}"),
    "a unit in full-width brackets": lines("id,fy \uff08MPa\uff09\n", "{k},{v}"),
    "a row of units": lines("Lab 4\nid;Fy\n-;( MPa )\n", "{k};{c}"),
    "a buoy's archive": lines(
        "#YY  MM DD hh mm WSPD    fy   DPD\n#yr  mo dy hr mn  m/s   MPa   sec\n",
        "2020 01 01 {k:02} 00  7.5 {v:5.2f}  8.33",
    ),
    "aligned, with a gap": lines("id     fy  note\n", "{k}    {v}  ok") + "8          lost\n",
    "gaps": lines("id,fy,note\n0,NA,\n", "{k},{v},\n9,,broke\nb,-,\nc"),
    "R's row names": lines('"fy"\n', '"{k}" {v}'),
    "pandas' index": lines(",fy\n", "{k},{v}"),
    "Markdown": lines("| id | fy |\n|---|---|\n", "| {k} | {v} |"),
    "decimal commas in one column": lines("fy\n", "{c}"),
    "the header again": CSV.replace("4,", "id,fy\n4,"),
    "labelled statistics": CSV + "Average,40.5\nStd dev,2.4\n",
    "yearly maxima": lines("year,kind,fy\n", "200{k},max,{v}"),
    "a note at the foot": CSV + "Tested by the works\n",
    "a note under one column": ALONE + "\nTested by the works\nand checked\n",
    "a specimen tested again": CSV.replace("7,40.3", "6b,40.3"),
    "a specimen struck out": CSV + "# 8,12.5\n",
    "labels that begin with #": lines("id,fy\n", "#{k},{v}"),
    "no last line end": CSV.strip(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_column_is_read_however_it_was_saved(tmp_path, way):
    assert read(tmp_path, SAVED[way]) == DATA


@pytest.mark.parametrize(
    "text",
    [
        lines("", "{v}"),
        lines("", "{v},"),
        lines("", '"{c}"'),
        lines("yield strength (MPa)\n", "{c}"),
        lines("Lab 4, May\n\nfy\nMPa\nNA\n", "{v}"),
        lines("28-day strength\n", "{v}"),
        lines("# fy\n", "{v:e}"),
    ],
)
def test_the_only_column_needs_no_name(tmp_path, text):
    assert read(tmp_path, text, "") == DATA


def test_a_title_may_be_a_year_and_a_unit_may_start_with_a_digit(tmp_path):
    assert read(tmp_path, lines("id,2024\n", "{k},{v}\n9,NA"), "2024") == DATA
    assert read(tmp_path, lines("specimen;rate\n-;1/s\n", "{k};{c}"), "rate", "1/s") == DATA


def test_each_measurement_has_its_text_and_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("Lab\nid;fy\n1;99,00\n2;\n3;4,5\n")
    assert read_column(tmp_path / "a.csv", "fy") == [(99, "99,00", 3), (4.5, "4,5", 5)]


def test_a_job_reads_the_sheet_that_has_the_column(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Strength"])
    book.active.append(["see", "the next sheet"])
    sheet = book.create_sheet()
    for row in [["Strength"], [], ["specimen", "strength"], *enumerate(DATA, 1)]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    table = {"distribution": "measured", "data": "a.xlsx", "column": "strength"}
    job = Job.from_dict({"inputs": [table], "failure": {"above": 1}}, tmp_path)
    assert job.settings["inputs"][0]["data"] == DATA


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("", "fy", "is empty"),
        ("fy\n", "", "no numbers"),
        (ALONE.replace("41.2", "about 41.2"), "fy", "'about 41.2' is not a number"),
        (ALONE.replace("41.2", "about 41"), "", "'about 41' is not a number"),
        (CSV, "", "Its titles seem to be 'id,fy'"),
        (lines("", "{k},25"), "", 'column = "TITLE"'),
        (lines("", "{k} 412"), "", 'column = "TITLE"'),
        (lines("", "{v} 412"), "", 'column = "TITLE"'),
        (lines("", "{a},{v}"), "", 'column = "TITLE"'),
        (lines("id fy\n", "1{k}{k} 412"), "", 'column = "TITLE"'),
        (lines("id,fy\n", "{k}{k},41"), "", 'column = "TITLE"'),
        (lines("", "{c}"), "", "write it with a decimal point"),
        (lines("fy\n", "{k} 412"), "fy", "may be two numbers"),
        (CSV, "fyy", "no column is called 'fyy'"),
        (CSV, "прочность", "save the file as UTF-8"),
        (CSV, "2", "not a position"),
        (lines("", "{k},{v}"), "0", "not a position"),
        (lines("fy,\n\nid,fu\n", "{k}{k},{v}"), "fy", "Its titles seem to be 'id,fu'"),
        (lines("fy tests\nid fu\n", "{k} {v}"), "fy", "line 2"),
        (lines("fy,FY,fy\n", "{k},{v},1"), "fy", "several columns are called"),
        (lines("id,fy\n", "{k},{c}"), "fy", "line 2 has 3 cells"),
        (CSV + "8,>45\n", "fy", "line 9, column 'fy': '>45' is not a number"),
        (CSV + "8,#DIV/0!\n", "fy", "line 9: '#DIV/0!'"),
        (CSV + "8,\n\n9,runout\n", "fy", "'runout' is not a number"),
        (CSV.replace("41.2", "runout"), "fy", "'runout' is not a number"),
        (ALONE + "runout\n", "fy", "'runout' is not a number"),
        (ALONE.replace("44.0", "runout"), "", "'runout' is not a number"),
        (ALONE.replace("41.2", "#DIV/0!"), "fy", "line 2: '#DIV/0!'"),
        (ALONE.replace("41.2", "#DIV/0!"), "", "line 2: '#DIV/0!'"),
        (lines("4l.2\n", "{v}"), "", "line 1: '4l.2' is not a number"),
        (CSV + "#8,12.5\n", "fy", "line 9 starts with #"),
        ("Test,fy\nT,20\nAge,28\nN,7\n\nid,age,fy\n1,28,41\n", "fy", "lines 1 and 6 both have"),
        (CSV + "Limit,35\n", "fy", "line 9, 'Limit', may be no measurement"),
        (lines("id,fy,state\n", "{k},{v},NY") + "8,45,SD\n", "fy", "line 9, 'SD'"),
        (lines("id,fy,by\n", "{k},{v},me") + "8,4", "fy", "line 9 seems to be cut short"),
        (lines("id,fy (ksi)\n", "{k},{v}"), "fy", "is given in 'ksi'"),
        (lines("id;fy (mPa)\n", "{k};{c}"), "fy", "is given in 'mPa'"),
        (lines("# id fy\n# no ksi\n", "{k} {v}"), "fy", "is given in 'ksi'"),
        (lines("fy\nksi\n", "{v}"), "", "is given in 'ksi'"),
    ],
    ids=lambda value: "",
)
def test_a_doubtful_column_is_refused(tmp_path, text, column, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(tmp_path, text, column)


def test_too_many_measurements_are_refused_unread(tmp_path):
    with pytest.raises(InputError, match=f"limit of {MAX_MEASUREMENTS:,} measurements"):
        read(tmp_path, ALONE + "1.5\n" * 1_000_000 + "broken\n1\n")


def test_a_heading_is_not_taken_for_the_title_of_the_specimens_numbers(tmp_path):
    with pytest.raises(InputError, match="only count the rows"):
        read(tmp_path, lines("fy tests\nid fu\n", "{k} {v}"), unit="")


@pytest.mark.parametrize(
    "pair",
    ["mN MN", "mn MN", "Mpa mPa", "Nm nm", "mm Mm", "mW/m2 MW/m2", "MNm mNm", "ms mS", "N kN"],
)
def test_letter_case_can_make_another_unit(pair):
    assert not is_same_unit(*pair.split())


@pytest.mark.parametrize(
    "pair",
    ["Mpa MPa", "MPA MPa", "mpa MPa", "KN kN", "KNM kNm", "MM mm", "KM/H km/h", "N/mm² N/MM2"],
)
def test_other_spellings_of_a_unit_are_harmless(pair):
    assert is_same_unit(*pair.split())


FOOTERS = {
    "average": [statistics.mean],
    "standard deviation": [statistics.stdev],
    "sum": [sum],
    "count": [len],
    "average, standard deviation": [statistics.mean, statistics.stdev],
    "minimum, maximum, count": [min, max, len],
}


@pytest.mark.parametrize("names", FOOTERS)
@pytest.mark.parametrize("digits", [1, 2, 8])
@pytest.mark.parametrize("blank", ["", "\n"])
@pytest.mark.parametrize(("table", "start"), [(CSV, ","), (ALONE, "")], ids=["two", "one"])
def test_statistics_with_no_label_are_no_specimens(tmp_path, table, start, blank, digits, names):
    footer = "".join(f"{start}{round(of(DATA), digits)}\n" for of in FOOTERS[names])
    first = f"line {9 + len(blank)} equals the {names.split(',')[0]} of the rows above"
    with pytest.raises(InputError, match=first):
        read(tmp_path, table + blank + footer)


@pytest.mark.parametrize(
    ("table", "last"),
    [
        (CSV + "8,40.5\n", 40.5),
        (CSV + "\n8,40.5\n", 40.5),
        (lines("id,fy\n", "{a},{v}") + "H,40.5\n", 40.5),
        (CSV + ",43.1\n", 43.1),
        (ALONE + "44.0\n", 44),
        (ALONE + "40.3\n", 40.3),
        (ALONE + "\n40.6\n", 40.6),
        (ALONE + "95.0\n", 95),
    ],
)
def test_a_true_last_specimen_is_kept(tmp_path, table, last):
    assert read(tmp_path, table) == [*DATA, last]


def test_true_specimens_are_seldom_taken_for_statistics(tmp_path):
    rng, refused = np.random.default_rng(1), {"{k},{v}": 0, "{v}": 0}
    for _ in range(100):
        data = rng.lognormal(3, rng.uniform(0.05, 1), rng.integers(5, 40)).round(rng.integers(4))
        for row in refused:
            try:
                read(tmp_path, lines(row.format(k="id", v="fy") + "\n", row, data))
            except InputError:
                refused[row] += 1
    assert refused["{k},{v}"] == 0 and refused["{v}"] <= 3


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("id,fy\nUSL,500\n1,335\n2,330\n3,381\n", "fy", "line 2, 'USL', may be no measurement"),
        ("cycles\nrunout\n335\n330\n381\n", "", "line 2: 'runout' is not a number"),
        ("3\n335\n330\n381\n", "", "line 1 is the number of the values"),
    ],
)
def test_a_doubtful_first_row_is_refused(tmp_path, text, column, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_column(tmp_path / "a.csv", column)


def test_a_dropout_is_no_statistic_and_a_unit_may_have_two_names(tmp_path):
    values = [*np.random.default_rng(0).normal(1013, 8, 200).round(1).tolist(), 0.0, 1014.5]
    (tmp_path / "a.csv").write_text("p [N/mm²]\n" + "".join(f"{x}\n" for x in values))
    assert [each.value for each in read_column(tmp_path / "a.csv", "p", "MPa")] == values
