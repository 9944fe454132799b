"""A design for a network that translates, so that Benders operates it too."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from buq_dask.models import design
from buq_dask.models.base import Sample
from buq_dask.models.framework.operation import UNMET
from buq_dask.models.network.design import DesignedNetwork
from buq_dask.models.network.outputs import Dispatch, yearly
from buq_dask.models.network.schema import Network


class OperatedNetwork(DesignedNetwork):
    """What its `shedders` generate is unmet demand too."""

    def __init__(
        self,
        free: Network,
        capacities: Mapping[str, float],
        shedders: Collection[str],
        *,
        name: str,
        solver: str = "auto",
    ) -> None:
        super().__init__(free, capacities, name=name, solver=solver)
        self._shedders = shedders

    def _outputs_of(self, dispatch: Dispatch, sample: Sample) -> dict[str, float]:
        shed = dispatch.generation[[name in self._shedders for name in self.network.generators]]
        unmet = dispatch.unmet.sum(axis=0) + shed.sum(axis=0)
        return super()._outputs_of(dispatch, sample) | {
            UNMET: float(yearly(unmet)),
            design.LOSS_OF_LOAD: design.loss_of_load_hours(unmet, self._demand(sample)),
        }
