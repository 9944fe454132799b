import csv
import io
import json
import os
import sys
import warnings

import numpy as np
import pytest
from random_results import (
    ODD_NAMES,
    ONE_LENGTH,
    OUTPUTS,
    make_results,
    odd_outputs,
    with_parameters,
    with_status,
)

from buq_dask import BadInput, BuqWarning
from buq_dask.report import print_csv, print_diagnosis, print_length, print_results
from buq_dask.statistics import with_sigma


def print_cost_length(results):
    print_length(results, "cost_total", sigma=500)


TABLES = [print_results, print_diagnosis, print_cost_length]


@pytest.fixture
def printed(capsys):
    """What a function prints, with one space between words and no wrapping."""

    def call(function, *arguments, **options):
        function(*arguments, **options)
        return " ".join(capsys.readouterr().out.split())

    return call


def csv_rows(results, capsys):
    with warnings.catch_warnings(action="ignore", category=BuqWarning):
        print_csv(results)
    return {row["output"]: row for row in csv.DictReader(io.StringIO(capsys.readouterr().out))}


def test_each_output_has_two_sigma_its_unit_and_its_verdict(printed):
    text = printed(print_results, make_results())
    # Four years halve the σ of one, so 2σ is that σ.
    assert "cost_total 77,700 ± 1,400 £ million/year consistent" in text
    assert "cap_nuclear_region3 72 ± 0 GW constant" in text
    assert "peak_unmet_total 5.5 ± 1.7 GW inconsistent" in text
    assert "Point estimate from 4 years. σ from 400 samples of 3 years (months scheme)" in text
    assert "Verdicts: 3 consistent, 1 inconsistent, 1 constant." in text
    assert not any(word in text for word in ("Synthetic", "Partial", "Failed", "parameters"))


def test_the_numbers_line_up(capsys):
    print_results(make_results())
    assert len({line.find("±") for line in capsys.readouterr().out.splitlines()} - {-1}) == 1


def test_one_length_gives_no_verdict_and_says_so_once(printed):
    text = printed(print_results, make_results(pairs=ONE_LENGTH))
    assert "cost_total 77,700 ± 1,400 £ million/year unchecked" in text
    assert text.count("One length cannot give a verdict") == 1
    assert "consistent" not in text


@pytest.mark.parametrize("table", TABLES)
def test_a_flat_sigma_that_fails_verification_is_shown_as_failing(table, printed):
    text = printed(table, make_results(years_spread=2))
    assert "fails verification" in text
    assert " consistent" not in text


@pytest.mark.parametrize("table", TABLES)
def test_every_table_says_what_is_synthetic_failed_or_partial(table, printed):
    results = with_status(make_results(synthetic=1), range(7), 2)
    results = with_status(with_status(results, range(7, 10), 3), range(300, 400), 0)
    text = printed(table, results)
    assert "Synthetic series" in text
    assert "Partial results: 1,200 of 1,600 samples have run." in text
    assert "10 of 300 samples of 1 year (months scheme): 7 infeasible, 3 time limit." in text
    assert "σ from 290 samples" in text


@pytest.mark.parametrize("table", [*TABLES, print_csv])
def test_the_warnings_of_the_run_are_given_again_apart_from_the_table(table, printed):
    with pytest.warns(BuqWarning, match="Months move together"):
        text = printed(table, make_results(warnings=json.dumps(["Months move together."])))
    assert "together" not in text


def test_missing_numbers_have_a_reason(printed):
    results = with_status(make_results(), range(1, 400), 0)
    text = printed(print_results, results.assign(point=results.point * np.nan))
    assert "cost_total n/a ± n/a" in text
    assert "There is no σ" in text
    assert "There is no point estimate" in text
    assert "nan" not in text


def test_the_rounding_of_a_solver_shows_as_zero(printed):
    outputs = {"fixed": ("GW", 72.0, 1e-9, 0.5), "unbuilt": ("GW", 3e-14, 1e-14, 0.5)}
    # So many failures take the verdict "constant" away.
    text = printed(print_results, with_status(make_results(outputs), range(100), 2))
    assert "fixed 72 ± 0 GW" in text
    assert "unbuilt 0 ± 0 GW" in text


def test_a_small_output_keeps_its_digits(printed):
    outputs = {"large": ("GW", 72.0, 1.0, 0.5), "small": ("GW", 3e-6, 2e-7, 0.5)}
    assert "small 0.00000300 ± 0.00000020 GW" in printed(print_results, make_results(outputs))


def test_weather_parameters_and_total_are_told_apart(printed):
    text = printed(print_results, with_parameters(make_results({"cost": ("£", 900, 40, 0.5)})))
    assert "± 2σ (weather)" in text
    assert "output weather parameters total unit" in text
    assert "cost 40 30 50 £" in text


