"""A number survives the field of a template, however a solver reads it."""

import json

import pytest
from campaign.harness import Site
from hypothesis import given
from hypothesis import strategies as st

from pfgp_hpc.coupling.templates import check_fields, fill
from pfgp_hpc.errors import InputError
from pfgp_hpc.workers.outcome import Fault, RunCrashed

FLOATS = st.floats(-1e300, 1e300)
USUAL = st.builds(
    lambda digits, power, sign: sign * digits * 10.0**power,
    st.floats(1, 10),
    st.integers(-9, 9),
    st.sampled_from([1, -1]),
)
GRADED = """
[model]
command = ["pfgp", "serve", "--template", "deck", "--", "cut", "-d,", "-f1", "deck"]

[[inputs]]
name = "x"
distribution = "normal"
mean = 0
std = 1

[[inputs]]
name = "grade"
distribution = "discrete"
values = ["S235", "S355"]

[failure]
above = 1

[sampling]
method = "monte-carlo"

[stop]
max_evaluations = 8
"""


@given(FLOATS)
def test_a_number_survives_twenty_characters_and_json(value):
    text = fill("{{a}}", {"a": value})
    assert len(text) < 20
    assert json.loads(text) == pytest.approx(value, rel=1e-11, abs=0)


@given(FLOATS)
def test_a_wide_format_keeps_every_digit(value):
    assert float(fill("{{ a :25.17E}}", {"a": value})) == value


@given(USUAL, USUAL, st.sampled_from(["8", "<10", "16", "8.3f", "10.4E", "12.8f"]))
def test_fixed_columns_stay_in_their_place(first, second, style):
    width = int(float(style.strip("<fE")))
    text = fill(f"{{{{a:{style}}}}}{{{{b:{style}}}}}|", {"a": first, "b": second})
    assert text[2 * width :] == "|"
    for value, field in ((first, text[:width]), (second, text[width : 2 * width])):
        assert "." in field
        assert float(field) == pytest.approx(value, rel=5e-3, abs=5e-4 * style.endswith("f"))


@pytest.mark.parametrize(
    ("template", "value", "text"),
    [
        ("{{a:8}}", 7.920164466974521e-09, " 7.92e-9"),
        ("{{a:8.3f}}", 210000.5, "210000.5"),
        ("{{a:1.3f}}", 210000.5, "210000.500"),
        ("{{a:.0f}}", 3.2, "3"),
        ("{{a}}e-3", 2.5e-5, "0.000025e-3"),
        ("{{a:6}}", "text", "text  "),
    ],
)
def test_a_field_is_filled_as_it_was_meant(template, value, text):
    assert fill(template, {"a": value}) == text


def test_a_number_that_cannot_fit_is_refused():
    with pytest.raises(RunCrashed, match="does not fit into 6 characters") as caught:
        fill("{{a:6}}", {"a": -1.234e-120})
    assert caught.value.fault is Fault.FINAL


@pytest.mark.parametrize(("style", "value"), [(".3f", "S235"), ("d", 1.5), (".3", 2), ("8", None)])
def test_a_format_for_another_type_is_the_jobs_mistake(style, value):
    with pytest.raises(RunCrashed, match="does not suit the value") as caught:
        fill(f"{{{{a:{style}}}}}", {"a": value})
    assert caught.value.fault is Fault.JOB


def test_a_numeric_format_on_text_is_bad_input_and_costs_no_run(tmp_path):
    site, deck = Site(tmp_path), tmp_path / "deck"
    site.job.write_text(GRADED)
    deck.write_text("{{x}},{{grade:.3f}}")
    for command in ("check", "run"):
        message = site.pfgp(command, "job.toml", code=2).stderr
        assert "Error: The format in {{grade:.3f}} does not suit the value 'S" in message
        assert "which is text. Write {{grade}}, or give only a width" in message
    assert site.record.evaluations.pending.all()

    deck.write_text("{{x}},{{grade}}")
    result = site.run()
    assert (result["evaluations"], result["failed"]) == (8, 0)


@pytest.mark.parametrize(
    ("style", "median", "std", "is_refused"),
    [
        (".3f", 7.85e-9, 1e-10, True),
        (".0f", 0.02, 6e-4, True),
        (".1E", 2.1e11, 1e10, True),
        (".3f", 0.0, 1.0, False),
        (".0f", 5.0, 2.0, False),
        ("8", 7.85e-9, 1e-10, False),
    ],
)
def test_a_format_that_loses_the_inputs_spread_is_refused(style, median, std, is_refused):
    arguments = [f"{{{{a:{style}}}}}"], ["a"], {"a": (median, std)}
    if is_refused:
        with pytest.raises(InputError, match="Allow it more digits"):
            check_fields(*arguments)
    else:
        assert check_fields(*arguments) is None
