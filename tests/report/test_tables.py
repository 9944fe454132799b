import csv
import io
import json
import os
import re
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
    with_jackknife,
    with_parameters,
    with_status,
    without_samples,
)

from buq_dask import BadInput, BuqWarning, derive, interval, write_report
from buq_dask.report import (
    print_csv,
    print_diagnosis,
    print_influence,
    print_length,
    print_results,
    selection,
    summary,
)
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


def many_outputs(count=3000):
    plants = {f"gen_plant_{i}": ("GWh/yr", 10.0 + i, 1.0, 0.5) for i in range(count)}
    peaks = {f"peak_unmet_bus_{i}": ("GW", 5.0, 1.0, 0.0) for i in range(300)}
    totals = {f"gen_carrier_{i}_total": ("GWh/yr", i % 2 * 50.0, i % 2, 0.5) for i in range(30)}
    return {**plants, **peaks, **totals, "cap_wind_total": ("GW", 20.0, 4.0, 0.5), **OUTPUTS}


def test_each_output_has_its_interval_its_unit_and_its_verdict(printed):
    text = printed(print_results, make_results())
    # Four years halve the σ of one, and 1.96 of that is 1,372.
    assert "cost_total 77,700 ± 1,400 £ million/year provisional" in text
    assert "cap_nuclear_region3 72 ± 0 GW constant" in text
    assert "peak_unmet_total 5.5 none GW peak" in text
    assert "peak_unmet_total: A peak grows with the length" in text
    assert "from 4 years of data. The 95% confidence intervals use the bootstrap" in text
    assert "from 400 samples of 3 years (months scheme)" in text
    assert not any(word in text for word in ("Synthetic", "Partial", "Failed", "parameters"))


@pytest.mark.parametrize("form", [lambda results: results, without_samples])
def test_the_best_interval_is_shown_and_named(form, printed):
    text = printed(print_results, form(with_jackknife(make_results(years_spread=1), 2)))
    # The jackknife's σ is 1,400, and Student's t for 30 years is 2.045.
    assert "cost_total 77,700 ± 2,900 £ million/year no warning" in text
    assert "30 single years or of the jackknife, whichever is larger" in text
    assert "is cap_transmission_region1_region2: 25.2 ± 5.1 GW, or 20% either way" in text
    assert "about 16 years of weather data instead of 4 (95% range: 10 to 29 years)." in text
    assert not any(word in text for word in ("provisional", "verify", "jackknife: true", "no σ"))


def test_an_interval_stays_inside_the_bounds(printed):
    results = make_results({"wind": ("GW", 1.0, 4.0, 0.5)})
    results.coords["lower_bound"] = ("output", [0.0])
    assert "wind 1.0 0 to 4.9 GW" in printed(print_results, results)


def test_the_numbers_line_up(capsys):
    print_results(make_results())
    table = capsys.readouterr().out.split("\n\n")[1]
    assert len({line.find("±") for line in table.splitlines()} - {-1}) == 1


@pytest.mark.slow
def test_thousands_of_outputs_fit_one_screen_and_the_rest_can_be_asked_for(capsys):
    results = make_results(many_outputs(), ONE_LENGTH, samples=20)
    print_results(results)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 36
    rows = [line.split()[0] for line in lines if "_total " in line and "  " in line.strip()]
    assert rows[:4] == ["cost_total", "cap_wind_total", "emissions_total", "peak_unmet_total"]
    assert "gen_carrier_1_total" in rows
    assert "gen_carrier_0_total" not in rows  # which is always 0
    assert lines[-1] == "3,322 more outputs, 300 with a warning: add --all, or --output 'gen*'."
    print_results(results, everything=True)
    assert 3336 < len(capsys.readouterr().out.splitlines()) < 3336 + 25
    print_results(results, patterns=["gen_plant_1?", "cost_total"])
    rows = [line.split()[0] for line in capsys.readouterr().out.splitlines() if "±" in line]
    assert rows == [*(f"gen_plant_{i}" for i in range(10, 20)), "cost_total"]


