"""Work that is shared between threads. The compiled loops release the GIL."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_T = TypeVar("_T")


def side_by_side(threads: int, function: Callable[..., _T], *arguments: Iterable[Any]) -> list[_T]:
    """As `map`. The results are in order, so that their sum is the same in every run."""
    if threads == 1:
        return list(map(function, *arguments))
    # A pool that was kept would be dead in a forked child. A new one takes 0.1 ms.
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, *arguments))
