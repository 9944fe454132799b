"""Compare names as people do: whatever their letter case and spacing."""

import re
import unicodedata
from collections.abc import Iterable


def folded(name: object) -> str:
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_]+", "", text)


def matches(wanted: str, names: Iterable[object]) -> list[str]:
    """The names that are `wanted` exactly, or else those that differ only in case and spacing."""
    known = [str(name) for name in names]
    return [name for name in known if name == wanted] or [
        name for name in known if folded(name) == folded(wanted)
    ]


def printable(name: str) -> str:
    """`name` without the characters that a terminal reads as a command."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "_", name)


def storable(name: str) -> str:
    """`name`, printable and without the characters that zarr reads as a path."""
    return re.sub(r"^\.|(?<=^zarr)\.(?=json$)|[/\\]", "_", printable(name))