def test_the_largest_totals_lead_and_a_solvers_dust_is_not_the_least_certain(printed):
    carriers = {f"gen_carrier_{i}_total": ("MWh/yr", 100.0 + i, 1.0, 0.5) for i in range(20)}
    capacities = {
        "cap_unbuilt_total": ("MW", 5e-5, 2e-5, 0.5),
        "cap_wind_total": ("MW", 900.0, 50.0, 0.5),
        "cap_at_its_limit_total": ("MW", 2000.0, 0.0, 0.5),
    }
    outputs = {"cost_carrier_0_total": ("£", 1e6, 1.0, 0.5), **carriers, **capacities}
    results = with_jackknife(make_results(outputs, ONE_LENGTH, samples=20, years_spread=1.0))
    assert "The least certain headline output is cap_wind_total" in printed(print_results, results)
    table = summary.estimates(results).table
    assert selection.headlines(table) == ["cap_wind_total", *list(carriers)[-13:]]
    assert selection.capacities_and_cost(table) == ["cap_wind_total", "cap_at_its_limit_total"]


def test_where_every_interval_is_flagged_the_widest_is_still_named(printed):
    text = printed(print_results, make_results(OUTPUTS, ONE_LENGTH, source_years=1))
    assert "narrow" in text and "no warning" not in text
    assert re.search(r"least certain .* is cap_transmission_\w+: .*has a warning\.", text)


def test_a_pattern_that_matches_nothing_is_refused_with_a_cure():
    with pytest.raises(BadInput, match=r"'\*nuclear\*' matches each name that contains it"):
        print_results(make_results(), patterns=["nuclear"])


def test_warnings_that_differ_only_in_their_particulars_are_given_once(printed):
    alike = [f"'load {i}' grows by {i}.5% a year, in bus_{i}." for i in range(200)]
    results = make_results(warnings=json.dumps([*alike, "Months move together."]))
    with pytest.warns(BuqWarning) as caught:
        printed(print_results, results)
    assert [str(each.message) for each in caught] == [
        f"{alike[0]} There are 199 more like it: `buq show --all` prints them.",
        "Months move together.",
    ]
    with pytest.warns(BuqWarning) as caught:
        printed(print_results, results, everything=True)
    assert len(caught) == 201


def test_one_length_cannot_check_the_bootstrap_and_the_diagnosis_says_so_once(printed):
    text = printed(print_diagnosis, make_results(pairs=ONE_LENGTH))
    assert text.count("unchecked") >= 3
    assert text.count("One sample length cannot check") == 1
    assert "consistent" not in text


@pytest.mark.parametrize(
    ("results", "verdict"),
    [
        (make_results(pairs=ONE_LENGTH), "provisional"),
        (make_results(years_spread=2), "provisional"),
        (with_jackknife(make_results(years_spread=2)), "no warning"),
    ],
)
def test_an_output_has_one_verdict_in_every_table_and_on_the_page(
    results, verdict, capsys, tmp_path
):
    write_report(results, tmp_path / "page.html")
    data = re.search('id="data">(.*?)</script>', (tmp_path / "page.html").read_text("utf-8"))
    on_page = {row["name"]: row for row in json.loads(data[1])["rows"]}
    expected = {
        "cost_total": verdict,
        "peak_unmet_total": "peak",
        "cap_nuclear_region3": "constant",
    }
    for name, own in expected.items():
        assert on_page[name]["verdict"] == own
        for table in print_results, print_diagnosis:
            table(results)
            assert re.search(rf"^{name}  .*  {own}$", capsys.readouterr().out, re.M)
        print_length(results, name, sigma=1)
        said = " ".join(capsys.readouterr().out.split())
        assert f"Verdict: {own}. {on_page[name]['reason']}" in said


def test_no_years_are_given_for_a_peak(printed):
    text = printed(print_length, make_results(), "peak_unmet_total", sigma=0.1)
    assert text.startswith("peak_unmet_total: the years for σ = 0.1 GW are unknown")
    assert "with 95% confidence" not in text


@pytest.mark.parametrize("others", [0, 20])
def test_the_headline_has_unmet_energy_and_repeats_no_component(others):
    parts = {
        "cap_only_plant": ("GW", 50.0, 5.0, 0.5),
        "cap_wind_a": ("GW", 10.0, 2.0, 0.5),
        "cap_wind_b": ("GW", 20.0, 2.0, 0.5),
        "unserved": ("GWh/yr", 0.0, 0.0, 0.5),
        **{f"gen_carrier_{i}_total": ("GWh/yr", 100.0 + i, 1.0, 0.5) for i in range(others)},
    }
    results = derive(
        make_results(parts, ONE_LENGTH, samples=20),
        cap_only_total=(lambda o: o["cap_only_plant"], "GW"),
        cap_wind_total=(lambda o: o["cap_wind_a"] + o["cap_wind_b"], "GW"),
    )
    shown = selection.headlines(summary.estimates(results).table)
    assert {"cap_only_plant", "cap_wind_total", "unserved"} <= set(shown)
    assert "cap_only_total" not in shown


