"""What `check_series` reports, and what a model's needs refuse."""

import numpy as np
import pandas as pd
import pytest
from series_files import made_table, saved

from buq_dask import BadInput, BuqWarning, check_series, open_series
from buq_dask.series import check_for_model, select_period

YEARS = made_table("2015", 8760 * 3 + 24)
NEEDS = {"demand": "demand", "wind": "availability"}


def test_a_sound_record():
    found = check_series(YEARS.drop(YEARS.loc["2016-02-29"].index))
    assert (found.step_hours, found.warnings, len(found.gaps)) == (1, [], 0)
    assert found.coverage.shape == (3, 12)
    assert (found.coverage == 1).all(axis=None)
    assert found.schemes == {"months": True, "weeks": True, "years": True}
    assert found.series.loc["demand", ["min", "max"]].tolist() == [20, 60]


def test_missing_rows_and_values_both_lower_the_coverage():
    table = YEARS.drop(YEARS.loc["2015-04-01":"2015-04-15"].index)
    table.loc["2017-04-02 03:00", "wind"] = np.nan
    found = check_series(table)
    assert found.coverage["Apr"].tolist() == [0.5, 1, 719 / 720]
    assert found.gaps["hours"].tolist() == [360, 1]
    assert found.series["missing"].tolist() == [0, 1]
    assert found.schemes == {"months": False, "weeks": True, "years": False}
    assert "2017  100  100  100   99" in str(found)
    assert "15 d from 2015-04-01 00:00" in str(found)


@pytest.mark.parametrize(
    ("name", "rows", "value", "message"),
    [
        ("demand", slice(48, 78), 41.5, "stuck at 41.5 for 30 h from 2015-01-03 00:00"),
        ("wind", slice(48, 248), 0, "stuck at 0 for 200 h"),
        ("wind", slice(48, 100), 0, None),
        ("wind", slice(5, 6), 1.2, "1.2 at 2015-01-01 05:00, outside 0 to 1"),
        ("demand", slice(5, 6), 0, "zero at 1 time step(s), the first at 2015-01-01 05:00"),
        ("demand", slice(None), YEARS["demand"] * 1000, "--unit MW"),
        ("demand", slice(None), -YEARS["demand"], "--scale -1"),
    ],
)
def test_doubtful_values(name, rows, value, message):
    table = YEARS.copy()
    table.loc[table.index[rows], name] = value
    found = check_series(table).warnings
    assert [message in each and name in each for each in found] == ([True] if message else [])


def test_demand_and_wind_of_different_years_are_refused():
    apart = pd.concat([YEARS.loc["2015", "demand"], YEARS.loc["2016", "wind"]], axis=1, sort=True)
    with pytest.raises(BadInput, match=r"'wind' \(2016.*no period in common with 'demand' \(2015"):
        check_series(apart)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("demand", np.nan, "missing value"),
        ("wind", 1.001, "outside 0 to 1: 1.001"),
        ("wind", -0.1, "outside 0 to 1: -0.1"),
    ],
)
def test_a_model_refuses_a_bad_value_with_its_file_series_and_time(file, name, value, message):
    table = made_table()
    table.loc["2019-01-11 07:00", name] = value
    with pytest.raises(BadInput, match=f"load.csv: '{name}' .*{message} at 2019-01-11 07:00"):
        check_for_model(open_series(saved(table, file)), NEEDS)


def test_a_model_refuses_a_missing_series_and_a_stated_wrong_unit(file):
    with pytest.raises(BadInput, match=r"no series 'wind'.*Did you mean 'winds'"):
        check_for_model(open_series(made_table().rename(columns={"wind": "winds"})), NEEDS)
    saved(made_table().rename(columns={"demand": "demand [MW]"}), file)
    with pytest.raises(BadInput, match=r"unit MW.*buq data import"):
        check_for_model(open_series(file), NEEDS)


@pytest.mark.parametrize(("factor", "cure"), [(1000, "--unit MW"), (-1, "--scale -1")])
def test_a_model_warns_of_odd_demand(factor, cure):
    with pytest.warns(BuqWarning, match=cure):
        check_for_model(open_series(made_table() * [factor, 1]), NEEDS)


@pytest.mark.parametrize(
    ("period", "steps"),
    [((2016, 2016), 8784), ((1990, "2015-01"), 744), (("2015-03-01", "2015-03-02"), 48)],
)
def test_a_period_is_inclusive_and_counts_the_steps_present(period, steps):
    assert select_period(open_series(YEARS), period).sizes["time"] == steps


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ((2020, 2021), "no data from 2020 to 2021. Choose a period in 2015-2017"),
        ((2017, 2015), "earlier one first"),
        (("1/2/2015", 2016), "not a year or a date"),
        (2015, "a first and a last"),
    ],
)
def test_bad_periods(period, message):
    with pytest.raises(BadInput, match=f"point_period: .*{message}"):
        select_period(open_series(YEARS), period, key="point_period")
