"""The map and the sweep draw the numbers of the intervals."""

import json

import numpy as np
import pytest
from made_results import results_of

import buq_dask as buq

PLACES = {
    "buses": {"a": [2, 48], "a2": [2, 48], "b": [9, 52]},
    "components": {"cap_line": ["a", "b"]},
}


def results(level=1.0):
    noise = np.random.default_rng(0).normal(0, 1, (2, 200))
    values = {
        "cap_a": 10 + noise[0],
        "cap_a2": 10 - noise[0] / 2,
        "cap_b": 5 * level + noise[1],
        "cap_line": 3 + noise[0] / 9,
    }
    labels = {
        "unit": ["MW"] * 4,
        "kind": ["capacity"] * 4,
        "bus": ["a", "a2", "b", "a"],
        "carrier": ["$wind$"] * 3 + ["AC"],
    }
    made = results_of({("months", "1y"): values}).assign_coords(
        {k: ("output", np.array(v, object)) for k, v in labels.items()}
    )
    made["requested"] = made.sigma.isel(output=0, drop=True) * 0 + 200
    flags = {"flag_values": [0, 1], "flag_meanings": "not_run solved"}
    made["status"] = (
        made.replicates.isel(output=0, drop=True).notnull().astype(int).assign_attrs(flags)
    )
    return made.assign(seconds=made.status * 1.0).assign_attrs(geography=json.dumps(PLACES))


def test_circles_have_the_areas_of_the_summed_intervals():
    figure = buq.plot_map(made := results())
    [axes] = figure.axes
    *_, high, low, point = (
        each.get_sizes() for each in axes.collections if hasattr(each, "get_sizes")
    )
    sums = buq.derive(made, both=lambda o: o["cap_a"] + o["cap_a2"]).sel(output=["both", "cap_b"])
    right = buq.interval(sums, kind="best")
    scale = point[0] / right.point[0].item()
    np.testing.assert_allclose(
        [low, point, high], scale * right[["low", "point", "high"]].to_array()
    )
    assert axes.get_title() == "$wind$ (MW)" and axes.collections[1].get_segments()[0].tolist() == [
        [2, 48],
        [9, 52],
    ]
    figure.draw_without_rendering()


def test_a_map_needs_coordinates_and_a_known_carrier():
    with pytest.raises(buq.BadInput, match=r"Did you mean '\$wind"):
        buq.plot_map(results(), carrier="wind")
    bare = results()
    del bare.attrs["geography"]
    with pytest.raises(buq.BadInput, match="no coordinates"):
        buq.plot_map(bare)


def test_a_sweep_has_each_levels_interval_in_order():
    studies = {level: results(level) for level in (2, 1, 3)}
    figure = buq.plot_sweep(studies, outputs="cap_b", label="cap")
    [bars] = figure.axes[0].containers
    right = [buq.interval(studies[k], kind="best").sel(output="cap_b") for k in (1, 2, 3)]
    ends = [[[k, each.low], [k, each.high]] for k, each in enumerate(right, 1)]
    np.testing.assert_allclose(bars.lines[2][0].get_segments(), np.array(ends, float))
    assert "same weather" in figure.texts[0].get_text()
    other = {"low": studies[1], "high": studies[2].assign_attrs(series_hash="other")}
    assert "different weather" in buq.plot_sweep(other).texts[0].get_text()
    with pytest.raises(buq.BadInput, match="two or more"):
        buq.plot_sweep({1: studies[1]})
