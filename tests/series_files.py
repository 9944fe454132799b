"""Small series files, made without the package."""

import numpy as np
import pandas as pd


def made_table(start="2019-01-10", steps=120, step="h", seed=0):
    """Demand in GW and wind, rounded so that text holds them exactly."""
    random = np.random.default_rng(seed)
    times = pd.date_range(start, periods=steps, freq=step, name="time", unit="s")
    columns = {"demand": random.uniform(20, 60, steps), "wind": random.uniform(0, 1, steps)}
    return pd.DataFrame(columns, times).round(2)


def write(path, *lines, encoding="utf-8"):
    path.write_bytes("".join(f"{line}\n" for line in lines).encode(encoding))
    return path


def saved(table, path, **options):
    table.to_csv(path, **options)
    return path


def assert_holds(series, table):
    np.testing.assert_array_equal(series["time"].values, table.index.to_numpy())
    assert sorted(series.data_vars) == sorted(table.columns)
    for name in table:
        np.testing.assert_allclose(series[name].values, table[name].to_numpy(), rtol=1e-13)


SPRING, AUTUMN = made_table("2019-03-29 23:00", 71), made_table("2019-10-25 22:00", 73)


def local(table, zone="Europe/Berlin"):
    """The times of a table in UTC, by a local clock. In Berlin, the two above are whole days."""
    return table.index.tz_localize("UTC").tz_convert(zone)


def with_times(table, file, **columns):
    times = pd.DataFrame({name: np.asarray(cells) for name, cells in columns.items()})
    return saved(times.join(table.reset_index(drop=True)), file, index=False)
