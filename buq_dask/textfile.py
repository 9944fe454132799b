"""Decode text as editors and spreadsheets save it."""

import codecs
import re

from buq_dask.errors import warn

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# The `errors` of a decoder. A wrong code page garbles names, in plain sight, and never digits.
OR_WINDOWS_1252 = "buq_dask.windows_1252"
codecs.register_error(OR_WINDOWS_1252, _as_windows_1252)


def warn_of_code_page(head: bytes, origin: object, cure: str) -> None:
    """Western text has few accents in a row. Longer runs are of another code page."""
    is_utf8 = "\ufffd" not in head.decode("utf-8", "replace")[:-1]  # the end may be cut
    if not is_utf8 and re.search(rb"[\x80-\xff]{3}|([\x80-\xff][@-~]?){4}", head):
        warn(
            f"{origin} is not UTF-8, and is read as Windows-1252, which may garble its names. "
            + cure
        )


def marked_encoding(head: bytes) -> str:
    """The encoding that the first bytes of a file show, or else UTF-8."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    if 0 not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return "utf-8"
