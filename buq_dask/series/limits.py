"""How large a series file may be. docs/limits.md states these."""

from pathlib import Path

from buq_dask.errors import BadInput

MAX_BYTES = 16 * 10**9  # of one file, decompressed
MAX_WORKBOOK_BYTES = 10**9  # of an xlsx file, decompressed
MAX_EXPANSION = 200  # decompressed over compressed size; real series reach about 20
EXPANSION_COUNTS_FROM = 50 * 10**6
MAX_COLUMNS = 20_000
MAX_LINE = 2**20  # characters


def refuse_past_size(size: int, path: Path, limit: int | None = None) -> None:
    limit = limit or MAX_BYTES
    if size > limit:
        raise BadInput(
            f"{path} is past the limit of {limit / 1e9:g} GB, decompressed. Split it, or keep "
            "only the series that the model needs."
        )


def refuse_past_expansion(size: int, compressed_size: int, path: Path) -> None:
    if size > max(EXPANSION_COUNTS_FROM, MAX_EXPANSION * compressed_size):
        raise BadInput(
            f"{path} decompresses to over {MAX_EXPANSION} times its size, which is the limit. If "
            "it really holds series, decompress it first."
        )
