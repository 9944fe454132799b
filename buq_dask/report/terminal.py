"""Plain text laid out for a terminal or a pipe. Nothing is ever cut short."""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

WIDTH = 80
_GAP = "  "
_LONGEST_ALIGNED_NAME = 64
_ASCII = str.maketrans({"σ": "sigma", "±": "+/-", "×": "x", "−": "-", "£": "GBP"})


def write(*blocks: Sequence[str]) -> None:
    """Write blocks of lines to stdout, with an empty line between them."""
    sys.stdout.write(encodable("\n\n".join("\n".join(each) for each in blocks if each) + "\n"))
    sys.stdout.flush()


def encodable(text: str) -> str:
    """Text that stdout can take: a pipe on Windows has no σ."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    return text


def paragraphs(texts: Iterable[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(
        max(min(WIDTH, _screen_width() or WIDTH), 20),
        subsequent_indent=_GAP,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line for text in texts for line in wrapper.wrap(text)]


def table(rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Lines of a table whose first row is its head and whose first column holds names.

    `align` has < or > for each further column. Where the table would be too wide, a long name may
    reach into the room that a short number leaves beside it. On a screen, a name that still does
    not fit gets a line of its own; in a pipe a row stays one line, for grep.
    """
    widths = [max(cell_len(row[i]) for row in rows) for i in range(1, len(align) + 1)]
    tails = [_GAP.join(map(pad, row[1:], widths, align)) for row in rows]
    needs = [
        cell_len(row[0]) + len(_GAP) + cell_len(tail.lstrip() if align[0] == ">" else tail)
        for row, tail in zip(rows, tails, strict=True)
    ]
    screen = _screen_width()
    widest = screen or cell_len(tails[0]) + _LONGEST_ALIGNED_NAME
    width = max(cell_len(tails[0]), needs[0], *(need for need in needs if need <= widest))
    in_columns = max(cell_len(row[0]) for row in rows) + len(_GAP) + cell_len(tails[0])
    if in_columns <= (screen or WIDTH):
        width = in_columns
    lines = []
    for row, tail, need in zip(rows, tails, needs, strict=True):
        tail = tail.lstrip() if align[0] == ">" else tail
        if need > width and screen:
            lines += [row[0], pad(tail, width, ">")]
        else:
            lines.append(row[0] + " " * max(width - need, 0) + _GAP + tail)
    lines.insert(1, "-" * width)
    return [line.rstrip() for line in lines]


def pad(cell: str, width: int, side: str) -> str:
    room = " " * (width - cell_len(cell))
    return cell + room if side == "<" else room + cell


def _screen_width() -> int | None:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None
