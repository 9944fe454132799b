import errno
import functools
import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from small_studies import assert_same_results, daily_series, drawn, replicates, snapshot

import buq_dask as buq
from buq_dask.engine.results import journal, zarr_copy
from buq_dask.engine.results.header import FORMAT_VERSION
from buq_dask.engine.results.lock import locked


def model(sample, scale=1.0):
    with Path(os.environ["SOLVES"]).open("a") as notes:
        notes.write(".")
    mean = sample["demand"].values.mean()
    if mean > float(os.environ.get("FAIL_ABOVE", "inf")):
        raise OSError("the licence server is down")
    return {"mean": scale * mean, "a/b ü": 1.0}


@pytest.fixture
def solves(tmp_path, monkeypatch):
    """The number of solves since the last call."""
    path = tmp_path / "solves"
    monkeypatch.setenv("SOLVES", str(path))

    def since():
        count = path.stat().st_size if path.exists() else 0
        path.unlink(missing_ok=True)
        return count

    return since


@pytest.fixture
def store(tmp_path):
    return tmp_path / "my results.zarr"


@pytest.fixture
def study(run, series, store, solves):
    return functools.partial(run, model=model, series=series, samples=8, store=store)


@pytest.mark.slow
def test_plain_xarray_opens_a_store_without_warnings(study, store):
    results = study(verify=True)
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(store).load()
        xr.open_zarr(store, consolidated=False)
    xr.testing.assert_equal(plain, results)
    xr.testing.assert_identical(buq.open_results(store), results)
    assert plain.attrs == results.attrs
    assert plain.status.dtype == np.int8
    assert plain.status.attrs["flag_meanings"].startswith("not_run solved")
    assert json.loads((store / ".zgroup").read_text()) == {"zarr_format": 2}
    assert json.loads(plain.attrs["study"])["samples"] == 8
    assert "def model" in json.loads(plain.attrs["model"])["source"]
    assert json.loads(plain.attrs["versions"])["numpy"] == np.__version__


def test_a_store_is_extended_by_solving_only_what_is_missing(study, store, solves):
    study()
    assert solves() == 1 + 8 + 1  # the first sample is solved twice
    before = snapshot(store / "replicates")
    study()
    assert solves() == 0 and snapshot(store / "replicates") == before
    lengths = {"months": ["1y"], "weeks": ["4w"]}
    extended = study(samples=11, lengths=lengths, verify=True)
    assert solves() == 3 + 11 + 6
    assert_same_results(extended, study(samples=11, lengths=lengths, store=None))
    assert_same_results(extended, xr.open_zarr(store))
    solves()
    kept = study(samples=2)
    assert solves() == 0
    xr.testing.assert_equal(kept, extended)


@pytest.mark.slow
def test_failed_samples_are_retried_only_on_request(study, series, solves, monkeypatch):
    means = drawn(series, 8).mean(axis=1)
    monkeypatch.setenv("FAIL_ABOVE", str(np.sort(means)[-2:].mean()))
    with pytest.warns(buq.BuqWarning, match="licence server"):
        study()
    monkeypatch.delenv("FAIL_ABOVE")
    solves()
    with pytest.warns(buq.BuqWarning, match="licence server"):
        assert study().attrs["failed"] == 1
    results = study(retry_failed=True)
    assert np.argmax(means) == 0 and solves() == 2  # the first sample is solved twice
    assert (results.attrs["failed"], results.attrs["failures"]) == (0, "[]")
    np.testing.assert_allclose(replicates(results), means)


def test_another_study_is_refused_and_the_store_untouched(study, store):
    uniform = {"distribution": "uniform", "low": 1, "high": 2}
    same = {"lengths": {"years": ["1y"]}, "samples": 2, "parameters": {"scale": uniform}}
    study(**same)
    before = snapshot(store)
    for change, message in [
        ({"seed": 1}, "seed: 0 there, 1 here"),
        ({"series": daily_series(seed=1)}, "series: the values"),
        ({"point_period": 2003}, "point_period: 2001-01-01.* there, 2003-01-01.* here\nChoose"),
        ({"source_period": (2002, 2006)}, "source_period"),
        ({"detrend": 2006}, "detrend: not set there, 2006 here"),
        ({"model": functools.partial(model, scale=2)}, "model: .* edited"),
        ({"solver": "direct"}, "solver: auto there, direct here"),
        ({"first_month": 7}, "first_month: 1 there, 7 here"),
        ({"parameters": {"scale": uniform | {"high": 3}}}, "scale.high 2.0 there, 3.0 here"),
        ({"parameters": None}, "parameters"),
    ]:
        with pytest.raises(buq.BadInput, match=message):
            study(**same | change)
    assert snapshot(store) == before


