"""What a solve will take, from the size of its template. `scripts/benchmark forecast` checks it."""

from buq_dask.lp.stretch import MANY_CAPACITIES, stretches_for
from buq_dask.lp.template import Template
from buq_dask.models.base import Footprint

_PROCESS_BYTES, _FRAMEWORK_BYTES = 280e6, 80e6  # of the libraries, before any solve
# By solver: the bytes for each column, row and entry, and the power of the steps in its time.
# Those of PIQP and HiGHS, which rarely come first, are estimates.
_RATES = {"fast": (10, 1.0), "interior": (160, 1.25), "piqp": (300, 1.3), "direct": (300, 2.0)}
_STRETCHED_BYTES = 110  # of a solve in stretches, on a working set
_CHOOSING_STEPS = 730
_LARGE = 10_000_000  # columns, rows and entries. A smaller solve takes under a minute


def footprint_of(template: Template, steps: int, solver: str, *, has_framework: bool) -> Footprint:
    (rows, columns), entries = template.untimed, template.families[template.entries]
    timed = int(((entries["row"] >= rows) | (entries["column"] >= columns)).sum())
    size = steps * (len(template.rows) - rows + len(template.columns) - columns + timed)
    each, growth = _RATES[solver]
    if solver == "interior" and stretches_for(template, steps, 1) > 1:
        each = _STRETCHED_BYTES
    peak = _PROCESS_BYTES + has_framework * _FRAMEWORK_BYTES + each * size
    can_be_split = solver == "interior" and stretches_for(template, steps, 2, is_asked=True) > 1
    slow_until = _CHOOSING_STEPS if solver == "interior" and columns >= MANY_CAPACITIES else 0
    return Footprint(peak, growth, can_be_split, can_be_split and size > _LARGE, slow_until)
