"""Random series, written in random dialects, read back as they were."""

import csv
import gzip
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from series_files import assert_holds

from buq_dask import BadInput, import_series

DATES = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%d.%m.%Y": None,
    "%d-%b-%Y": None,
    "%B %d, %Y": None,
    "%d/%m/%Y": "dmy",
    "%m/%d/%Y": "mdy",
    "%d/%m/%y": "dmy",
}
ZONES = ["UTC", "Europe/Berlin", "Europe/London", "America/New_York", "Australia/Sydney"]
# Shortly before clock changes, a leap day and New Year.
STARTS = ["2019-03-29", "2019-10-25", "2021-03-12", "2020-10-30", "2018-03-30", "2020-02-27"]
NAMES = ["Last", "Île-de-France", "NO", "wind, onshore", "a b", "ZÜRICH", "x;y"]

dialects = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", " ")]),
        "decimals": st.integers(0, 4),
        "date": st.sampled_from(list(DATES)),
        "clock": st.sampled_from(["%H:%M", "%H:%M:%S", "%I:%M %p"]),
        "layout": st.sampled_from(["one", "two", "range", "from and to", "offset", "period"]),
        "zone": st.sampled_from(ZONES),
        "unit": st.sampled_from(["kW", "MW", "GW", "MWh"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "above": st.sampled_from([[], [["Report of 2024"], []], [["# made, 1.5"]]]),
        "backwards": st.booleans(),
        "empty_rows": st.booleans(),
        "gzip": st.booleans(),
    }
)


@st.composite
def tables(draw):
    step = draw(st.sampled_from(["15min", "30min", "h"]))
    start = pd.Timestamp(draw(st.sampled_from([*STARTS, "1999-12-30"])))
    times = pd.date_range(start, start + pd.Timedelta(days=4), freq=step)
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    low, high = draw(st.sampled_from([(2, 50), (1000, 9000), (-5000, 5000), (1e5, 1e7)]))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    return pd.DataFrame(random.uniform(low, high, (len(times), len(names))), times, names)


def time_columns(times, dialect):
    starts = times.tz_localize("UTC").tz_convert(dialect["zone"])
    ends, step = starts + times.freq, times[1] - times[0]
    both = f"{dialect['date']} {dialect['clock']}"
    dates = starts.strftime(dialect["date"])
    return {
        "one": {"time": starts.strftime(both)},
        "two": {"Date": dates, "Time": starts.strftime(dialect["clock"])},
        "range": {"MTU": starts.strftime(both) + " - " + ends.strftime(both)},
        "from and to": {"From": starts.strftime(both), "To": ends.strftime(both)},
        "offset": {"time": starts.strftime(f"{both}%z")},
        "period": {"Date": dates, "Period": (starts - starts.normalize()) // step + 1},
    }[dialect["layout"]]


def as_bytes(table, dialect):
    decimal, group = dialect["marks"]
    marks = str.maketrans({".": decimal, ",": group})
    columns = time_columns(table.index, dialect) | {
        f"{name} [{dialect['unit']}]": [
            f"{value:,.{dialect['decimals']}f}".translate(marks) for value in table[name]
        ]
        for name in table
    }
    rows = list(zip(*columns.values(), strict=True))[:: -1 if dialect["backwards"] else 1]
    if dialect["empty_rows"]:
        rows = [*rows[:9], [], [""] * len(columns), *rows[9:], []]
    text = io.StringIO(newline="")
    csv.writer(
        text,
        delimiter=dialect["separator"],
        lineterminator=dialect["newline"],
        quoting=dialect["quoting"],
    ).writerows([*dialect["above"], list(columns), *rows])
    encoded = text.getvalue().encode(dialect["encoding"])
    return gzip.compress(encoded) if dialect["gzip"] else encoded


@pytest.mark.filterwarnings("ignore:.*may be swapped")
@settings(max_examples=120)
@given(tables(), dialects)
def test_a_file_reads_back_or_names_the_option_that_settles_it(table, dialect):
    # 6.096 between commas is, byte for byte, a clean file with three decimals.
    assume((dialect["separator"], dialect["marks"], dialect["decimals"]) != (",", (",", "."), 0))
    table = table.round(dialect["decimals"])
    hours = (table.index[1] - table.index[0]) / pd.Timedelta("1h")
    per_gw = {"kW": 1e6, "MW": 1e3, "GW": 1, "MWh": 1e3 * hours}[dialect["unit"]]
    answers = {"decimal": dialect["marks"][0], "date_order": DATES[dialect["date"]]}
    options = {"timezone": dialect["zone"]}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "series.csv")).write_bytes(as_bytes(table, dialect))
        while True:
            try:
                return assert_holds(import_series(path, **options), table / per_gw)
            except BadInput as error:
                asked = [key for key in answers if f"--{key.replace('_', '-')}" in str(error)]
                if not asked or answers[asked[0]] is None:
                    raise
                options[asked[0]] = answers.pop(asked[0])
