"""How importing grows with the years and the number of series, and how soon a limit stops it."""

import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from benchmarks.engine import Row, watched

import buq_dask as buq

HOURS = 8760
FIRST_YEAR = 1981
Writer = Callable[[Path, int, int], np.ndarray]


def write_csv(path: Path, years: int, series: int) -> np.ndarray:
    """Hourly capacity factors to three decimals. Every year has the values that are returned."""
    thousandths = np.random.default_rng(0).integers(0, 1000, (HOURS, series))
    cells = np.array([f",0.{number:03}" for number in range(1000)], dtype="S6")[thousandths]
    hours = np.arange("2001-01-01", "2002-01-01", dtype="datetime64[h]").astype("datetime64[s]")
    after_year = [
        str(hour)[4:].replace("T", " ").encode() + row.tobytes() + b"\n"
        for hour, row in zip(hours, cells, strict=True)
    ]
    with path.open("wb") as file:
        file.write(",".join(["time", *(f"wind_{n}" for n in range(series))]).encode() + b"\n")
        for year in range(FIRST_YEAR, FIRST_YEAR + years):
            file.write(str(year).encode().join([b"", *after_year]))
    return thousandths / 1000


def write_long_table(path: Path, years: int, series: int) -> np.ndarray:
    """As `write_csv`, with a row for each time and series."""
    one_year = write_csv(wide := path.with_suffix(".wide"), years, series)
    with wide.open() as rows, path.open("w") as file:
        names = next(rows).strip().split(",")[1:]
        file.write("time,variable,value\n")
        for row in rows:
            hour, *cells = row.strip().split(",")
            file.writelines(f"{hour},{n},{cell}\n" for n, cell in zip(names, cells, strict=True))
    return one_year


def refusal_seconds(folder: Path, gigabytes: int) -> float:
    """The CPU time in which a zip archive of one row, repeated to that size, is refused."""
    path, rows = folder / "bomb.zip", b"2019-01-10 00:00,15\n" * 50_000
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("load.csv", "w", force_zip64=True) as member,
    ):
        for _ in range(gigabytes * 10**9 // len(rows)):
            member.write(rows)
    start = time.process_time()
    try:
        buq.import_series(path)
    except buq.BadInput as error:
        assert "200 times" in str(error), error
        return time.process_time() - start
    raise AssertionError("the archive was read")


def check_store(store: Path, years: int, one_year: np.ndarray) -> None:
    last = xr.open_zarr(store, chunks=None, decode_times=False)[f"wind_{one_year.shape[1] - 1}"]
    np.testing.assert_array_equal(last, np.tile(one_year[:, -1], years))


def import_seconds(folder: Path, years: int, write: Writer) -> float:
    """The least CPU time of three imports of 9 series, without the interpreter's start."""
    source, store = folder / "long.csv", folder / "long.zarr"
    one_year, times = write(source, years, 9), []
    for _ in range(3):
        start = time.process_time()
        buq.import_series(source, store)
        times.append(time.process_time() - start)
    check_store(store, years, one_year)
    return min(times)


def wide_import(folder: Path, years: int, series: int) -> tuple[float, float]:
    """The peak resident GB and the seconds of the whole command."""
    source, store = folder / "wide.csv", folder / "wide.zarr"
    one_year = write_csv(source, years, series)
    command = [sys.executable, "-m", "buq_dask", "data", "import", str(source), "--out", str(store)]
    seconds, _, megabytes, _ = watched(command)  # not ru_maxrss: that inherits this process's peak
    check_store(store, years, one_year)
    return megabytes / 1000, seconds


def growth(folder: Path, years: int, form: str, write: Writer, quick: bool) -> Row:
    short, long = (import_seconds(folder, count, write) for count in (years, 10 * years))
    return (
        f"Import of {10 * years} against {years} years of 9 series from {form}, CPU time",
        f"{long / short:.1f} times ({long:.2f} s against {short:.2f} s)",
        "12 times or less",
        None if quick else long / short <= 12,
    )


def measure(quick: bool) -> list[Row]:
    """The full run needs about 10 GB of scratch space. The quick one is too small to judge."""
    years, series, expanded = (4, 100, 1) if quick else (40, 1000, 4)
    with tempfile.TemporaryDirectory() as scratch:
        gigabytes, seconds = wide_import(Path(scratch), years, series)
        scaling = [
            growth(Path(scratch), years, "CSV", write_csv, quick),
            growth(Path(scratch), years // 4, "a long table", write_long_table, quick),
        ]
        refused = refusal_seconds(Path(scratch), expanded)
    return [
        *scaling,
        (
            f"Refusal of a zip archive that expands to {expanded} GB, CPU time",
            f"{1000 * refused:.1f} ms",
            "under 1 s",
            refused < 1,
        ),
        (
            f"Import of {years} years of {series:,} series from CSV, peak memory",
            f"{gigabytes:.2f} GB, in {seconds:.0f} s",
            "under 2 GB",
            None if quick else gigabytes < 2,
        ),
    ]
