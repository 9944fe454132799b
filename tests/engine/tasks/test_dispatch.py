import numpy as np
import pytest

from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.solves import POINT, Group, SolveRequest
from buq_dask.engine.tasks.dispatch import Dispatcher, SolveStage
from buq_dask.models.base import Sample
from buq_dask.models.function.model import FunctionModel


@pytest.mark.parametrize("at_once", [1, 2])
def test_no_more_solves_run_at_once_than_allowed(client, at_once):
    series = Sample({"demand": np.ones(2)}, 1.0, np.datetime64("2001"))
    dispatcher, under_way, done = Dispatcher(Pool(client), None, None), [], []
    model = FunctionModel(lambda sample: {"x": 1}).prepared(series)
    setup = dispatcher.send(model=model, series=series, samplers={})

    def requests():
        for k in range(6):
            under_way.append(k - len(done) + 1)
            yield SolveRequest(Group(POINT), k)

    for outcomes in dispatcher.outcomes(SolveStage((setup,), requests(), 6, at_once=at_once)):
        done += outcomes
    dispatcher.close()
    assert max(under_way) == at_once and [each.status for each in done] == [1] * 6
