"""The best interval: which σ it takes, how often it holds, and what it flags."""

import numpy as np
import pytest
import xarray as xr
from made_results import results_of
from scipy import stats

import buq_dask as buq
from buq_dask.statistics import with_sigma
from buq_dask.status import Status


def of_years(years, statistic=np.mean, names=None, point_years=None):
    """Results without samples, of a statistic of `years`, which is (output, year, day)."""
    count = years.shape[1]
    point = years[:, :point_years]
    left_out = np.full(years.shape[:2], np.nan)
    for year in range(point.shape[1] if point.shape[1] > 1 else 0):
        left_out[:, year] = statistic(np.delete(point, year, 1), axis=(1, 2))
    results = xr.Dataset(
        {
            "point": ("output", statistic(point, axis=(1, 2))),
            "yearly": (("output", "year"), statistic(years, axis=2)),
            "left_out": (("output", "year"), left_out),
            "replicates": (("output", "scheme", "n_S", "sample"), np.empty((len(years), 1, 1, 0))),
        },
        {
            "output": names or [f"o{n}" for n in range(len(years))],
            "scheme": ["months"],
            "n_S": [8760],
        },
        {"n_O": 8760 * point.shape[1], "source_years": count},
    )
    return with_sigma(results)


def best(results, **options):
    return buq.interval(results, kind="best", **options)


def normal_years(outputs, years=10):
    random = np.random.default_rng(0)
    return random.normal(size=(outputs, years, 30)) + random.normal(size=(outputs, years, 1))


@pytest.mark.parametrize("sizes", [[3, 3, 3, 2, 2, 2, 2, 2, 2, 2], [2, 1, 1]])
def test_unequal_groups_hold_a_normal_mean_as_often_as_is_said(sizes):
    years = normal_years(4000, sum(sizes))
    results = of_years(years).drop_vars("yearly")
    groups = [each.tolist() for each in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])]
    results.left_out[:] = np.nan
    for group in groups:
        results.left_out[:, group[0]] = np.delete(years, group, 1).mean(axis=(1, 2))
    found = best(results.assign_attrs(jackknife_groups=str(groups)))
    assert ((found.low < 0) & (found.high > 0)).mean() == pytest.approx(0.95, abs=0.01)
    assert (found.sigma**2).mean() == pytest.approx((1 + 1 / 30) / sum(sizes), rel=0.05)


def test_it_takes_the_larger_of_the_two_sigmas():
    results = of_years(normal_years(50), np.median)
    singles = results.yearly.std("year", ddof=1) / 10**0.5
    jackknife = (0.9 * ((results.left_out - results.left_out.mean("year")) ** 2).sum("year")) ** 0.5
    assert 10 < (jackknife > singles).sum() < 40
    found = best(results, level=0.9)
    margin = stats.t.ppf(0.95, 9) * np.maximum(singles, jackknife)
    np.testing.assert_allclose([found.high - found.point, found.point - found.low], [margin] * 2)


@pytest.mark.parametrize(("point_years", "most"), [(10, 0.96), (3, 0.995)])
def test_it_holds_a_mean_of_either_sign_and_flags_none(point_years, most):
    found = best(of_years(normal_years(2000), point_years=point_years))
    assert 0.94 <= ((found.low <= 0) & (found.high >= 0)).mean() <= most
    assert found.holds.mean() > 0.995


@pytest.mark.parametrize("extreme", [np.max, np.min])
@pytest.mark.parametrize(("point_years", "chance"), [(10, "1 in 11"), (4, "1 in 5")])
def test_an_extreme_has_no_interval_whatever_its_name(extreme, point_years, chance):
    found = best(of_years(normal_years(20), extreme, point_years=point_years))
    assert (found.flag == "peak").all() and found.low.isnull().all() and not found.holds.any()
    assert chance in found.note[0].item()


def test_names_tell_of_peaks_and_unmet_energy():
    flags = {
        "peak_unmet_total": "peak",
        "Peak demand": "peak",
        "cap_peak": "",
        "peaker_capacity": "",
        "gen_unmet_total": "rare",
        "gen_load_shedding": "rare",
        "EENS": "rare",
        "cap_siemens": "",
        "flow_watershed": "",
    }
    results = of_years(normal_years(len(flags)) + 20, np.median, list(flags))
    assert best(results).flag.to_series().to_dict() == flags
    mean_of_peaks = of_years(normal_years(1), names=["peak_of_an_average_day"])
    assert best(mean_of_peaks).holds.item()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mean_of_skewed_years_is_flagged_or_held(sign):
    years = sign * np.random.default_rng(0).lognormal(0, 1.5, (1000, 10, 1))
    found, truth = best(of_years(years)), sign * np.exp(1.5**2 / 2)
    missed = (truth < found.low) | (found.high < truth)
    assert missed.mean() > 0.2
    assert (missed & found.holds).mean() < 0.05