def test_a_sigma_that_fails_verification_gives_way_to_that_of_the_years(printed):
    results = make_results(years_spread=2)
    assert "cost_total 77,700 ± 2,900 £ million/year provisional" in printed(print_results, results)
    assert "12 weeks fails verification" in printed(print_diagnosis, results)
    assert "31.4 years for σ = 500" in printed(print_cost_length, results)  # (2,800 / 500)²


@pytest.mark.parametrize("table", [*TABLES, print_csv, print_influence])
def test_every_table_works_without_samples(table, printed):
    text = printed(table, without_samples(with_jackknife(make_results(years_spread=1))))
    assert "cost_total" in text
    assert not re.search(r"\bnan\b|n/a|no σ|\b0 samples", text)


@pytest.mark.parametrize("table", TABLES)
def test_every_table_says_what_is_synthetic_failed_or_partial(table, printed):
    results = with_status(make_results(synthetic=1), range(7), 2)
    results = with_status(with_status(results, range(7, 10), 3), range(300, 400), 0)
    text = printed(table, results)
    assert "Synthetic series" in text
    assert "Partial results: 1,200 of 1,600 samples have run." in text
    assert "10 of 300 samples of 1 year (months scheme): 7 infeasible, 3 time limit." in text
    assert "from 290 samples" in text


@pytest.mark.parametrize("table", [*TABLES, print_csv])
def test_the_warnings_of_the_run_are_given_again_apart_from_the_table(table, printed):
    with pytest.warns(BuqWarning, match="Months move together"):
        text = printed(table, make_results(warnings=json.dumps(["Months move together."])))
    assert "together" not in text


def test_missing_numbers_have_a_reason(printed):
    results = with_status(make_results(), range(1, 400), 0)
    text = printed(print_results, results.assign(point=results.point * np.nan))
    assert "cost_total n/a n/a" in text
    assert "There is no interval" in text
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
    assert "cost 900 ± 49 £" in text  # 1.96 σ of both
    assert "output weather parameters total unit" in text
    assert "cost 40 30 50 £" in text


def test_a_selection_prints_its_own_sigma(printed):
    results = make_results({"top": ("GW", 5.46, 1.0, 0.0), "cost": ("£", 900, 40, 0.5)})
    chosen = results.sel(output="top", scheme="months", n_S=8760)
    assert "top 5.46 ± 0.98 GW" in printed(print_results, chosen)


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
    numbers = lines[lines.index("cap_transmission_region1_region2") + 1]
    assert numbers.split()[:4] == ["25.2", "±", "2.4", "GW"]


def test_a_pipe_without_unicode_gets_the_table_too(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    print_results(make_results())
    assert b"77,700 +/- 1,400 GBP million/year" in b" ".join(sys.stdout.buffer.getvalue().split())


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


def test_the_csv_keeps_its_first_columns_and_adds_the_best_interval(capsys):
    results = with_jackknife(make_results(years_spread=2))
    rows, best = csv_rows(results, capsys), interval(results, kind="best").sel(output="cost_total")
    row, peak = rows["cost_total"], rows["peak_unmet_total"]
    assert ",".join(row) == (
        "output,unit,point,sigma,sigma_error,verdict,reason,scheme,n_S,n_O,solved,failed,"
        "synthetic,partial,low,high,holds,flag,interval,warning"
    )
    assert (float(row["sigma"]), row["verdict"]) == (pytest.approx(700), "fails verification")
    assert (float(row["low"]), float(row["high"]), row["holds"]) == (best.low, best.high, "1")
    assert (peak["low"], peak["holds"], peak["flag"]) == ("", "0", "peak")
    assert peak["warning"].startswith("A peak grows") and row["warning"] == ""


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


def test_the_length_of_the_papers_example(printed):
    results = make_results({"nuclear": ("GW", 50.0, 11.0, 0.5)}, ONE_LENGTH)
    text = printed(print_length, results, "nuclear", sigma=5)
    assert text.startswith("nuclear: 4.84 years for σ = 5 GW.")
    assert "with 95% confidence: 4.26 to 5.5 years" in text
    assert "With 4 years, σ is 5.5 GW." in text
    assert "Verdict: provisional." in text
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
    assert "with 95% confidence" not in text


def test_the_first_samples_alone_are_not_called_partial(printed):
    text = printed(print_results, with_sigma(make_results().isel(sample=slice(50))))
    assert "from 50 samples" in text
    assert "Partial" not in text
