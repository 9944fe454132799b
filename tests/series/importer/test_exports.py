"""Real exports, against totals summed with the csv module and hours read off the files."""

import csv

import numpy as np
import pytest

from buq_dask import BuqWarning, import_series, open_series


@pytest.fixture
def export(shared):
    def find(start, separator=","):
        (path,) = (shared / "data/exports").glob(f"{start}*")
        lines = path.read_text("utf-8-sig").splitlines()
        rows = csv.reader((line for line in lines if line[0] != "#"), delimiter=separator)
        return path, list(rows)[1:]

    return find


def assert_steps(series, first, count, minutes):
    expected = np.datetime64(first) + np.arange(count) * np.timedelta64(minutes, "m")
    np.testing.assert_array_equal(series["time"], expected)


def assert_from(series, time, values):
    found = series.sel(time=slice(np.datetime64(time), None))[: len(values)]
    np.testing.assert_allclose(found, values, rtol=1e-13)


def test_entsoe(export):
    path, rows = export("entsoe")
    load = import_series(path, columns={"load": "Actual Total Load"})["load"]
    assert_steps(load, "2018-12-31T23:00", 8760, 60)
    assert load.values.sum() == pytest.approx(sum(int(row[2] or 0) for row in rows) / 1000)

    def gw(*starts):
        return [int(row[2]) / 1000 for row in rows if row[0][:13] in starts]

    assert_from(load, "2019-03-31T00:00", gw("31.03.2019 01", "31.03.2019 03"))
    autumn = gw("27.10.2019 01", "27.10.2019 02", "27.10.2019 03")
    assert len(autumn) == 4
    assert_from(load, "2019-10-26T23:00", autumn)


def test_smard(export):
    path, rows = export("smard", ";")
    mwh = {r[0]: float(r[2].replace(".", "").replace(",", ".")) for r in rows if r[2] != "-"}
    with pytest.warns(BuqWarning, match="3 gap"):
        load = import_series(path, columns={"load": "Netzlast"}, timezone="Europe/Berlin")["load"]
    assert load.size == len(mwh)
    assert load.values.sum() / 4 == pytest.approx(sum(mwh.values()) / 1000)
    assert_from(load, "2024-12-31T23:00", [48.412])
    spring = [mwh["30.03.2025 01:45"] / 250, mwh["30.03.2025 03:00"] / 250]
    assert_from(load, "2025-03-30T00:45", spring)


def test_neso(export):
    path, rows = export("neso")
    load = import_series(path, columns="ND", unit="MW", timezone="Europe/London")["ND"]
    assert_steps(load, "2010-01-01", 17520, 30)
    assert load.values.sum() == pytest.approx(sum(int(row[2]) for row in rows) / 1000)
    for day, start, count in [
        ("28-MAR-2010", "2010-03-28T00:00", 46),
        ("01-JUL-2010", "2010-06-30T23:00", 48),
        ("31-OCT-2010", "2010-10-30T23:00", 50),
    ]:
        periods = sorted((int(row[1]), int(row[2]) / 1000) for row in rows if row[0] == day)
        assert len(periods) == count
        assert_from(load, start, [gw for _, gw in periods])


def test_opsd(export):
    path, rows = export("opsd")
    series = import_series(path, unit="MW", to_timezone="Europe/Berlin")
    assert len(series.data_vars) == len(rows[0]) - 2
    assert_steps(series, "2019-01-01", 8760, 60)
    load = series["DE_load_actual_entsoe_transparency"]
    np.testing.assert_allclose(load, [float(row[2]) / 1000 for row in rows], rtol=1e-13)


def test_ninja(export):
    path, rows = export("ninja")
    wind = import_series(path, name="wind")["wind"]
    assert_steps(wind, "2019-01-01", 14 * 24, 60)
    np.testing.assert_array_equal(wind, [float(row[2]) for row in rows])
    assert wind.attrs["units"] == "1"


def test_plan4res(export):
    path, rows = export("plan4res")
    with pytest.warns(BuqWarning, match="38 gap"):
        wind = import_series(path, name="wind")["wind"]
    np.testing.assert_array_equal(wind, np.array([row[1:] for row in rows], float).T.ravel())
    (march,) = (row for row in rows if row[0] == "1/3/2050 0:00:00")
    assert_from(wind, "1980-03-01", [float(march[1])])
    assert_from(wind, "2018-03-01", [float(march[-1])])


def test_the_clean_file_opens_as_pandas_reads_it(shared, europe):
    assert open_series(shared / "data/europe_11y.csv").equals(europe)


def test_a_month_of_the_paper_s_series(shared):
    series = open_series(shared / "data/authors_2017_01.csv")
    assert_steps(series, "2017-01-01", 744, 60)
    assert len(series.data_vars) == 6
    assert_from(series["demand_region2"], "2017-01-01", [38.92, 37.97])
