"""Small things that the tests of networks and solvers share."""

import numpy as np

from buq_dask.models.base import Sample
from buq_dask.models.network.model import NetworkModel
from buq_dask.models.network.schema import BUILT_IN, Network, read_network


def sample_of(series, step_hours=1.0):
    """From a Dataset, a DataFrame or a dict of lists."""
    values = {name: np.asarray(series[name], float) for name in series}
    return Sample(values, step_hours, np.datetime64("2001"))


def model_of(network, solver="auto"):
    """From a built-in name, a path or a dict."""
    if isinstance(network, dict):
        return NetworkModel(Network.model_validate(network), solver=solver)
    return NetworkModel(read_network(BUILT_IN.get(network, network)), solver=solver)


def with_ramp_limit(name, limit):
    """A built-in model whose nuclear has a ramp limit."""
    return model_of(name).with_parameters({"generators.nuclear_region3.ramp_limit": limit})


def largest_difference(outputs, expected, floor=1.0):
    """As a share of max(|expected|, floor), with the output's name."""
    return max((abs(outputs[n] - v) / max(abs(v), floor), n) for n, v in expected.items())
