"""What a PyPSA network's outputs are, and which of its generators shed load."""

import pandas as pd
import pytest
from random_results import ONE_LENGTH, make_results

import buq_dask as buq
from buq_dask.kinds import label_coords
from buq_dask.models import load_model

pypsa = pytest.importorskip("pypsa")

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::buq_dask.BuqWarning"
)


def town(**marginal_costs):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2019-01-01", periods=4, freq="h"))
    n.add("Bus", ["town", "warmth"], carrier=["AC", "heat"])
    n.add("Load", "homes", bus="town", p_set=[80.0, 100.0, 120.0, 100.0])
    n.add("Link", "pump", bus0="town", bus1="warmth", carrier="heat pump", p_nom=5, efficiency=3)
    sized = {"p_nom_extendable": True, "capital_cost": 1}
    n.add("Generator", "ccgt", bus="town", carrier="gas", marginal_cost=50, **sized)
    for name, cost in marginal_costs.items():
        n.add("Generator", name, bus="town", carrier="backup", p_nom=200, marginal_cost=cost)
    return n


def test_outputs_have_the_labels_of_their_components():
    model = load_model(town(VOLL=1e4, Shedfield=60, shed_roof=0, Ens=70))
    labels = {name: tuple(each.labels.values())[1:] for name, each in model.outputs.items()}
    assert labels["cap_pump"] == ("capacity", "pump", "heat pump", "town")
    assert labels["gen_pump"] == ("generation", "pump", "heat pump", "warmth")
    assert labels["cap_gas_total"] == ("capacity_total", "", "gas", "")
    assert labels["gen_backup_total"] == ("generation_total", "", "backup", "")
    assert labels["cost_total"] == ("cost_total", "", "", "")
    assert [name for name in labels if labels[name][0] == "unmet_energy"] == ["gen_VOLL"]


def test_stated_load_shedding_replaces_the_names():
    model = {"pypsa": town(slack=1e3, shed=90), "load_shedding": ["slack"]}
    model["pypsa"].generators.loc["shed", "p_nom"] = 10
    outputs = buq.solve(model, design={"cap_ccgt": 100.0})
    assert outputs.sel(output="gen_unmet_total") == pytest.approx(10 / 4 * 8760, rel=1e-6)
    assert outputs.kind.sel(output="gen_shed") == "generation"
    for stated, message in ((["slak"], "no generator has .*'slack'"), ("slack", "give a list")):
        with pytest.raises(buq.BadInput, match=message):
            load_model(model | {"load_shedding": stated})


@pytest.mark.parametrize(("name", "recorded"), [("shed", None), ("Shedfield", [])])
def test_a_designs_store_records_load_shedding_that_a_release_read_otherwise(name, recorded):
    model = load_model(town(**{name: 90}))
    assert "load_shedding" not in model.describe_solving()
    assert model.with_design({"cap_ccgt": 1.0}).describe_solving().get("load_shedding") == recorded


def test_a_generator_called_voll_and_its_cost_are_flagged():
    model = load_model({"pypsa": town(VOLL=1e4, Shedfield=60)})
    names = ["gen_VOLL", "cost_VOLL", "gen_Shedfield", "cost_Shedfield"]
    results = make_results(dict.fromkeys(names, ("", 100.0, 1.0, 0.5)), ONE_LENGTH)
    results = results.assign_coords(label_coords({n: model.output(n).labels for n in names}))
    assert buq.interval(results, kind="best").flag.values.tolist() == ["rare", "rare", "", ""]
