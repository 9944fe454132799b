"""How the hot loops are compiled.

They allocate nothing, so numba's reference counting is off: on tuples of arrays it would take
most of the time.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np

from buq_dask.solvers.kernel_cache import KernelCache

_F = TypeVar("_F", bound=Callable[..., Any])
njit: Any = numba.njit  # its type stubs lack the options below
_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
# Indices are stored unsigned, which spares a check at each use. Sums with them need a sign.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def entry(function: _F) -> _F:
    """Called from Python. Compiled at first use, and then kept on disk if there is a place."""
    kernel = njit(nogil=True, **_OPTIONS)(function)
    with suppress(Exception):  # as in a read-only install, with no home folder to write to either
        kernel._cache = KernelCache(function)
    return kernel


def inner(function: _F) -> _F:
    return njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: _F) -> _F:
    return njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def vectorised(function: _F) -> _F:
    """Its sums may be taken in any order."""
    options = {"forceinline": True, "fastmath": {"reassoc", "contract"}, **_OPTIONS}
    return njit(no_cpython_wrapper=True, **options)(function)
