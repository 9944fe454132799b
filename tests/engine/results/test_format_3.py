"""Format 3 has settings that older readers would ignore. Stores of any format have labels."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from small_studies import snapshot

import buq_dask as buq
from buq_dask.engine.results import journal
from buq_dask.engine.solves import Group, Outcome

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


@pytest.fixture
def store(tmp_path):
    here = Path(__file__).parent
    for name in ("format_3/labelled.yaml", "format_2/tied.yaml", "format_2/tied_network.yaml"):
        shutil.copy(here / name, tmp_path)
    shutil.unpack_archive(here / "format_1/series.zarr.zip", tmp_path / "series.zarr")
    shutil.unpack_archive(here / "format_3/labelled.zarr.zip", tmp_path / "labelled.zarr")
    return tmp_path / "labelled.zarr"


@pytest.fixture
def resume(store, client):
    options = {"store": store, "client": client, "progress": False}
    return lambda **keys: buq.run_study(store.with_suffix(".yaml"), **options | keys)


def newest_header(store):
    return list(journal.records(store / "buq_run/journal", "header"))[-1]


def revise(store, **identity):
    header = newest_header(store)
    header["identity"] |= identity
    header["revision"] += 1
    with (store / "buq_run/journal").open("ab") as file:
        file.write(journal.line("header", header))


@pytest.mark.parametrize("lost", ["buq_run/journal", "point_iterations/0"])
def test_it_opens_whole_from_either_copy(store, lost):
    plain = xr.open_zarr(store).load()
    (store / lost).unlink()
    # A store gains the settings that were added after it was written.
    results = buq.open_results(store).sel(setting=plain.setting.values.tolist())
    for name, stored in plain.variables.items():
        xr.testing.assert_allclose(results.variables[name], stored, rtol=1e-12, atol=0)
    assert (results.attrs["format_version"], results.point_iterations) == (3, 38)


def test_it_is_extended_and_capacity_adds_up_by_carrier(resume):
    results = resume(samples=4)
    assert results.primal_residual[..., 3].item() < 1e-7
    built = results.point.where(results.kind == "capacity").groupby("carrier").sum()
    assert built.sel(carrier=["wind", "river", "battery", ""]).values.tolist() == [300, 70, 20, 0]
    battery = results.sel(output="gen_battery")
    assert (battery.kind, battery.component, battery.bus) == ("generation", "battery", "town")


def test_a_store_keeps_its_own_outputs_though_the_model_gives_more(store, resume):
    expected = resume(store=None).isel(output=slice(2, 9))
    header = newest_header(store)
    header["outputs"] = {name: header["outputs"][name] for name in expected.output.values}
    shutil.rmtree(store)
    (store / "buq_run").mkdir(parents=True)
    (store / "buq_run/journal").write_bytes(journal.line("header", header))
    xr.testing.assert_allclose(resume().replicates, expected.replicates)


def test_a_released_store_gains_the_models_labels_and_keeps_its_format(store, client):
    old = store.with_name("tied.zarr")
    shutil.unpack_archive(Path(__file__).parent / "format_2/tied.zarr.zip", old)
    before = buq.open_results(old)
    after = buq.run_study(old.with_suffix(".yaml"), store=old, client=client, progress=False)
    assert set(before.bus.values) == {""} and after.bus.sel(output="cap_wind") == "town"
    np.testing.assert_array_equal(before.kind, after.kind)
    np.testing.assert_array_equal(before.seconds, after.seconds)
    assert after.attrs["format_version"] == 2


def test_an_unknown_setting_is_refused(store, resume):
    revise(store, rounding=None)
    before = snapshot(store)
    for use in (resume, lambda: buq.open_results(store)):
        with pytest.raises(buq.BadInput, match=r"`rounding`.*Upgrade"):
            use()
    assert snapshot(store) == before


def test_a_reserved_setting_has_its_unstated_value(store, resume):
    revise(store, prices=True)
    with pytest.raises(buq.BadInput, match="prices: True there, False here"):
        resume()


def test_a_journal_row_has_the_ten_fields_of_older_formats_and_a_line_may_have_more(tmp_path):
    path = tmp_path / "journal"
    path.write_bytes(journal.outcome_lines([Outcome(Group("point"), 0, 1, iterations=7)]))
    [rows] = journal.records(path, "outcomes")
    assert {len(row) for row in rows} == {10}
    rows[-1][-1]["of a later release"] = [1]
    path.write_bytes(journal.line("outcomes", rows))
    assert [each.iterations for each in journal.read_outcomes(path)] == [7]
