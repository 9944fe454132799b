"""Studies that are joined with `xr.concat` keep their own intervals."""

import pandas as pd
import pytest
import xarray as xr
from small_studies import daily_series

import buq_dask as buq

pytestmark = pytest.mark.filterwarnings("ignore::buq_dask.BuqWarning")


def model(sample, scale=1.0):
    return {"mean": scale * sample.demand.values.mean()}


@pytest.fixture(scope="module")
def studies(client):
    """No two have the same variables, or the same positions along them."""

    def run(**keys):
        return buq.run(model, daily_series(5), client=client, progress=False, **keys)

    drawn = {"scale": {"distribution": "normal", "mean": 1, "sd": 0.1}}
    weeks = run(samples=6, lengths={"weeks": ["12w"]}, point_period=2003, parameters=drawn)
    return {
        "months": buq.derive(run(samples=10, verify=True), twice=(lambda o: 2 * o["mean"], "GW")),
        "weeks": weeks,
        "years": run(samples=0, jackknife=True, source_period=(2001, 2002)),
    }


def joined(studies, **options):
    options = {"data_vars": "all", "coords": ["setting_value"], "compat": "no_conflicts"} | options
    names = pd.Index(list(studies), name="study")
    return xr.concat(list(studies.values()), names, join="outer", **options)


def test_each_keeps_its_interval_along_the_new_dimension(studies):
    all_three = joined(studies)
    together = buq.interval(all_three, kind="best")
    assert together.high.dims == ("study", "output")
    assert together.unit.values.tolist() == ["", "GW"]
    for name, results in studies.items():
        alone = buq.interval(results, kind="best")
        selected = buq.interval(all_three.sel(study=name), kind="best")
        xr.testing.assert_allclose(selected, alone, rtol=1e-12)
        assert selected.attrs == alone.attrs
        own = together.sel(study=name, output=alone.output)
        xr.testing.assert_equal(own.reset_coords(drop=True), selected.reset_coords(drop=True))
        assert own.basis == alone.attrs["basis"]
    lacking = together.sel(study="weeks", output="twice")
    assert lacking.high.isnull() and not lacking.holds
    with pytest.raises(buq.BadInput, match=r"At study = years: .*`samples: 0`"):
        buq.interval(all_three, kind="quantile", level=0.5)
    # Without samples, the default kind is the best one.
    assert buq.interval(all_three.sel(study="years")).attrs["kind"] == "best"


def test_studies_that_disagree_on_a_label_each_keep_their_own(studies):
    one = studies["months"]
    other = one.assign_coords(unit=("output", ["", "MW"]))
    both = joined({"a": one, "b": other, "c": one.isel(output=[0])}, coords="different")
    found = buq.interval(both).sel(output="twice")
    assert found.unit.values.tolist() == ["GW", "MW", ""] and found.kind.item() == "other"


def test_a_join_that_loses_the_settings_is_refused(studies):
    two = {"long": studies["months"].sel(output=["mean"]), "short": studies["weeks"]}
    with pytest.raises(buq.BadInput, match="only the first study's settings"):
        buq.interval(joined(two, coords="minimal", compat="override"))