def test_a_selection_prints_its_own_sigma(printed):
    chosen = make_results().sel(output="peak_unmet_total", scheme="months", n_S=8760)
    assert "peak_unmet_total 5.5 ± 1.0 GW" in printed(print_results, chosen)


def test_names_stay_text_in_the_terminal(capsys):
    print_results(make_results(odd_outputs(), model_name="\x1b[2Jmodel"))
    text = capsys.readouterr().out
    assert "\x1b" not in text
    starts = [line.split("  ")[0] for line in text.splitlines()]
    assert {name.replace("\x1b", r"\x1b").replace("\n", r"\n") for name in ODD_NAMES} <= {*starts}


def test_a_narrow_screen_cuts_nothing_short(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr("shutil.get_terminal_size", lambda: os.terminal_size((70, 24)))
    print_results(make_results())
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 70
    assert "25.2 ± 2.5 GW" in lines[lines.index("cap_transmission_region1_region2") + 1]


def test_a_pipe_without_unicode_gets_the_table_too(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    print_results(make_results())
    assert b"77,700 +/- 1,400 GBP million/year" in sys.stdout.buffer.getvalue()


def test_the_csv_holds_the_numbers_exactly(capsys):
    results = with_parameters(with_status(make_results(synthetic=1), range(3), 2))
    rows = csv_rows(results, capsys)
    assert list(rows) == list(OUTPUTS)
    row, own = rows["cost_total"], results.sel(output="cost_total", scheme="months", n_S=26280)
    for name in ("point", "sigma", "sigma_error", "sigma_parameters", "sigma_total"):
        assert float(row[name]) == float(own[name])
    facts = ["unit", "verdict", "scheme", "n_S", "n_O", "solved", "failed", "synthetic", "partial"]
    expected = "£ million/year,consistent,months,26280,35040,397,3,1,0"
    assert ",".join(row[name] for name in facts) == expected


def test_the_csv_leaves_a_missing_sigma_empty(capsys):
    row = csv_rows(with_status(make_results(), range(400), 0), capsys)["cost_total"]
    assert (row["sigma"], row["partial"]) == ("", "1")


def test_the_csv_holds_no_formula_and_keeps_negative_numbers(capsys):
    rows = csv_rows(make_results({**odd_outputs(), "debt": ("£", -5.0, 1.0, 0.5)}), capsys)
    assert len(rows) == len(ODD_NAMES) + 1
    assert {"'=1+1", 'a,"b"', "<b>x</b>"} <= rows.keys()
    assert rows["$x$"]["unit"] == "'=GW"
    assert rows["debt"]["point"] == "-5.0"


def test_the_diagnosis_gives_slopes_and_the_reasons_for_doubt_first(printed):
    text = printed(print_diagnosis, make_results())
    assert "peak_unmet_total +0.50 ± 0.06 n/a inconsistent" in text
    assert "cost_total +0.00 ± 0.06 12 weeks consistent" in text
    assert text.index("peak_unmet_total: σ grows") < text.index("σ is flat")


def test_the_diagnosis_refuses_one_length():
    with pytest.raises(BadInput, match="two or more lengths"):
        print_diagnosis(make_results(pairs=ONE_LENGTH))


def test_the_length_of_the_papers_example(printed):
    results = make_results({"nuclear": ("GW", 50.0, 11.0, 0.5)}, ONE_LENGTH)
    text = printed(print_length, results, "nuclear", sigma=5)
    assert text.startswith("nuclear: 4.84 years for σ = 5 GW. 95% Monte Carlo interval: 4.")
    assert "With 4 years, σ is 5.5 GW." in text
    assert "One length cannot give a verdict" in text
    relative = printed(print_length, results, "nuclear", relative=0.1)
    assert relative.startswith("nuclear: 4.84 years for σ = 5 GW (10% of the estimate).")


def test_a_length_under_a_year_is_not_recommended(printed):
    assert "use one year" in printed(print_length, make_results(), "cost_total", sigma=5000)


def test_a_target_that_no_length_reaches(printed):
    with pytest.warns(BuqWarning, match="No amount of weather"):
        text = printed(print_length, with_parameters(make_results()), "cost_total", sigma=400)
    assert "no length reaches σ = 400 £ million/year" in text
    assert "parameters alone give 525 £ million/year" in text


def test_an_output_that_never_moves_needs_no_length(printed):
    text = printed(print_length, make_results(), "cap_nuclear_region3", sigma=1)
    assert "any length reaches σ = 1 GW" in text
    assert "Monte Carlo" not in text


def test_the_first_samples_alone_are_not_called_partial(printed):
    text = printed(print_results, with_sigma(make_results().isel(sample=slice(50))))
    assert "σ from 50 samples" in text
    assert "Partial" not in text