def test_an_edited_model_file_is_refused(study, tmp_path):
    file = tmp_path / "own.py"
    file.write_text("def f(sample):\n    return {'x': 1}")
    study(model=f"{file}:f")
    file.write_text("def f(sample):\n    return {'x': 2}")
    with pytest.raises(buq.BadInput, match="has been edited"):
        study(model=f"{file}:f")


@pytest.mark.parametrize("what", ["folder", "file", "zarr"])
def test_nothing_but_our_own_store_is_written_to(study, series, store, tmp_path, what):
    if what == "zarr":
        series.to_zarr(store, zarr_format=2)
    elif what == "folder":
        store.mkdir()
        (store / "thesis.tex").write_text("precious")
    else:
        store.write_text("precious")
    before = snapshot(tmp_path)
    for use in (study, lambda: buq.open_results(store)):
        with pytest.raises(buq.BadInput, match="not a results folder"):
            use()
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_a_users_file_in_a_store_stays(study, store):
    study()
    for name in ("notes.txt", "replicates/2024.txt"):
        (store / name).write_text("mine")
    study(samples=9)
    assert (store / "notes.txt").exists() and (store / "replicates/2024.txt").exists()


def test_a_copy_by_xarray_opens_but_is_not_extended(study, tmp_path):
    results = study(store=None)
    results.to_zarr(tmp_path / "copy", zarr_format=2)
    assert_same_results(buq.open_results(tmp_path / "copy"), results)
    with pytest.raises(buq.BadInput, match="a copy of results"):
        study(store=tmp_path / "copy")
    metadata = tmp_path / "copy/unit/.zarray"
    metadata.write_text(metadata.read_text().replace("vlen-utf8", "pickle"))
    with pytest.raises(buq.BadInput, match="contains pickled objects"):
        buq.open_results(tmp_path / "copy")


