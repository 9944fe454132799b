import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from buq_dask.report.text import count, csv_text, length_text, printable, rounded


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (32.4917, 1.4384, ("32.5", "1.4")),
        (77731.6873, 884.3, ("77,730", "880")),
        (107215258.9, 3412345.0, ("107,200,000", "3,400,000")),
        (0.012345, 0.00123, ("0.0123", "0.0012")),
        (5.0, 0.1, ("5.00", "0.10")),
        (123.456, 9.96, ("123", "10")),
        (123.456, 0.0996, ("123.46", "0.10")),
        (-3.14159, 0.52, ("-3.14", "0.52")),
        (-0.001, 2.5, ("0.0", "2.5")),
        (3.0, 2500.0, ("0", "2,500")),
        (72.0, 0.0, ("72", "0")),
        (18.66827, 0.0, ("18.6683", "0")),
        (72.0, 3e-14, ("72", "0")),
        (0.0, 0.0, ("0", "0")),
        (1.234e-12, 5.6e-14, ("1.234e-12", "0.056e-12")),
        (6.02e23, 1.1e21, ("6.020e23", "0.011e23")),
        (1.5, math.nan, ("1.5", "n/a")),
        (math.nan, 0.1234, ("n/a", "0.12")),
    ],
)
def test_rounds_to_the_second_digit_of_the_error(value, error, shown):
    assert rounded(value, error) == shown


@given(st.floats(-1e6, 1e6), st.floats(1e-4, 1e4), st.integers(-40, 40))
def test_rounding_moves_neither_number_by_more_than_a_twentieth_of_the_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    read = [float(each.replace(",", "")) for each in rounded(value, error)]
    assert read == pytest.approx([value, error], abs=0.0501 * error, rel=0)


@pytest.mark.parametrize(
    ("hours", "text"),
    [
        (8760, "1 year"),
        (87600, "10 years"),
        (2016, "12 weeks"),
        (8784, "1 year"),
        (13140, "1.5 years"),
        (744, "31 days"),
    ],
)
def test_lengths_are_in_their_natural_unit(hours, text):
    assert length_text(hours) == text


def test_a_large_count_is_written_in_full():
    assert count(1234567, "sample") == "1,234,567 samples"


def test_control_characters_are_spelt_out():
    assert printable("a\x1b[31m\nb\u202e Zürich 風") == "a\\x1b[31m\\nb\\u202e Zürich 風"


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1"])
def test_a_formula_is_marked_as_text(name):
    assert csv_text(name) == f"'{name}"
