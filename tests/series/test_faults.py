"""A meter's faults are warned of with their series and time, and weather is not."""

import numpy as np
import pandas as pd
import pytest

from buq_dask import BuqWarning, check_series, open_series
from buq_dask.series import warn_of_faults

HOURS = np.arange(24 * 60)
NOISE = np.random.default_rng(0).normal(size=(2, len(HOURS)))
SOUND = pd.DataFrame(
    {
        "demand": 30 - 5 * np.cos(HOURS * np.pi / 12) + 0.3 * NOISE[0],
        "wind": 0.5 + 0.3 * np.sin(HOURS / 40) + 0.02 * NOISE[1],
    },
    pd.date_range("2021-01-01", periods=len(HOURS), freq="h"),
)
AT = 250  # 2021-01-11 10:00


def spoilt(name, hours, change, table=SOUND):
    table = table.copy()
    rows = table.index[AT : AT + hours]
    table.loc[rows, name] = change(table.loc[rows, name])
    return table


@pytest.mark.parametrize(
    ("name", "hours", "change", "said"),
    [
        ("demand", 1, lambda x: 10 * x, "jumps to"),
        ("demand", 1, lambda x: 1.4 * x, "jumps to"),
        ("demand", 1, lambda x: x / 10, "jumps to"),
        ("demand", 200, lambda x: 500 - np.arange(200), "jumps to 500"),
        ("demand", 1, lambda x: 9999, "--missing 9999`"),
        ("demand", 5, lambda x: -999, "--missing -999`"),
        ("demand", 1, lambda x: 1e20, "--missing 1e+20`"),
        ("demand", 30, lambda x: 0, "zero at 30 time step"),
        ("demand", 48, lambda x: -x, "changes sign"),
        ("wind", 200, lambda x: 0, "stuck at 0"),
    ],
)
def test_check_and_a_run_say_the_same(name, hours, change, said):
    table = spoilt(name, hours, change)
    (checked,) = check_series(table).warnings
    assert all(words in checked for words in (name, said, "2021-01-11 10:00"))
    with pytest.warns(BuqWarning) as caught:
        warn_of_faults(open_series(table))
    assert [str(each.message) for each in caught] == [f"the series: {checked}"]


def test_demand_is_known_by_its_role_or_its_shape():
    flipped = spoilt("demand", 500, lambda x: -x).rename(columns={"demand": "x"})
    with pytest.warns(BuqWarning, match="'x' changes sign"):
        warn_of_faults(open_series(flipped), {"x": "demand"})
    spiked = spoilt("demand", 1, lambda x: 10 * x)
    assert len(check_series(spiked.rename(columns={"demand": "ND"})).warnings) == 1
    assert not check_series(spiked.rename(columns={"demand": "price"})).warnings


@pytest.mark.parametrize(
    "table",
    [
        spoilt("demand", 72, lambda x: x * (1 + np.sin(np.arange(72) * np.pi / 72))),
        spoilt("demand", 1, lambda x: 9999, SOUND * [310, 1]),
        SOUND.assign(demand=SOUND["demand"] * (HOURS % 24 > 17)),
        SOUND.assign(demand=SOUND["demand"] * np.cos(HOURS / 400).clip(0)),
        SOUND.assign(solar=np.sin(HOURS * np.pi / 12).clip(0) * np.cos(HOURS / 400).clip(0)),
        SOUND.assign(demand=0.0),
    ],
    ids=["cold snap", "9999 in passing", "charger", "heating", "polar night", "no demand"],
)
def test_what_is_real_draws_no_warning(table, recwarn):
    warn_of_faults(open_series(table.drop(columns="wind")))
    assert not recwarn.list


def test_real_years_with_their_cold_snaps_draw_no_warning(europe, recwarn):
    warn_of_faults(open_series(europe))
    assert not recwarn.list


def test_zeros_between_the_values_of_a_longer_step():
    quarters = SOUND[["demand"]].asfreq("15min", fill_value=0)
    assert "is zero at 4,317 time step(s)" in check_series(quarters).warnings[0]


def test_many_faulty_series_are_counted():
    demand = spoilt("demand", 1, lambda x: 9999)["demand"]
    with pytest.warns(BuqWarning) as caught:
        warn_of_faults(open_series(pd.DataFrame({f"load_{n}": demand for n in range(20)})))
    assert len(caught) == 6
    assert "15 more series" in str(caught[-1].message)
