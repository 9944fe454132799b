"""Which months and years the text names as causes."""

import re

import numpy as np
import pytest
from made_results import daily, results_of

import buq_dask as buq
from buq_dask.report import weather
from buq_dask.statistics.influence import whole_days_text


def named(results):
    moved = buq.influence(results)
    words = weather.calendars(results, moved, ["x"])["x"].words()
    return moved, re.findall(r"((?:[A-Z]\w+ )?\d{4}) \(", words)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_one_cold_february_does_not_make_causes_of_the_others(noise):
    series = daily(1.0 * (np.arange(3650) == 3 * 365 + 40))
    drawn = series.values[buq.draw(series, "months", "1y", samples=1000)].max(axis=1)
    values = drawn + noise * np.random.default_rng(0).normal(size=1000)
    results = results_of({("months", "1y"): {"x": values}})
    moved, names = named(
        results.assign_attrs(seed=0, source_days=whole_days_text(series.time.values))
    )
    assert moved.significant.sel(month=2).all()
    assert names == ["February 1984", "1984"]


@pytest.mark.parametrize(("size", "expected"), [(1e-6, []), (1e-2, ["2003", "2001"])])
def test_a_solvers_tolerance_is_no_cause(size, expected):
    years = ("output", "year"), [72 + size * np.array([-1, 0, 3])]
    results = results_of({("months", "1y"): {"x": [72, 72]}}, yearly=years)
    assert named(results.assign_coords(year=[2001, 2002, 2003]))[1] == expected
