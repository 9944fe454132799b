"""A store is resumed by its model's description, so these hold in every release, on any Python."""

import hashlib
import json
import linecache
import sys

import pytest

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.function.fingerprint import Fingerprint, FirstFingerprint

MODEL = """
import enum, functools, typing
from dataclasses import dataclass, field
import buq_dask as buq
from buq_dask import synthetic_series

class Fuel(enum.Enum):
    GAS = 101

class Site(typing.NamedTuple):
    height: float = 102

@dataclass(frozen=True)
class Plant:
    size: float = 103
    extras: list = field(default_factory=lambda: [104])
    def cost(self):
        return self.size * 105

low, high = (lambda x: x - 999), (lambda x: x + 106)

@buq.model(units={"cost": "£"}, totals=["cost"])
def cost(sample, share=107):
    parts = [high(each) for each in (Fuel.GAS.value, Site().height, Plant().cost())]
    print(f"{parts[0]:>{share}} of {synthetic_series}", functools.reduce(max, parts))
    return {"cost": sum(parts) * 108}
"""


def in_a_notebook(cell):
    name = f"<cell {hash(cell)}>"
    linecache.cache[name] = len(cell), None, cell.splitlines(keepends=True), name
    space = {"__name__": "__main__"}
    exec(compile(cell, name, "exec"), space)
    return load_model(space["cost"]).describe()["fingerprint"]


def test_a_network(tmp_path):
    file = tmp_path / "grid.yaml"
    file.write_text("buses: {a: {demand: d}}\ngenerators: {g: {bus: a, install_cost: 5}}")
    network = {
        "buses": {"a": {"demand": "d"}},
        "generators": {"g": {"install_cost": 5.0, "bus": "a"}},
    }
    assert load_model(file).describe() == {"network": network, "order": ["g"]}


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("lp_planning", "7363cd2af5d21f9e"),
        ("milp_planning", "0e59ddcc9b5bda37"),
        ("operation", "36dcef75722b9589"),
        ("storage_planning", "005313e66b518036"),
    ],
)
def test_the_built_in_networks(name, digest):
    described = json.dumps(load_model(name).describe())
    assert hashlib.sha256(described.encode()).hexdigest()[:16] == digest


def test_a_pypsa_network():
    from pypsa_examples import two_towns

    assert load_model(two_towns()).describe() == {
        "pypsa": "eddde3ece38b4368c5955e51e43a6f8f",
        "components": {"buses": 2, "carriers": 4, "generators": 3, "loads": 1, "links": 1},
    }


@pytest.mark.any_python
def test_a_function(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL, "utf-8")
    in_a_file = load_model("mine.py:cost", folder=tmp_path).describe()["fingerprint"]
    assert (in_a_file, in_a_notebook(MODEL)) == (
        "96f000e3484a2384fa0b3814ad0898ba",
        "9616e5f697d74d9232076cb2299c425d",
    )


@pytest.mark.parametrize("number", range(101, 109))
def test_every_number_that_a_function_reads_counts(number):
    assert in_a_notebook(MODEL.replace(str(number), "7")) != in_a_notebook(MODEL)


def test_another_lambda_on_the_same_line_does_not_count():
    assert in_a_notebook("\n" + MODEL.replace("999", "7")) == in_a_notebook(MODEL)


def test_a_script_that_is_edited_while_it_runs_counts_as_it_was_loaded(tmp_path):
    def loaded(number):
        script, space = tmp_path / "script.py", {"__name__": "__main__"}
        script.write_text("def f(sample): return {'a': 2}")
        exec(compile(f"def f(sample): return {{'a': {number}}}", script, "exec"), space)
        return Fingerprint(space["f"]).text

    assert loaded(1) != loaded(2)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the value is that of Python 3.11")
def test_a_function_that_uses_any_of_our_names_is_known_by_its_first_fingerprint():
    names = """
        BadInput BuqWarning SolveError open_series import_series check_series detrend
        synthetic_series draw model solve run run_study open_results sample_series
        required_length diagnose verify interval covariance correlation derive plot_estimates
        plot_diagnostic plot_required_length plot_correlation plot_replicates plot_convergence
        write_report
    """
    assert (
        FirstFingerprint([getattr(buq, name) for name in names.split()]).text
        == "b61c8bf707b4c0f7d3e7de34081e7e7c"
    )
