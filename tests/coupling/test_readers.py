"""Reading results as solvers write them: the right numbers, or a refusal that names the cause."""

import json
import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfgp_hpc.coupling.deck import Deck
from pfgp_hpc.coupling.readers import make_readers
from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.outcome import RunCrashed


def read_numbers(text, labels=(), deck=""):
    readers = make_readers([], labels, None)
    return [value for each in readers for value in each.from_text(text, Deck([deck])).values]


def read(option, text, deck=""):
    [reader] = make_readers([option], [], None)
    return reader.from_text(text, Deck([deck])).values


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        (" 1.5D-3\r\n-2.d+2 .5q0", [1.5e-3, -200, 0.5]),
        ("0.1234-100 0.5+101", [1.234e-101, 5e100]),
        ("1.0E+00-2.0E+00-3.5-4.5", [1, -2, -3.5, -4.5]),
        ("1.0-100.5", [1, -100.5]),
        ("x1 = 3, sigma_22: -4e2; v1.2.3", [3, -400]),
        ("NaN -Infinity information", [math.nan, -math.inf]),
    ],
)
def test_numbers_as_solvers_print_them(text, numbers):
    assert read_numbers(text) == pytest.approx(numbers, rel=1e-15, abs=0, nan_ok=True)


def test_a_label_picks_the_number_after_its_last_occurrence():
    text = "step 1 stress = 5\nstep 2 stress = 6.0D+1 MPa\nlift (N):\n  -3, done"
    assert read_numbers(text, ["lift (N)", "stress"]) == [-3, 60]


@pytest.mark.parametrize("text", ["stress = ******\nsteps = 4", "stress = 1,5", "strain = 2"])
def test_a_label_never_picks_some_other_number(text):
    with pytest.raises(RunCrashed, match="'stress'"):
        read_numbers(text, ["stress"])


@pytest.mark.parametrize(
    "line",
    [
        "STRESS = 19,786.9 psi",
        "STRESS = 1,234,567",
        "STRESS = 19.786,9",
        "STRESS = 1.234.567",
        "STRESS = 19 786.9",
        "STRESS = 19'786.9",
        "STRESS = 1.9 x 10^4",
        "STRESS = 1.9E+ 4",
        "STRESS 1 = 197.3",
        "STRESS-1 (MPa): 197.3",
        "STRESS 1 197.3",
        "STRESS = 197.3\nALLOWABLE STRESS = 355",
        "MAX. STRESS = 197.3\nMIN. STRESS = 3",
        "STRESS = ****\nALLOWABLE STRESS = 355",
        "STRAIN STRESS\n0.1 197.3",
    ],
)
def test_a_doubtful_number_is_refused_with_its_line(line):
    with pytest.raises(RunCrashed) as refusal:
        read_numbers(f"SOLVER 2.1\n{line}\nDONE", ["STRESS"])
    assert all(part in str(refusal.value) for part in line.splitlines())


@pytest.mark.parametrize(
    ("label", "text"),
    [
        ("STRESS 1", "STRESS 1 = 197\nSTRESS 12 = 5"),
        ("STRESS", "STRESS = 197 MPa\nPRESTRESS = 5\nSTRESS_MAX = 355"),
        ("STRESS", "LINEAR STRESS ANALYSIS\nMAX STRESS = 5\nMAX STRESS = 197, STRAIN = 2"),
        ("STRESS", "STRESS 197.0 STRAIN: 2"),
        ("STRESS", "STRESS,STRAIN\nSTRESS: 197.0,0.25"),
        ("\nSTRESS", "  STRESS = 197\nALLOWABLE STRESS = 355"),
    ],
)
def test_a_label_finds_its_own_number_among_others(label, text):
    assert read_numbers(text, [label]) == [197]


@pytest.mark.parametrize(
    "text",
    [
        "stress\n50.5\n101.0\n90.9",
        "stress\n\n50.5\n\n101.0\n90.9\nsteps 3",
        "stress = 50.5\n  101.0\n  90.9",
        "stress = 50.5 101.0 90.9",
        "stress: 50.5, 101.0, 90.9 MPa",
        "stress 5.05E+01 1.01E+02 9.09E+01\nstrain 1.0",
    ],
)
def test_a_row_or_a_column_is_never_cut_to_its_first_number(text):
    with pytest.raises(RunCrashed, match="followed by 3 numbers"):
        read_numbers(text, ["stress"])
    with pytest.raises(RunCrashed, match=r"call it y\[3\]"):
        read("y label=stress", text)
    assert read("y[3] label=stress", text) == [50.5, 101, 90.9]
    assert read("y label=stress take=max", text) == [101]


