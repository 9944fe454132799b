"""Which series count as demand."""

from buq_dask.roles import demand_names

NAMES = ["demand_north", "load_DE", "Total Load", "load_factor", "wind", "x"]


def test_names_tell_unless_the_model_does():
    assert demand_names(NAMES) == NAMES[:3]
    assert demand_names(NAMES, dict.fromkeys(NAMES, "other")) == NAMES[:3]
    assert demand_names(NAMES, {"x": "demand", "load_DE": "availability"}) == ["x"]
