"""The numbers of a sample that a network's equations read, as one array."""

import math

import numpy as np

from buq_dask.errors import BadInput, suggest
from buq_dask.models.base import Sample
from buq_dask.models.network.schema import Network


class InputRows:
    """Rows: the series, each shedding bus's sheddable demand, and bounds on switched fleets."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.series = {name: row for row, name in enumerate(network.needs())}
        self.sheddable = slice(len(self.series), len(self.series) + len(network.shedding))
        fleets = [
            name
            for name, g in network.generators.items()
            if g.min_load and g.unit_size is None and g.capacity is None
        ]
        self.fleet_bound = {name: self.sheddable.stop + row for row, name in enumerate(fleets)}
        self.count = self.sheddable.stop + len(fleets)

    def read(self, sample: Sample) -> np.ndarray:
        """The (row, step) array. With weights, the shares and the durations are two more rows."""
        network = self._network
        inputs = np.zeros((self.count, sample.steps))
        for name, row in self.series.items():
            if name not in sample.values:
                raise BadInput(f"There is no series '{name}'. {suggest(name, sample.values)}")
            inputs[row] = sample.values[name]
            if not np.isfinite(inputs[row]).all():
                raise BadInput(
                    f"The series '{name}' has missing values. Fill them in, or remove those times."
                )
        for row, bus in enumerate(network.shedding.values(), self.sheddable.start):
            if bus.demand:
                inputs[row] = np.maximum(inputs[self.series[bus.demand]], 0)
        for name, row in self.fleet_bound.items():
            fleet = network.generators[name]
            inputs[row] = fleet.most
            if math.isinf(fleet.most):
                # A fleet whose minimum load is over the peak of demand could never run.
                total = sum(sample.values[series] for series in network.demands.values())
                inputs[row] = max(np.max(total) / fleet.min_load, fleet.least)
        return np.vstack([inputs, sample.shares, sample.durations]) if sample.weights else inputs