@pytest.mark.parametrize(
    ("deck", "echo"),
    [
        ("Low-pass, fc = 1125 Hz\nR1 a b 10k", "Circuit: low-pass, fc = 1125 hz"),
        ("fc = 1125", "Circuit: fc = 1125"),
        ("* Designed for FC = 1125", "   12  designed for fc = 1125"),
        (".param fc=1125.0", "  .param fc = 1.12500E+03"),
        ("target fc = 1125.123456789", "target fc = 1125.12"),
        ("fc\n1125", "fc\n1125\nend of input"),
    ],
)
def test_an_echo_of_the_input_is_no_result(deck, echo):
    for option in ("y label=fc", r"y pattern='fc[\s=]+(\S+)'"):
        with pytest.raises(RunCrashed, match="repeats an input file"):
            read(option, f"{echo}\nmeasure failed", deck)
        assert read(option, f"{echo}\nfc = 1124.5\n{echo}", deck) == [1124.5]
    with pytest.raises(RunCrashed, match="repeats an input file"):
        read_numbers(echo, ["fc"], deck)


def test_a_result_that_equals_some_other_input_is_read():
    assert read_numbers("STRESS = 355", ["STRESS"], "ALLOWABLE STRESS = 355") == [355]
    assert read_numbers("STRESS = 0", ["STRESS"], 'if safe: print("STRESS = 0")') == [0]


BLOCKS = """
 displacements (vx,vy,vz) for set TIP and time  0.5000000E+00

        52  1.309662E-15-2.803854E-13 -1.000000E-02

 stresses (elem, integ.pnt.,sxx) for set EALL and time  0.5000000E+00

         1   1 -8.0E+07 _shell_0000000001
         1   2  1.0E+07 _shell_0000000001

 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

        52  1.309662E-15 -2.803854E-13 -2.000000E-02

 stresses (elem, integ.pnt.,sxx) for set EALL and time  0.1000000E+01

         1   1 -7.0E+07 _shell_0000000001
         1   2  2.0E+07 _shell_0000000001
"""
PAGE = "\f\nIndex   frequency       vdb(out)\n" + "-" * 40 + "\n"
PAGES = (
    f"vdb(out) of a filter\n{PAGE}0\t9e2\t-1.5\t\n1\t1e3\t-2.5\t\n{PAGE}2\t2e3\t-3.5\t\n\nTime = 1"
)
BUCKLING = "   B U C K\n\n MODE NO    BUCKLING\n             FACTOR\n\n   1   1.5\n   2   2.5"
TITLED = (
    "RESULTS\nnode   max stress (MPa)   u\n----\nA   5.5   1\nB   6.5   2\n----\nTotal  12.0  3"
)


