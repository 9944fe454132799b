"""Sums by label, and the flags of prices and of a design's foresight."""

import numpy as np
import pytest
from made_results import results_of

import buq_dask as buq


def labelled(values, **labels):
    results = results_of({("months", "1y"): values})
    return results.assign_coords(
        {k: ("output", np.array(v.split(","), object)) for k, v in labels.items()}
    )


@pytest.fixture
def results():
    wind, other = np.random.default_rng(0).normal(0, 1, (2, 200))
    values = {
        "a": 10 + wind,
        "b": 10 - wind,
        "c": 5 + other,
        "d": other,
        "t": 25 + other,
        "p": wind,
    }
    return labelled(
        values,
        kind="capacity,capacity,capacity,capacity,capacity_total,price",
        unit="MW,MW,MW,t/h,MW,€",
        carrier="wind,wind,wind,wind,wind,AC",
        country="DE,DE,FR,FR,,DE",
    )


def test_a_sum_has_the_sigma_of_the_summed_replicates(results):
    sums = buq.sum_by(results, "country")
    assert sums.output.values.tolist() == ["cap_DE_total", "cap_FR_MW_total", "cap_FR_t/h_total"]
    assert sums.sigma.values.ravel() == pytest.approx(
        [0, *results.sigma.values.ravel()[2:4]], abs=1e-12
    )
    assert sums.point[0] == pytest.approx(20) and sums.carrier[0] == "wind"
    assert (
        set(sums.kind.values) == {"capacity_total"}
        and buq.interval(sums, kind="best").sizes["output"] == 3
    )
    both = buq.sum_by(results, ["carrier"], unit="MW", country=["DE", "FR"])
    np.testing.assert_allclose(both.replicates[0], results.replicates.sel(output="t"))


def test_the_sum_of_a_difference_is_the_difference_of_the_sums(results):
    other = results.assign(replicates=2 * results.replicates, point=2 * results.point)
    one = buq.sum_by(buq.compare(results, other), "country")
    two = buq.compare(*(buq.sum_by(each, "country") for each in (results, other)))
    np.testing.assert_allclose(one.replicates, two.replicates)
    assert one.beyond_noise.values.tolist() == two.beyond_noise.values.tolist()


@pytest.mark.parametrize(
    ("by", "only", "said"),
    [
        ("contry", {}, "'country'"),
        ("country", {"carrier": "wnd"}, "'wind'"),
        ("country", {"kind": "price"}, "never summed"),
    ],
)
def test_what_cannot_be_summed_is_refused(results, by, only, said):
    with pytest.raises(buq.BadInput, match=said):
        buq.sum_by(results, by, **only)


def test_a_price_at_which_nothing_is_traded_is_flagged():
    noise = np.random.default_rng(0).normal(50, 1, 200)
    names = "gen_a", "gen_b", "price_a", "price_b", "market_value_a", "market_value_b"
    results = labelled(
        dict.fromkeys(names, noise) | {"gen_b": 1e-9 * noise},
        kind="generation,generation,price,price,market_value_total,market_value_total",
        unit="MWh,MWh,€,€,€,€",
        bus="a,b,a,b,,",
        carrier="a,b,AC,H2,a,b",
        bus_carrier="AC,H2,,,,",
    )
    assert buq.interval(results, kind="best").flag.values[2:].tolist() == [
        "",
        "not unique",
        "",
        "not unique",
    ]
    fixed = buq.interval(results.assign_attrs(design="a plan"), kind="best")
    assert fixed.flag.values[::2].tolist() == ["", "rare", "rare"]
