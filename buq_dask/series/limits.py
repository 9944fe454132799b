"""How large a series file may be. docs/limits.md states these."""

from buq_dask.errors import BadInput

MAX_BYTES = 16 * 10**9  # of one file, decompressed
MAX_WORKBOOK_BYTES = 10**9  # of an xlsx file, decompressed, or an xls file
MAX_MARKUP_BYTES = 2 * 10**8  # of an HTML or XML file, whose cells are all held in memory
MAX_EXPANSION = 200  # decompressed over compressed size; real series reach about 20
EXPANSION_COUNTS_FROM = 50 * 10**6  # less does no harm, however it was packed
MAX_COLUMNS = 20_000  # also the series of a long table
MAX_FILES = 20_000  # in one archive: a file a day for 50 years
MAX_LINE = 2**20  # characters


def refuse_past_size(size: int, origin: object, limit: int | None = None) -> None:
    limit = limit or MAX_BYTES
    if size > limit:
        raise BadInput(
            f"{origin} exceeds the limit of {limit / 1e9:g} GB when it is decompressed. Split it, "
            "or keep only the series that the model needs."
        )
