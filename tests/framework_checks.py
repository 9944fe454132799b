"""What the tests of the PyPSA and Calliope adapters share."""

import dataclasses

import numpy as np

from buq_dask.models import load_model
from buq_dask.models.base import Sample
from buq_dask.timeaxis import step_hours


def as_sample(series):
    values = {name: series[name].values for name in series.data_vars}
    times = series.time.values
    return Sample(values, step_hours(times), times[0], series.isel(time=slice(0)))


def ready(spec, solver="auto", *, once=True):
    """The model as a worker gets it, and its own series as a sample.

    A template takes two builds, so only tests that pass `once=False` learn one for every model.
    """
    model = load_model(spec, solver=solver)
    source = as_sample(model.own_series())
    return model.prepared(source, once=once), source


def steps_of(sample, positions):
    return dataclasses.replace(sample, values={n: v[positions] for n, v in sample.values.items()})


def twice(sample):
    return steps_of(sample, np.tile(np.arange(sample.steps), 2))


def weather(steps=24, hours=1):
    """Demand in MW and the wind's capacity factor, both made up."""
    elapsed = hours * np.arange(steps)
    noise = np.random.default_rng(5).uniform(0.9, 1.1, (2, steps))
    demand = 900 + 200 * np.sin(elapsed * np.pi / 12)
    return demand * noise[0], (0.45 + 0.4 * np.sin(elapsed / 5)) * noise[1]


SIGNS = {"generation": 1, "unmet_energy": 1, "supply": 1}
SIGNS |= {"demand": -1, "withdrawal": -1, "charge": -1, "loss": -1}


def assert_balances_close(outputs):
    """From the outputs of `solve` and their labels alone. Gives the carriers."""
    terms = outputs.to_dataframe("value").query("bus_carrier != ''")
    signed = terms.value * terms.kind.map(SIGNS.__getitem__)
    sums = signed.groupby(terms.bus_carrier).sum()
    assert (sums.abs() <= 1e-7 * signed.abs().max()).all(), sums
    return set(sums.index)
