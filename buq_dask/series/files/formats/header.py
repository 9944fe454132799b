"""Find the header among the first rows of a sheet: below titles, above units and data."""

import re
from collections import Counter
from itertools import accumulate, pairwise

from buq_dask.errors import BadInput
from buq_dask.series.files.numbers import MISSING, is_number
from buq_dask.series.files.table import HEAD_ROWS, Row, Spill, Table
from buq_dask.series.files.times.dates import looks_like_clock, looks_like_date
from buq_dask.series.units import parse_unit, unit_or_multiple

_YEAR = re.compile(
    r"(?:[wc]?y|(?:weather|climate)?[ _]?year)?[ _]?((?:19|20|21)\d\d)(?:\.0)?", re.I
)


def year_in(name: str) -> int | None:
    found = _YEAR.fullmatch(name)
    return int(found[1]) if found else None


def is_comment(row: Row) -> bool:
    return bool(row) and bool(re.match(r"#(?![A-Z/0]+[!?]?$)|```|//", row[0]))


def _kind(cell: str) -> str:
    if cell.casefold() in MISSING:
        return "missing"
    if is_number(cell) or looks_like_clock(cell):
        return "value"
    return "date" if looks_like_date(cell) else "text"


def _column_kinds(rows: list[Row]) -> Row:
    """What each column holds in the last rows, which are the likeliest to be data."""
    with_digits = [row for row in rows if not is_comment(row) and any(c[:1].isdigit() for c in row)]
    last = (with_digits or rows)[-21:]
    kinds = []
    for cells in zip(*last[len(last) // 3 :], strict=True):
        found = Counter(kind for kind in map(_kind, cells) if kind != "missing")
        kinds.append(found.most_common(1)[0][0] if found else "missing")
    return kinds


def _numbers_its_columns(row: Row, first_year: int | None) -> bool:
    """Whether a row of numbers is a header of years, or of 0, 1, 2."""
    cells = [cell for cell in row if cell]
    years = [year_in(cell) or 0 for cell in cells]
    if all(years) and all(a < b for a, b in pairwise(years)):
        return first_year in (None, years[0])
    return len(cells) > 3 and cells == [str(number) for number in range(len(cells))]


def _data_start(rows: list[Row], kinds: Row, first_year: int | None) -> int | None:
    values = [index for index, kind in enumerate(kinds) if kind == "value"]
    for at, row in enumerate(rows):
        if is_comment(row) or not any(row):
            continue
        found = [_kind(row[index]) for index in values]
        if "date" in kinds:
            key = kinds.index("date")
            below = next((other for other in rows[at + 1 :] if any(other)), row)
            if looks_like_date(row[key]) and ("value" in found or looks_like_date(below[key])):
                return at
            continue
        mostly_values = "text" not in found and 2 * found.count("value") > len(found)
        if mostly_values and not _numbers_its_columns(row, first_year):
            return at
    return None


def _with_spoilt_rows(above: list[Row], values: list[int], key: int) -> int:
    """Where data start, with the rows whose date is spoilt: they must not pass for a header."""
    start = len(above)
    filled = [at for at, row in enumerate(above) if any(row)]
    while filled:
        row = above[at := filled.pop()]
        cells = [row[index] for index in values]
        if 2 * sum(map(is_number, cells)) <= len(cells) or all(map(year_in, filter(None, cells))):
            break
        # Integers may be names, as of buses, but not right below a row of names.
        is_below_names = filled[-1:] == [at - 1] and all(above[at - 1][i] for i in values)
        is_titled = re.search(r"time|date|datum|snapshot", row[key], re.I)
        if is_titled or not (is_below_names or re.search(r"\d[.,:/-]\w", " ".join(row))):
            break
        start = at
    return start


def _is_unit(cell: str) -> bool:
    is_bare = re.fullmatch(r"[x×*]? ?[\d ,.'^]*[^\s\d(\[_]+", text := cell.strip("[]()"))
    return bool(is_bare and unit_or_multiple(text)) or (cell != "1" and bool(parse_unit(text)))


def _is_units(cells: Row) -> bool:
    bracketed = all(re.fullmatch(r"[\[(].*[\])]", cell) for cell in cells if cell)
    return bracketed or any(cell == "-" or _is_unit(cell) for cell in cells)


def _own_or_left(left: str, cell: str) -> str:
    """A merged cell has its text only in its first column."""
    return cell or left


def _are_distinct(names: Row) -> bool:
    named = list(filter(None, names))
    return len(set(named)) == len(named)


def _choose_names(above: list[Row], values: list[int]) -> tuple[int, Row] | None:
    """The lowest row that names the columns apart, if need be with the group names above it."""
    full = [
        (at, [row[index] for index in values])
        for at, row in enumerate(above)
        if 2 * sum(bool(row[index]) for index in values) > len(values)
    ]
    named = [(at, cells) for at, cells in full if not _is_units(cells)] or full
    if not named:
        return None
    at, cells = named[-1]
    if _are_distinct(cells) or at == 0:
        return at, above[at]
    higher = [above[at - 1][index] for index in values]
    if len(set(higher) - {""}) == len(values) and not _is_units(higher):
        return at - 1, above[at - 1]
    names, top = above[at], at
    while top and not _are_distinct([names[index] for index in values]):
        top -= 1
        if not _is_units([above[top][index] for index in values]):
            groups = list(accumulate(above[top], _own_or_left))
            names = [f"{groups[i]} {n}".strip() if i in values else n for i, n in enumerate(names)]
    # If no rows tell the columns apart, those above are titles, and the repeat is refused.
    return at, names if _are_distinct([names[index] for index in values]) else above[at]


def _padded(rows: list[Row], width: int) -> list[Row]:
    return [[cell.strip() for cell in row[:width]] + [""] * (width - len(row)) for row in rows]


def start_table(given: list[Row], origin: str, first_year: int | None) -> Table:
    """The table of a sheet that begins with the rows `given`, for the caller to add its cells."""
    rows = _padded(given, max(map(len, given), default=0))
    if not any(map(any, rows)):
        raise BadInput(f"{origin} is empty. Export it again.")
    kinds = _column_kinds([row for row in rows if any(row)])
    start = _data_start(rows, kinds, first_year)
    if start is None:
        raise BadInput(
            f"{origin} has no rows of times and numbers in its first {HEAD_ROWS} lines. It should "
            "have a header, then one row for each time."
        )
    values = [index for index, kind in enumerate(kinds) if kind == "value"]
    values = values or [index for index, kind in enumerate(kinds) if kind != "date"]
    above = [[""] * len(row) if is_comment(row) else row for row in rows[:start]]
    if "date" in kinds:
        start = _with_spoilt_rows(above, values, kinds.index("date"))
        above = above[:start]
    if start and not any(map(any, above)) and len(given[start - 1]) == len(given[start]) > 1:
        above[-1] = [rows[start - 1][0].lstrip("# "), *rows[start - 1][1:]]  # as numpy writes it
    at, names = _choose_names(above, values) or (start, [""] * len(kinds))

    units: dict[int, str] = {}
    for row in above[:at]:
        are_units = all(_is_unit(row[i]) for i in values)
        # Above one column, "Capacity, MW" is a note.
        if are_units and (len(values) > 1 or sum(map(bool, row)) == 1):
            units |= {i: row[i].strip("[]()") for i in values}
    for row in above[at + 1 : start]:
        names = [name or ("" if i in values else row[i]) for i, name in enumerate(names)]
        units |= {i: cell.strip("[]()") for i, cell in enumerate(row) if cell}
    data = [row for row in rows[start:] if any(row) and not is_comment(row)]
    width = max(len(given[start]), *(i + 1 for i, name in enumerate(names) if name or not i))
    notes = [row for row in rows[:at] if any(row)]
    names = [re.sub(r"^'(?=[-=+@])", "", " ".join(name.split())) for name in names[:width]]
    head = [row[:width] for row in data]
    return Table(origin, names, head, Spill(), first_row=start + 1, notes=notes, units=units)
