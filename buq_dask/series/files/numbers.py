"""Cells as numbers, with either decimal mark and any thousands separator."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from buq_dask.errors import BadInput

MISSING = {
    *("", "-", "--", "---", "–", "—", "?", ":", "..", "...", "\\n", "<na>", "#n/a", "#nv", "#n/v"),
    *("na", "n/a", "n.a.", "n/e", "nd", "n/d", "n.d.", "n.v.", "k.a.", "nan", "null", "none"),
    *("nil", "n.a", "n. a.", "nat", "-nan", ".", "no data available"),
    *("missing", "empty", "blank", "no data", "nodata", "no value", "not available"),
    *("unavailable", "undefined", "unknown", "invalid"),
}
_PLACEHOLDERS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999)
_SPACES = ' \t"\xa0\u202f'


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+"
    in_lakhs = rf"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    digits = rf"(?:[0-9]+|{grouped}|{in_lakhs})(?:{decimal}[0-9]*)?|{decimal}[0-9]+"
    return rf"^[-+]?(?:{digits})(?:[eE][-+]?[0-9]+)? ?%?$"


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_EITHER = re.compile("|".join(_PATTERNS.values()))


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")


def is_number(cell: str) -> bool:
    return bool(_EITHER.match(cell if cell.isascii() else _plain(cell)))


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def trimmed(cells: pa.Array) -> pa.Array:
    """Cells as text with nothing around it, and with ASCII for other digits, signs and spaces."""
    text = pc.utf8_trim(pc.fill_null(cells.cast(pa.string()), ""), _SPACES)
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    coded = text.dictionary_encode()
    plain = [_plain(cell) for cell in coded.dictionary.to_pylist()]
    return pa.array(plain, pa.string()).take(coded.indices)


def mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)


def is_missing(text: pa.Array) -> np.ndarray:
    return mask(pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING))))


def is_word(cell: str) -> bool:
    return not is_number(cell) and cell.casefold() not in MISSING


def are_numbers(text: pa.Array) -> np.ndarray:
    return _fits(text, _EITHER.pattern)


def is_zero(text: pa.Array) -> np.ndarray:
    return _fits(text, r"^[-+]?(0+[.,]?0*|[.,]0+)([eE][-+]?[0-9]+)?$")


def _fits(text: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(text, pattern))


def _shown_mark(text: pa.Array) -> str | None:
    """The decimal mark of the cells that can be read only one way, such as 0.5 or 1.234,5."""
    point, comma = (_fits(text, pattern) for pattern in _PATTERNS.values())
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    return None if points == commas == 0 else "." if points >= commas else ","


def _mark_by_grouping(text: pa.Array) -> str | None:
    """A column with many such as 906, and also 1,780, has neither fixed nor trimmed decimals."""
    if _fits(text, r"^-?[1-9][0-9]{2}$").sum() < 10:
        return None
    if _fits(text, r",[0-9]{2}0$").any():
        return "."
    return "," if _fits(text, r"\.[0-9]{2}0$").any() else None


def decimal_mark(head: list[str], columns: Iterable[pa.Array], usual: str | None) -> str | None:
    """The decimal mark that the cells show, or None if it is unknown. The `head` is tried first."""
    if mark := _shown_mark(trimmed(pa.array(head, pa.string()))):
        return mark
    by_grouping, has_commas = None, False
    for cells in filter(is_text, columns):
        text = trimmed(cells)
        text = text.filter(pc.match_substring_regex(text, r"^[-+.,0-9][-+.,0-9eE' %]*$"))
        if mark := _shown_mark(text):
            return mark
        has_commas = has_commas or bool(_fits(text, ",").any())
        by_grouping = by_grouping or _mark_by_grouping(text)
    return usual if usual and not has_commas else by_grouping


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # NaN where missing
    are_percentages: bool = False


def first_placeholder(values: np.ndarray) -> int | None:
    """Where a number such as -999 first stands, if all the negative values are of that kind."""
    negative = np.flatnonzero(values < 0)
    if len(negative) and np.isin(values[negative], _PLACEHOLDERS).all():
        return int(negative[0])
    return None


def without_words(cells: pa.Array, words: Sequence[str]) -> pa.Array:
    """`cells`, emptied where they hold one of the user's words for a missing value."""
    if not words or not is_text(cells):
        return cells
    listed = pc.utf8_lower(trimmed(pa.array(words, pa.string())))
    return pc.if_else(pc.is_in(pc.utf8_lower(trimmed(cells)), listed), None, cells)


def without_marks(values: np.ndarray, words: Sequence[str]) -> np.ndarray:
    """`values`, with NaN for those of the words that are numbers, however the file spells them."""
    for mark in pd.to_numeric(list(words), errors="coerce"):
        # A file may hold the mark in single precision.
        values = np.where(np.isclose(values, mark, rtol=1e-7, atol=0), np.nan, values)
    return values


def _floats(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _without_parsing(cells: pa.Array, decimal: str | None) -> np.ndarray | None:
    if is_text(cells) and decimal != ".":
        return None
    try:
        return _floats(cells)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def parse_numbers(
    cells: pa.Array, decimal: str | None, place: Callable[[int], str], *, required: bool = True
) -> Numbers | None:
    """The numbers in `cells`. Unless `required`, a column that is mostly text gives None."""
    if (values := _without_parsing(cells, decimal)) is not None:
        return Numbers(values)
    text = trimmed(cells)
    missing, valid = is_missing(text), _fits(text, _PATTERNS[decimal or "."])
    if (bad := ~valid & ~missing).any():
        other_mark = are_numbers(text)
        if not required and other_mark.sum() < (~missing & ~other_mark).sum():
            return None
        at = int(bad.argmax())
        cell = text[at].as_py()[:40]
        cure = (
            "Correct it or, if it represents a missing value, give `buq data import --missing "
            f"{shlex.quote(cell)}`."
        )
        if other_mark[at]:
            cure = (
                f"The file's decimal mark is read as '{decimal or '.'}'. Use the same one in all "
                "cells."
            )
        raise BadInput(f"{place(at)}: {cell!r} is not a number. {cure}")
    if decimal is None and (unsettled := _fits(text, "[.,]") & valid).any():
        at = int(unsettled.argmax())
        raise BadInput(
            f"{place(at)}: {text[at].as_py()!r} may have a decimal mark or a thousands separator, "
            "and the file does not show which. Give the decimal mark: `buq data import --decimal "
            ".` or `--decimal ,`."
        )
    percent = mask(pc.ends_with(text, "%"))
    if percent.any() and (bare := valid & ~percent).any():
        raise BadInput(
            f"{place(int(bare.argmax()))}: the column mixes percentages with plain numbers. Write "
            "all of them in the same way."
        )
    for extra in ("." if decimal == "," else ",", " ", "'", "%", "+"):
        text = pc.replace_substring(text, extra, "")
    text = pc.if_else(pa.array(valid), pc.replace_substring(text, ",", "."), None)
    return Numbers(_floats(text), bool(percent.any()))
