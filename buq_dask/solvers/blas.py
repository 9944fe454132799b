"""Keep BLAS from starting a thread for each core on top of ours."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which is found only once loaded
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with ExitStack() as stack:
        for library in _libraries():
            # The count is the process's, so a solve that overlaps another must not restore its 1.
            if (before := library.num_threads or 1) > 1:
                library.set_num_threads(1)
                stack.callback(library.set_num_threads, before)
        yield
