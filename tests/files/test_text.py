"""Turning a file's bytes into text."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfgp_hpc.text import decode

quickly = settings(max_examples=200, derandomize=True, deadline=None, database=None)
LETTERS = st.characters(codec="utf-8", exclude_characters="\r\0\x1a\ufeff")


@quickly
@given(st.text(LETTERS, min_size=1), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_unicode_is_never_taken_for_anything_else(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("text", ["Höhe", "e [µm];T (°C)\n1;2\n", "\u20131.5 €", "N/mm²"])
def test_windows_text_keeps_its_letters(text):
    assert decode(text.encode("cp1252")) == text


@quickly
@given(st.binary(max_size=30))
def test_stray_bytes_leave_the_numbers_as_they_are(noise):
    assert decode(b"u = -1.5\n" + noise + b"\nv = 2").split("\n")[0] == "u = -1.5"