def test_no_unmet_energy_in_any_year_is_not_certainty():
    found = best(of_years(np.zeros((2, 10, 1)), names=["gen_unmet", "cap_unbuilt"]))
    assert found.holds.values.tolist() == [False, True]
    assert "up to 1 in 11" in found.note[0].item()


def test_whole_units_wider_than_the_interval_are_flagged():
    def in_units(values, axis):
        return 3 * np.round(np.mean(values, axis=axis) / 3)

    years = np.array([[30.0] * 8 + [33] * 2, np.arange(10) * 9])[..., None]
    assert best(of_years(years, in_units)).flag.values.tolist() == ["coarse", ""]


@pytest.mark.parametrize("point_years", [10, 5])
def test_an_estimate_that_moves_with_the_length_of_the_record_is_flagged(point_years):
    def third_highest(values, axis):
        pooled = values if axis == 2 else values.reshape(len(values), -1)
        return np.sort(pooled)[..., -3]

    years = np.random.default_rng(0).normal(size=(50, 10, 30))
    results = of_years(years, third_highest, point_years=point_years)
    assert (best(results).flag == "drifts").mean() > 0.9
    assert best(results.isel(output=0)).flag.item() == "drifts"


def test_a_mean_of_unusual_years_does_not_drift():
    years = normal_years(5)
    years[:, :2] += 10
    assert not (best(of_years(years, point_years=2)).flag == "drifts").any()


def test_capacities_planned_on_one_year_come_with_a_caution():
    def advice(years, point_years):
        return best(of_years(years, names=["cap_gas"], point_years=point_years)).attrs["advice"]

    assert "planned on one year" in advice(normal_years(1), 1)
    assert advice(normal_years(1), 10) == advice(np.ones((1, 10, 1)), 1) == ""


def test_failed_and_missing_years_are_flagged():
    results = of_years(normal_years(2)).assign_attrs(years_to_leave_out=10)
    assert best(results).holds.all()
    results.left_out[:, 3] = np.nan
    assert (best(results).flag == "partial").all()
    status = np.where(np.arange(10) == 3, Status.INFEASIBLE, Status.SOLVED)
    assert (best(results.assign(left_out_status=("year", status))).flag == "failed").all()


def test_with_less_it_takes_what_there_is_and_advises_only_the_rest():
    random = np.random.default_rng(0)
    whole = of_years(normal_years(1))
    samples = results_of({("months", "1y"): {"o0": random.normal(size=100)}}, n_O=87600)
    samples = samples.assign(source_ratio=("source_series", [1.5])).assign_attrs(source_years=10)
    cases = {
        "widened bootstrap": (samples, ["verify", "jackknife"]),
        "single years": (samples.assign(yearly=whole.yearly.variable), ["jackknife"]),
        "jackknife": (samples.assign(left_out=whole.left_out.variable), ["verify"]),
        "single years and jackknife": (whole, []),
        "bootstrap": (samples.drop_vars("source_ratio").assign_attrs(source_years=1, n_O=8760), []),
    }
    for basis, (results, advised) in cases.items():
        found = best(results)
        assert found.attrs["basis"] == basis
        assert [key for key in ("verify", "jackknife") if key in found.attrs["advice"]] == advised
        assert found.flag.item() == ("narrow" if basis == "bootstrap" else "")
        if basis in ("widened bootstrap", "single years"):
            corrected = buq.interval(results, kind="corrected")
            assert found.high.item() == pytest.approx(corrected.high.item())


def test_a_sigma_that_grows_with_the_length_is_flagged_unless_whole_years_stand_in():
    random = np.random.default_rng(0)
    lengths = {("weeks", n): {"o0": random.normal(size=500)} for n in ("12w", "48w")}
    results = results_of(lengths, n_O=87600)
    assert best(results).flag.item() == "inconsistent"
    whole = of_years(normal_years(1))
    assert best(results.assign({n: whole[n].variable for n in ("yearly", "left_out")})).holds.item()