def flip(path):
    data = bytearray(path.read_bytes())
    data[-len(data) // 8] ^= 0xFF
    path.write_bytes(data)


DAMAGE = {
    "flipped": flip,
    "cut": lambda path: path.write_bytes(path.read_bytes()[:20]),
    "gone": lambda path: path.unlink(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The arrays in")
@pytest.mark.parametrize("how", DAMAGE)
def test_any_one_damaged_file_is_mended_without_solving(study, store, solves, how):
    whole = study()
    solves()
    for name in (
        "replicates/0.0.0.0",
        "buq_run/journal",
        "sigma/0.0.0",
        "buq_run/seal",
        ".zmetadata",
    ):
        DAMAGE[how](store / name)
        assert_same_results(buq.open_results(store), whole)
        assert_same_results(study(), whole)
        assert_same_results(xr.open_zarr(store), whole)
    assert solves() == 0


def test_a_damaged_chunk_is_an_error_to_xarray_and_a_warning_to_us(study, store):
    study()
    flip(store / "replicates/0.0.0.0")
    with pytest.raises(Exception, match=r"decompress|incorrect"):
        xr.open_zarr(store, chunks=None).load()
    with pytest.warns(buq.BuqWarning, match="damaged"):
        buq.open_results(store)


@pytest.mark.slow
def test_a_journal_cut_anywhere_gives_a_partial_store_that_resumes(study, store, solves):
    whole = study(samples=30)
    path = store / "buq_run/journal"
    text = path.read_bytes()
    shutil.rmtree(store)
    path.parent.mkdir(parents=True)
    counts = []
    for size in range(0, len(text), 97):
        path.write_bytes(text[:size])
        try:
            found = buq.open_results(store)
        except buq.BadInput as error:
            assert "no results yet" in str(error)
            continue
        solved = found.status.values.ravel() == 1
        counts.append((solved.sum(), size))
        assert found.attrs["partial"] == 1
        np.testing.assert_array_equal(replicates(found)[solved], replicates(whole)[solved])
        if solved.sum() > 1:
            assert found.sigma_S[0].item() == pytest.approx(replicates(whole)[solved].std(ddof=1))
    count, size = max(counts)
    path.write_bytes(text[:size])
    solves()
    assert_same_results(study(samples=30), whole)
    assert 0 < solves() == 30 - count < 30


def test_a_newer_format_is_refused(study, store):
    study()
    header = next(journal.records(store / "buq_run/journal", "header"))
    header["format_version"] = FORMAT_VERSION + 1
    with (store / "buq_run/journal").open("ab") as file:
        file.write(journal.line("header", header))
    for use in (study, lambda: buq.open_results(store)):
        with pytest.raises(buq.BadInput, match="Upgrade buq_dask"):
            use()


def test_the_reserve_takes_what_is_in_hand_when_the_disk_fills(tmp_path, monkeypatch):
    reserve = tmp_path / "reserve"
    writer, write = journal.Writer(tmp_path / "journal", reserve), journal.Writer._write

    def full(self, lines):
        write(self, lines[:9] if reserve.exists() else lines)
        if reserve.exists():
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(journal.Writer, "_write", full)
    with pytest.raises(OSError, match="No space"):
        writer.append(journal.line("note", "a day's work"))
    writer.close()
    assert list(journal.records(tmp_path / "journal", "note")) == ["a day's work"]


@pytest.mark.slow
def test_plain_xarray_opens_a_store_at_every_moment_of_a_change_of_shape(study, store, monkeypatch):
    """Files change only by these two calls, so a kill leaves one of the states seen here."""
    old, seen, left_by_a_kill = study(), [], store.with_name("killed.zarr")
    change = {"samples": 11, "lengths": {"months": ["1y"], "weeks": ["4w"]}}
    new, write = study(store=None, **change), zarr_copy.write

    def looking(call):
        def call_and_look(path, *arguments, **keywords):
            call(path, *arguments, **keywords)
            if "buq_run" not in (arguments[0] if arguments else path).parts:
                with warnings.catch_warnings(action="ignore"):
                    found = xr.open_zarr(store, chunks=None)[["point", "replicates"]].load()
                seen.append(found.sizes["sample"])
                same_shape = found.sizes["sample"] == old.sizes["sample"]
                known = found.replicates.notnull()
                whole = (old if same_shape else new).replicates
                xr.testing.assert_equal(found.replicates, whole.where(known))
                assert known.sum() >= old.replicates.size
                if not (store / ".zgroup").exists() and not left_by_a_kill.exists():
                    shutil.copytree(store, left_by_a_kill)

        return call_and_look

    def watched_write(*arguments):
        with monkeypatch.context() as patch:
            if 11 not in seen:
                patch.setattr(Path, "replace", looking(Path.replace))
                patch.setattr(Path, "unlink", looking(Path.unlink))
            write(*arguments)

    monkeypatch.setattr(zarr_copy, "write", watched_write)
    study(**change)
    assert seen[0] == 8 and seen[-1] == 11
    study(store=left_by_a_kill, **change)
    for each in (store, left_by_a_kill):
        assert not [*each.rglob("zarr.json"), *each.rglob("c")]
        assert_same_results(xr.open_zarr(each), new)


@pytest.mark.slow
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_still_has_one_writer(study, store, monkeypatch, code):
    def no_locks(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", no_locks)
    whole, marker = study(), store / "buq_run/lock.owner"
    with locked(store, store / "buq_run/lock"), pytest.raises(buq.BadInput, match="no locks"):
        study()
    killed = f"import filelock, os; lock = filelock.SoftFileLock({str(marker)!r}); lock.acquire()"
    subprocess.run([sys.executable, "-c", f"{killed}; os._exit(0)"], check=True)
    left = marker.read_text()
    assert_same_results(study(), whole)

    marker.write_text(left.replace(os.uname().nodename, "elsewhere"))
    with pytest.raises(buq.BadInput, match=f"remove {marker}"):
        study()
    marker.unlink()
    assert_same_results(study(), whole)
