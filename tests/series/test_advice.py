"""Wherever a message gives a cure, following it gives the right series.

The flags are taken from the message itself, and given to the real command.
"""

import re
import shlex
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from series_files import AUTUMN, SPRING, assert_holds, local, made_table, saved, write
from typer.testing import CliRunner

from buq_dask import BadInput, BuqWarning, check_series, open_series
from buq_dask.cli.data import app
from buq_dask.series import check_for_model, warn_of_faults

TABLE = made_table()
SMOOTH = TABLE.assign(demand=40 + TABLE["wind"])
DAYS = made_table("2015", 365, "D")
AT = TABLE.index[30]


def said_by(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BuqWarning)
        try:
            action()
        except BadInput as error:
            return [str(error)]
    return [str(each.message) for each in caught]


def importing(file, flags):
    command = ["import", str(file), "--out", str(file.parent / "s.zarr"), *flags]
    done = CliRunner().invoke(app, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output


def running(file):
    needs = {"demand": "demand", "wind": "availability"}
    warn_of_faults(check_for_model(open_series(file), needs), needs)


def with_cell(cell, table=SMOOTH):
    table = table.astype(object)
    table.loc[AT, "demand"] = cell
    return table


def in_berlin(table):
    return table.set_axis(local(table).tz_localize(None))


BRIDGED = with_cell(np.nan).astype(float).interpolate()
HOURS = pd.DataFrame(TABLE["wind"].to_numpy().reshape(5, 24), TABLE.index[::24], range(1, 25))
DAYLIGHT = HOURS.loc[:, 6:20].add_prefix("Hour ")
LONG = TABLE.set_axis([7, 8], axis=1).melt(ignore_index=False, var_name="k", value_name="x")

# The file, the flags that come first, the cure in the message, what the user adds, the result.
CURES = {
    "spring": (in_berlin(SPRING), "", "--timezone", "", SPRING),
    "not local": (
        SPRING.shift(freq="h").drop(pd.Timestamp("2019-03-31 02:00")),
        "",
        "--timezone UTC",
        "--fill-gaps 1h",
        None,
    ),
    "autumn": (in_berlin(AUTUMN), "", "--timezone", "", AUTUMN),
    "fixed offset": (SPRING.shift(freq="h"), "--timezone CET", "--timezone", "", SPRING),
    "unclear zone": (TABLE.rename_axis("time (IST)"), "", "--timezone", "", TABLE.shift(-1, "h")),
    "ends": (TABLE.shift(freq="h"), "", "--label end", "", TABLE),
    "starts": (TABLE.shift(freq="h"), "", "--label start", "", TABLE.shift(freq="h")),
    "date order": (
        TABLE[:24].set_axis(TABLE.index[:24].strftime("%d/%m/%Y %H:%M")),
        "",
        "--date-order dmy",
        "",
        TABLE[:24],
    ),
    "word": (with_cell("not sent"), "", "--missing", "--fill-gaps 1h", BRIDGED),
    "sentinel": (
        with_cell(9999, SMOOTH * [100, 1]),
        "--unit MW",
        "--missing",
        "--fill-gaps 1h",
        BRIDGED / [10, 1],
    ),
    "gap": (SMOOTH.assign(demand=with_cell(np.nan)["demand"]), "", "--fill-gaps", "", BRIDGED),
    "MW": (TABLE * [1000, 1], "", "--unit", "", TABLE),
    "sign": (TABLE * [-1, 10], "", "--scale", "", TABLE * [1, 10]),
    "clip": (TABLE[["wind"]] * 1.1, "--unit 1", "--clip", "", (TABLE[["wind"]] * 1.1).clip(0, 1)),
    "hours": (HOURS, "", "--across hours", "--name wind", TABLE[["wind"]]),
    "buses": (HOURS, "", "--across series", "", HOURS.rename(columns=str)),
    "counted hours": (HOURS.add_prefix("V"), "", "--across hours", "--name wind", TABLE[["wind"]]),
    "counted buses": (HOURS.add_prefix("bus"), "", "--across series", "", HOURS.add_prefix("bus")),
    "part of a day": (DAYLIGHT, "", "--across series", "", DAYLIGHT),
    "hour of the day": (
        TABLE.assign(k=TABLE.index.hour).set_axis(TABLE.index.normalize()),
        "",
        "--time",
        "",
        TABLE,
    ),
    "key": (LONG, "", "--by", "", TABLE.set_axis(["x_7", "x_8"], axis=1)),
    "no year": (
        DAYS[["wind"]].reset_index(drop=True),
        "",
        "--first-year",
        "2015 --name wind",
        DAYS[["wind"]],
    ),
    "named years": (
        DAYS.set_axis(["calm", "windy"], axis=1).reset_index(drop=True),
        "--first-year 2014",
        "--name",
        "",
        pd.DataFrame({"wind": DAYS.to_numpy().T.ravel()}, pd.date_range("2014", "2015-12-31")),
    ),
    "half hour": (TABLE, "--timezone Asia/Kolkata", "--to-timezone", "Asia/Kolkata", TABLE),
}


def cure_in(messages, file, flag):
    message = next(each for each in messages if flag in each)
    assert file.name in message
    quoted = next(each for each in re.findall("`(.*?)`", message) if flag in each)
    filled_in = re.sub("COLUMN|HOUR", "k", quoted).replace("DATE", "time")
    return shlex.split(filled_in.removeprefix("buq data import"))


@pytest.mark.parametrize("case", CURES)
def test_the_flag_that_an_import_advises(file, case):
    table, first, flag, added, expected = CURES[case]
    saved(table, file)
    cure = cure_in(said_by(lambda: importing(file, first.split())), file, flag)
    left = said_by(lambda: importing(file, [*first.split(), *cure, *added.split()]))
    assert [each for each in left if "as asked" not in each] == []
    stored = open_series(file.parent / "s.zarr")
    assert_holds(stored, table.resample("h").mean().interpolate() if expected is None else expected)


@pytest.mark.parametrize(
    ("table", "flag", "expected"),
    [
        (TABLE * [1000, 1], "--unit MW", TABLE),
        (TABLE * [-1, 1], "--scale", TABLE),
        (TABLE * [1, 100], "--unit %", TABLE),
        (TABLE * [1, 1.1], "--clip", (TABLE * [1, 1.1]).clip(0, [99, 1], axis=1)),
        (TABLE.rename(columns={"demand": "demand [MW]"}) * [1000, 1], "buq data import", TABLE),
        (pd.concat([TABLE, TABLE[9:10].shift(freq="7min")]), "buq data import", TABLE),
        (with_cell(9999), "--missing", SMOOTH.drop(AT)),
        (with_cell(-999), "--missing", SMOOTH.drop(AT)),
        (with_cell(np.nan), "buq data import", SMOOTH.drop(AT)),
    ],
)
def test_the_import_that_a_run_advises(file, table, flag, expected):
    saved(table, file)
    cure = cure_in(said_by(lambda: running(file)), file, flag)
    store = file.parent / "s.zarr"
    said_by(lambda: importing(file, cure))
    assert all("gap" in each for each in said_by(lambda: running(store)))
    with warnings.catch_warnings(action="ignore"):
        assert_holds(open_series(store), expected)


@pytest.mark.parametrize("cell", [400, 0])
def test_emptying_a_faulty_cell(file, cell):
    (message,) = check_series(saved(with_cell(cell), file)).warnings
    assert "remove the values" in message
    saved(with_cell(""), file)
    importing(file, cure_in([f"{file}: {message}"], file, "--fill-gaps"))
    assert_holds(open_series(file.parent / "s.zarr"), BRIDGED)


def test_removing_the_hour_that_was_filled_in(file):
    table = in_berlin(SPRING)
    write(file, table.to_csv(), "2019-03-31 02:00:00,1.5,0.123")
    (message,) = said_by(lambda: importing(file, ["--timezone", "CET"]))
    assert "remove the rows of that hour" in message
    importing(saved(table, file), ["--timezone", "CET"])
    assert_holds(open_series(file.parent / "s.zarr"), SPRING)


def test_choosing_among_the_files_of_an_archive(tmp_path):
    with zipfile.ZipFile(file := tmp_path / "a.zip", "w") as archive:
        archive.writestr("data/a.csv", TABLE.to_csv())
        archive.writestr("about.txt", "Words")
    assert cure_in(said_by(lambda: open_series(file)), file, "buq data import") == []
    importing(file, [*cure_in(said_by(lambda: importing(file, [])), file, "--inside"), "a.*"])
    assert_holds(open_series(tmp_path / "s.zarr"), TABLE)
