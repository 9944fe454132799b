"""A model's equations, read from CVXPY once in the forms that serve any sample."""

from __future__ import annotations

import logging
from functools import cached_property

import numpy as np

from buq_dask.errors import SolveError
from buq_dask.lp.program import LinearProgram
from buq_dask.solvers.auto import Shape
from buq_dask.solvers.benders.template import Template, read_template
from buq_dask.solvers.statement import compile_program
from buq_dask.solvers.stencil import SHORT, Short, State, Stencil, read_stencil

log = logging.getLogger(__name__)


class Equations:
    """`state` must pickle. What has been read goes with it, and spares the workers CVXPY."""

    def __init__(self, state: State, n_inputs: int, *, may_separate: bool) -> None:
        self._state, self._n_inputs, self._is_separable = state, n_inputs, False
        if may_separate:
            try:
                self.template: Template = read_template(state, n_inputs)
                self._is_separable = True
            except SolveError as reason:
                log.info("The Benders solver cannot take this model. %s", reason)
        if self._is_separable:
            self.layout = self.template.layout
            self._is_whole = any(self.template.is_whole_capacity), any(self.template.is_whole)
        else:
            short = Short(state, n_inputs, SHORT)
            shape = Shape.of(short.program(np.zeros(short.shape)))
            self.layout = short.layout
            self._is_whole = shape.has_whole_capacities, shape.has_whole_steps
            self._stencil  # noqa: B018, so that it is read before it is sent

    @cached_property
    def _stencil(self) -> Stencil | None:
        try:
            return read_stencil(self._state, self._n_inputs)
        except SolveError as reason:
            log.info("CVXPY compiles each sample whole, which is slower. %s", reason)
            return None

    def shape(self, steps: int) -> Shape:
        sizes = self.layout.n_capacities, steps, self.layout.n_hourly * steps
        return Shape(*sizes, *self._is_whole, self._is_separable)

    def program(self, inputs: np.ndarray) -> LinearProgram:
        if inputs.shape[1] < SHORT or self._stencil is None:
            return compile_program(self._state(inputs))
        return self._stencil.program(inputs)
