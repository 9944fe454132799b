"""The series that a function says it reads."""

from collections.abc import Iterable

from buq_dask.errors import BadInput


def checked_series(given: object) -> tuple[str, ...]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise BadInput(f"buq.model: series is {given!r}. List names, as in ['demand', 'wind'].")
    texts = list(dict.fromkeys(map(str, names)))
    # A set has another order in each process, and the order is part of a study's identity.
    return tuple(sorted(texts) if isinstance(given, set | frozenset) else texts)