@pytest.mark.parametrize(
    ("option", "text", "numbers"),
    [
        ("y[2] after=displacements column=4", BLOCKS, [-0.01, -0.02]),
        ("y after='for set  TIP' column=4 take=last", BLOCKS, [-0.02]),
        ("y[2] after=stresses column=3 take=last", BLOCKS, [-7e7, 2e7]),
        ("y[2] after=stresses column=3 take=absmax", BLOCKS, [8e7, 2e7]),
        ("y[3] column=vdb(out)", PAGES, [-1.5, -2.5, -3.5]),
        ("y column=frequency take=max", PAGES, [2000]),
        ("y[2] column='max stress'", TITLED, [5.5, 6.5]),
        ("y[2] after=RESULTS column=3", TITLED, [1, 2]),
        ("y[2] column=U", '# made by x\n"t","u [mm]"\n0,1.5\n1,2.5\n', [1.5, 2.5]),
        ("y[2] column=u", ",t,u\n0,0.1,1.5\n1,0.2,2.5\n", [1.5, 2.5]),
        ("y[2] column=u", "# t u\n0 1.5\n\n\n1 2.5", [1.5, 2.5]),
        ("y[2] column=u", "| t | u |\n|---|---|\n| 0 | 1.5 |\n| 1 | 2.5 |", [1.5, 2.5]),
        ("y after='set A' column=2 take=last", "set A\n1 1.0\n\nset A2\n9 2.0", [1]),
        ("y[2] after='B U C K' column=2", BUCKLING, [1.5, 2.5]),
        ("y column=Size", "No Size   Norm. Size\n-- ----   ----------\n1  2.5    1.0", [2.5]),
        ("y[2] column=2", "0;1.5D0;\n1;\u22122.5;", [1.5, -2.5]),
        (r"y[2] pattern='^step \d+: (\S+)'", "step 1: 5\nstep 2: -6e1\n", [5, -60]),
        (r"y pattern='load=([^,]+),'", "mass=2.5,load=1.5e3,x", [1500]),
        ("y[2] json=a.steps[*].u", '{"a": {"steps": [{"u": 1}, {"u": 2.5}]}}', [1, 2.5]),
        ("y[3] json=$.u", '{"u": [[1, 2], [true]]}', [1, 2, 1]),
        ("""y "json=['a.b'][-1]" """, '{"a.b": [1, 2]}', [2]),
    ],
)
def test_results_are_read_as_they_are_written(option, text, numbers):
    assert read(option, text) == numbers


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("y after=displacements column=4", BLOCKS, "has 2 numbers in the result, and not 1"),
        ("y[3] after=stresses column=3 take=max", BLOCKS, "has 4 numbers"),
        ("y[2] column=u take=max", "t,u\n0,2\n1,3\n2,9\n3,1", "in tables of 4 rows"),
        ("y after=n column=2 take=max", "n u\n1 2.0\n\nn v\n1 9.0", "different headings"),
        ("y column=u take=max", "at u\n1 2.0\n2 1.0\nTIP 99.0", "seems to go on"),
        ("y column=2 take=max", "t\tu\tv\n0\t\t2.0", "perhaps an empty cell"),
        ("y column=stres", "t,stress\n0,2", "Did you mean 'stress'"),
        ("y label=f", "f = 2.5k", "k may be a factor"),
        ("y label=f", "f = 2.000 E+03", "more digits"),
        ("y column=2", "1 2.000 E+03", "space before an exponent"),
        ("y after=forces column=4", BLOCKS, "does not contain 'forces'"),
        ("y after=displacements column=5 take=max", BLOCKS, "no column 5"),
        ("y after=stresses column=4 take=max", BLOCKS, "'_shell_0000000001' in column 4"),
        ("y after=TIP column=2", "TIP\n\nROOT\n1 2.5\n", "'ROOT' stands between"),
        ("y after=TIP column=2", "TIP\nno convergence", "no table follows"),
        ("y column=2 take=max", "0 1.0\n1 ******\n2 3.0", "no plain number"),
        ("y column=2 take=max", "0 1.0 5\n1 2.0\n2 3.0 5", "not have the same columns"),
        ("y column=2 take=max", "0,1.0\n1,\n2,3.0", "not have the same columns"),
        ("y column=2 take=max", "0 1.0\nwarning\n1 9.0", "seems to go on"),
        ("y after=U column=2 take=max", "U\n0 1.\n1 2.\nwarning: slow\n2 9.", "seems to go on"),
        ("y column=2", "1  19,786.9", "both spaces and ','"),
        ("y column=u", "t;u\n0,1;0,5", "Print a decimal point"),
        ("y column=1", "u\n0,5", "decimal comma"),
        ("y column=u", "u v\n1 2.0 3.0", "one title for each"),
        ("y column=u", "u (m),u (mm)\n1,1000", "several columns"),
        (r"y pattern='u = ([\d.]+)'", "u = 1.5e-3", "only part of a number"),
        (r"y pattern='u.*?([\d.]+)'", "u = -1.5", "only part of a number"),
        (r"y pattern='u.*(\d+)'", "u = 125", "only part of a number"),
        (r"y pattern='u = (\d+)'", "u = 19,786.9", "only part of a number"),
        (r"y pattern='u = (\S+)'", "u = 10k", "no number"),
        ("y[2] json=[*].u", '[{"u": 1}, {"v": 2}, {"u": 3}]', r"no 'u' at \$\[1\]"),
        ("y json=u", '{"u": null}', "is 'null', which is no number"),
        ("y json=stres", '{"stress": 1}', "Did you mean 'stress'"),
        ("y json=u", '{"u": 1', "not JSON"),
    ],
)
def test_a_slip_is_refused_with_its_cause(option, text, message):
    with pytest.raises(RunCrashed, match=message):
        read(option, text)


