"""Learn the templates of a PyPSA or Calliope model, and fill the one that suits a sample."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from buq_dask.lp.learning import NoTemplate, learn
from buq_dask.lp.problem import Problem
from buq_dask.lp.template import Template
from buq_dask.models.aggregate_key import STEP, Aggregate
from buq_dask.models.base import Sample, Weights

log = logging.getLogger(__name__)

Build = Callable[[Sample], Problem]


@dataclass(frozen=True)
class Templates:
    """Where a template is None, the framework builds each problem. All are checked on `real`."""

    model: str
    framework: str
    fewest_steps: int  # from which a template is learnt. The first and last quarter may be odd
    series: tuple[str, ...]
    plain: Template | None = None
    operated: Template | None = None  # with the design, if Benders accepts that
    weighted: Template | None = None  # for aggregated steps
    even: float | None = None  # their one weight, if that template is for no other

    @property
    def solved(self) -> Template | None:
        """The one that a solver gets at full resolution."""
        return self.operated or self.plain

    def cleared(self) -> Self:
        return replace(self, plain=None, operated=None, weighted=None)

    def with_plain(self, build: Build, real: Sample) -> Self:
        return replace(self, plain=self._learnt(build, real))

    def with_operated(self, build: Build, real: Sample) -> Self:
        return replace(self, operated=self._learnt(build, real))

    def with_weighted(self, build: Build, real: Sample, aggregate: Aggregate | None) -> Self:
        """Longer steps of one length keep the plain kind of template, which Benders accepts."""
        if not (aggregate and aggregate.kind == STEP and 24 % aggregate.size == 0):
            return replace(self, weighted=self._learnt(build, real, has_weights=True))
        even = aggregate.joined(real.step_hours)

        def build_even(sample: Sample) -> Problem:
            each = np.full(sample.steps, float(even))
            return build(replace(sample, weights=Weights(each, each)))

        return replace(self, weighted=self._learnt(build_even, real), even=even)

    def fill(self, sample: Sample) -> Problem | None:
        if not (weights := sample.weights):
            return self._fill(self.plain, sample)
        if not self.even:
            return self._fill(self.weighted, sample, weights.shares, weights.durations)
        return self._fill(self.weighted, sample) if weights.even == self.even else None

    def fill_operated(self, sample: Sample) -> Problem | None:
        return None if sample.weights else self._fill(self.operated, sample)

    def _fill(self, template: Template | None, sample: Sample, *more: np.ndarray) -> Problem | None:
        return template.fill(self._rows(sample, *more)) if template else None

    def _rows(self, sample: Sample, *more: np.ndarray) -> np.ndarray:
        return np.array([*(sample.values[name] for name in self.series), *more])

    def _learnt(self, build: Build, real: Sample, *, has_weights: bool = False) -> Template | None:
        def from_rows(rows: np.ndarray) -> Problem:
            values = dict(zip(self.series, rows, strict=False))
            weights = Weights(rows[-2], rows[-1]) if len(rows) > len(values) else None
            return build(replace(real, values=values, weights=weights))

        try:
            return learn(from_rows, self._rows(real), self.fewest_steps, has_weights=has_weights)
        except MemoryError:
            raise
        except Exception as error:  # a framework may refuse random series, in any way
            reason = error if isinstance(error, NoTemplate) else f"random series caused {error!r}"
            slower = "%s: %s builds each sample's whole matrices, which is slower, as %s."
            log.info(slower, self.model, self.framework, reason)
            return None


def representative_steps(source: Sample, count: int) -> Sample:
    """`count` real steps, or a multiple, in which each series has every sign that it ever has.

    A limit on evening hours shows only if an evening is among them.
    """
    signs = np.sign(np.array(list(source.values.values())))
    unseen = np.concatenate([signs == sign for sign in (-1, 0, 1)])
    chosen = []
    while unseen.any():
        chosen.append(int(unseen.sum(axis=0).argmax()))
        unseen = unseen[~unseen[:, chosen[-1]]]
    spread = np.linspace(0, source.steps - 1, -len(chosen) % count).astype(int)
    positions = np.r_[chosen, spread].astype(int)
    values = {name: each[positions] for name, each in source.values.items()}
    return Sample(values, source.step_hours, source.start)


def repeated(sample: Sample) -> Sample:
    return replace(sample, values={name: np.tile(each, 2) for name, each in sample.values.items()})
