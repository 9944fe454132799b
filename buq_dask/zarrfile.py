"""What is checked before any zarr store is opened."""

import json
import re
from pathlib import Path

from buq_dask.errors import BadInput


def refuse_pickles(store: Path) -> None:
    """A store may name pickle as its codec, and reading it would then run its author's code."""
    for pattern in (".zmetadata", "zarr.json", "*/.zarray", "*/zarr.json"):
        for file in store.glob(pattern):
            if _names_pickle(file):
                raise BadInput(
                    f"{store} contains pickled objects. Write it with only numbers and text."
                )


def _names_pickle(file: Path) -> bool:
    try:
        spelled_plainly = json.dumps(json.loads(file.read_bytes()))
    except (ValueError, RecursionError):
        raise BadInput(f"{file} is damaged. Write the folder again.") from None
    return bool(re.search(r'"(id|name)": "(numcodecs\.)?pickle"', spelled_plainly))