def test_a_maximum_does_not_pass_over_nan():
    assert math.isnan(read("y column=1 take=max", "1.0\nNaN\n2.0")[0])


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("column=4", "begin with the output's name"),
        ("y", "give one of"),
        ("y colum=4", "Did you mean 'column'"),
        ("y label=TIP DEFLECTION", "in quotes"),
        ("y label='TIP", "quotation"),
        ("y column=0", "counted from 1"),
        ("y label=a after=b", "only with column"),
        ("y column=1 take=mean", "must be one of"),
        ("y pattern=u=\\S+", "needs one group"),
        ("y pattern=(", "not a regular expression"),
        ("y json=a[", "not a path"),
        ("y python=reader.py", "FILE.py:FUNCTION"),
        ("y file=../out column=1", "inside the run's folder"),
        ("y[0] column=1", "cannot name an output"),
        ("y[200000] column=1", "the limit is 100,000"),
    ],
)
def test_a_wrong_option_is_named(option, message):
    with pytest.raises(InputError, match=message):
        make_readers([option], [], None)


NUMBERS = st.floats(-1e30, 1e30) | st.integers(-999, 999).map(float)
STYLES = st.sampled_from(["{!r}", "{:.6E}", "{:.3f}", "{:+.8e}", "{:g}"])


@st.composite
def tables(draw):
    """The lines of a table, header first, and the numbers that they show."""
    width, style = draw(st.integers(1, 5)), draw(STYLES)
    rows = draw(st.lists(st.lists(NUMBERS, min_size=width, max_size=width), min_size=1, max_size=6))
    cells = [[f"c{k + 1}" for k in range(width)], *([*map(style.format, row)] for row in rows)]
    gap = draw(st.sampled_from([",", ", ", ";", "\t", " ", "    ", " | "]))
    letter = draw(st.sampled_from("ED"))
    lines = [gap.join(row).replace("E", letter) for row in cells]
    return lines, [[float(cell) for cell in row] for row in cells[1:]]


@given(tables(), st.data())
def test_any_table_gives_its_own_numbers(table, data):
    lines, rows = table
    column = data.draw(st.integers(1, len(rows[0])))
    wanted, name = [row[column - 1] for row in rows], f"y[{len(rows)}]"
    alone = "\n".join(lines)
    among = f"solver 2.1\n\nRESULTS at time 1.0\n{alone}\n\nelapsed time is 3 s\n"
    assert read(f"{name} column={column}", alone) == wanted
    assert read(f"{name} column=c{column}", among) == wanted
    assert read(f"{name} after=RESULTS column={column}", among) == wanted


@given(tables(), st.data())
def test_a_table_with_a_spoilt_row_is_refused_or_read_whole(table, data):
    lines, rows = table
    row = data.draw(st.integers(1, len(rows)))
    spoilt = data.draw(st.sampled_from(["{} 7.5", "{}\nwarning: slow", "{}\n\n", "{}\n# note"]))
    lines[row] = spoilt.format(lines[row])
    with suppress(RunCrashed):
        assert read("y column=1 take=max", "\n".join(lines)) == [max(each[0] for each in rows)]


@given(st.lists(NUMBERS, min_size=1, max_size=5), STYLES, st.sampled_from([" = ", ": ", "="]))
def test_labels_patterns_and_json_give_what_was_printed(values, style, gap):
    words = [style.format(value) for value in values]
    wanted, name = [float(word) for word in words], f"y[{len(words)}]"
    text = "".join(f"step {k} u{gap}{word} mm\n" for k, word in enumerate(words))
    assert read(f"{name} label=u", text) == wanted
    assert read(rf"{name} pattern='u[ =:]+(\S+)'", text) == wanted
    assert read_numbers(text, ["u"]) == wanted[-1:]
    assert read(f"{name} json=[*].u", json.dumps([{"u": each} for each in wanted])) == wanted


@given(
    NUMBERS, STYLES, st.sampled_from([r"(\d+)", r"([\d.]+)", r".*(\d)", r"(-?\d+\.\d+)", "(...)"])
)
def test_a_loose_pattern_never_reads_part_of_a_number(value, style, group):
    word = style.format(value)
    with suppress(RunCrashed):
        assert read(f"y 'pattern=u = \\D*?{group}'", f"u = {word} mm") == [float(word)]


PIECES = [*'u0159.,;|-+eE=:*#"[]{} \t\n\n\n\f\0\u0663\u00b2', "nan", "inf", "1.5", "1e999", "Total"]
OPTIONS = ["label=u", "column=u", "column=2", "after=u column=1", "pattern=u(.*)", "json=u[*]"]


@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join), st.sampled_from(OPTIONS))
def test_no_text_gives_a_traceback(text, option):
    with suppress(RunCrashed):
        assert len(read(f"y {option} take=max", text, deck=text[::2])) == 1
    with suppress(RunCrashed):
        assert len(read_numbers(text, ["u"], deck=text[:9])) == 1
