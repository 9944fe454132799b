"""A faulty network file is refused with its name, the place and the cure."""

import pytest

from buq_dask.errors import BadInput
from buq_dask.models import load_model

BUSES = "buses: {north: {demand: load, unmet_cost: 6}, south: {}}\n"


def plant(keys):
    return BUSES + f"generators: {{gas: {{bus: north, {keys}}}}}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (plant("instal_cost: 1"), ["generators.gas", "instal_cost", "install_cost"]),
        (plant("install_cost: -1"), ["generators.gas.install_cost"]),
        (plant("install_cost: cheap"), ["generators.gas.install_cost", "cheap"]),
        (plant("install_cost: .nan"), ["generators.gas.install_cost"]),
        (plant("capacity: true"), ["generators.gas", "'capacity' must be a number"]),
        (plant("min_load: 50"), ["generators.gas.min_load"]),
        (plant("capacity: 5, max_capacity: 9"), ["generators.gas", "Remove"]),
        (plant("min_capacity: 5, max_capacity: 4"), ["generators.gas", "Raise it"]),
        (plant("capacity: 5, unit_size: 2, min_load: 0.5"), ["not a multiple of the unit_size"]),
        (plant("min_capacity: 1, max_capacity: 2, unit_size: 3"), ["Widen"]),
        (BUSES + "generators: {gas: {bus: nort}}", ["generators.gas.bus", "'north'"]),
        (BUSES + "generators: {gas: {}}", ["generators.gas", "bus"]),
        (BUSES + "lines: {l: {buses: [north, north]}}", ["lines.l", "two different"]),
        (BUSES + "lines: {l: {buses: [north, west]}}", ["lines.l.buses", "west"]),
        (BUSES + "storage: {cell: {bus: north}}", ["storage.cell", "energy_cost"]),
        (plant("") + "\nlines: {gas: {buses: [north, south]}}", ["'gas' names two components"]),
        ("buses: {north: {}}", ["no bus has demand"]),
        ("buses: {north: {demand: load}}", ["generators: there are none"]),
    ],
)
def test_faults(tmp_path, text, words):
    path = tmp_path / "grid.yaml"
    path.write_text(text)
    with pytest.raises(BadInput) as caught:
        load_model(path)
    assert all(word in str(caught.value) for word in ["grid.yaml", *words]), caught.value


def test_two_outputs_of_one_name_are_refused(tmp_path):
    path = tmp_path / "grid.yaml"
    path.write_text(BUSES + "generators: {unmet_north: {bus: north}}")
    with pytest.raises(BadInput, match=r"grid.*two outputs would be called 'gen_unmet_north'"):
        load_model(path)


def test_names_that_yaml_could_take_for_something_else(tmp_path):
    path = tmp_path / "grid.yaml"
    path.write_text(
        "buses:\n  NO: {demand: load}\n  ON:\n  1:\n  Île-de-France:\n"
        "generators: {gas: {bus: 1, generation_cost: 1e-3}}\nlines: {2: {buses: [NO, 1]}}",
        encoding="utf-8",
    )
    network = load_model(path).network
    assert list(network.buses) == ["NO", "ON", "1", "Île-de-France"]
    assert network.lines["2"].buses == ("NO", "1")
    assert network.generators["gas"].generation_cost == 0.001


def test_a_study_can_set_a_networks_numbers():
    spec = {"network": "lp_planning", "set": {"emissions_cap": 2e7}}
    assert load_model(spec).network.emissions_cap == 2e7
    for wrong, message in (
        ({"set": {"emission_cap": 1}}, "no number 'emission_cap'.*emissions_cap"),
        ({"set": {"emissions_cap": "low"}}, "model.set: give a number"),
        ({"sets": {}}, "unknown key 'sets'"),
    ):
        with pytest.raises(BadInput, match=message):
            load_model(spec | wrong)
