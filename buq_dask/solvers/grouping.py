"""Count within groups, in one pass: sorting millions of columns would take too long."""

import numpy as np

from buq_dask.solvers.compiling import entry


def rank_in_group(groups: np.ndarray) -> np.ndarray:
    rank = np.empty(len(groups), np.int64)
    _count_off(groups.astype(np.int64), np.zeros(groups.max(initial=0) + 1, np.int64), rank)
    return rank


@entry
def _count_off(groups: np.ndarray, seen: np.ndarray, rank: np.ndarray) -> None:
    for index in range(len(groups)):
        rank[index] = seen[groups[index]]
        seen[groups[index]] += 1
