"""The name, the unit and the ensemble member of each series in a table."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from buq_dask.errors import BadInput
from buq_dask.series.files import numbers, stated
from buq_dask.series.files.formats.arrays import names_members
from buq_dask.series.files.layouts import RowGroup
from buq_dask.series.files.options import Dialect
from buq_dask.series.files.table import Table
from buq_dask.series.files.times.timing import Timing
from buq_dask.series.units import (
    Unit,
    is_other_quantity,
    multiple_in,
    parse_unit,
    split_header,
    unit_or_multiple,
    unit_within,
    without_unit,
)

_SAYS_NOTHING = re.compile(r"(obs_?)?values?|val|wert|valeur|valor|quantity|data|[kmg]wh?", re.I)


def _unit_of_label(label: str) -> Unit | None:
    return multiple_in(label, or_size=False) or split_header(label)[1]


@dataclass(frozen=True)
class Column:
    """One series as its file has it."""

    stem: str  # from the header
    times: np.ndarray
    values: np.ndarray
    unit: Unit | None
    in_utc: bool
    marked_ends: bool
    label: str = ""  # from the keys of a long table
    member: str | None = None  # of an ensemble

    @property
    def name(self) -> str:
        return "_".join(filter(None, (self.stem, self.label)))

    @property
    def is_share(self) -> bool:
        values = self.values[~np.isnan(self.values)]
        return bool(len(values) and values.min() >= 0 and values.max() <= 1 and (values % 1).any())


@dataclass(frozen=True)
class Labels:
    table: Table
    rows: np.ndarray
    groups: list[RowGroup]
    dialect: Dialect
    is_alone: bool  # the table has one quantity: one column of numbers, or one for each year
    are_years: bool

    @cached_property
    def _member_key(self) -> int | None:
        keys = self.groups[0].labels
        return next((i for i in keys if names_members(self.table.names[i], self.dialect)), None)

    @cached_property
    def of_groups(self) -> list[str]:
        """The keys of each group, without their units and without an ensemble's member."""
        return [
            "_".join(
                without_unit(each) for i, each in group.labels.items() if i != self._member_key
            )
            for group in self.groups
        ]

    @cached_property
    def _of_countries(self) -> set[str]:
        """The headers in which MW or TW is a country, as in load_MW beside load_ZM."""
        code = re.compile(r"(?<![^\W_])[A-Z]{2}(?![^\W_])")
        names = set(self.table.names)
        doubtful = {name for name in names if any(map(parse_unit, code.findall(name)))}
        forms = {code.sub("#", name) for name in names - doubtful}
        return {name for name in doubtful if code.sub("#", name) in forms}

    def stem(self, index: int) -> str:
        header = "" if self.are_years else self.table.names[index]
        header = header if header in self._of_countries else without_unit(header)
        if all(self.of_groups) and self.is_alone and _SAYS_NOTHING.fullmatch(header or "value"):
            return ""
        if header:
            return header
        stem = Path(self.table.origin).name.split(".")[0]
        return stem if self.is_alone else f"column_{index + 1}"

    @cached_property
    def _shared_units(self) -> list[Unit | None]:
        """For each group, the unit that its label, a column of units or the notes state."""
        table, noted = self.table, stated.unit_in_notes(self.table)
        units = [
            next(filter(None, map(_unit_of_label, group.labels.values())), noted)
            for group in self.groups
        ]
        for index, name in enumerate(table.names):
            if re.fullmatch(stated.UNIT_KEY, name, re.I) and any(
                (numbers.is_word(cell) and parse_unit(cell)) or multiple_in(cell)
                for cell in table.sample(index)
            ):
                cells = table.text(index, self.rows)
                for n, group in enumerate(self.groups):
                    said = set(cells.take(group.positions).unique().to_pylist()) - {""}
                    if len(found := set(map(unit_or_multiple, said))) > 1:
                        raise BadInput(
                            f"{table.origin}: column {name!r} gives one series the units "
                            f"{' and '.join(sorted(said)[:3])}. Use a separate file for each unit."
                        )
                    units[n] = found.pop() if found else units[n]
        return units

    def _unit(self, column: Column, index: int, shared: Unit | None) -> Unit | None:
        header, noted = self.table.names[index], stated.noted(self.table, index)
        header = "" if header in self._of_countries else header
        own = _unit_of_label(header) or unit_or_multiple(noted)
        # Beside other columns, MW may be Malawi.
        if not own and self.is_alone and _SAYS_NOTHING.fullmatch(header):
            own = parse_unit(header)
        if not own and not column.is_share and not _SAYS_NOTHING.fullmatch(header):
            own = unit_within(header)
        has_another = noted or re.search(r"[\[(]", header) or is_other_quantity(column.name)
        if own or not shared or has_another:
            return own
        return None if not shared.is_share and not self.is_alone and column.is_share else shared

    def column(self, index: int, group: int, timing: Timing, found: numbers.Numbers) -> Column:
        key = self._member_key
        column = Column(
            stem=self.stem(index),
            label=self.of_groups[group],
            member=self.table.members.get(index) if key is None else self.groups[group].labels[key],
            times=timing.times,
            values=found.values / 100 if found.are_percentages else found.values,
            unit=parse_unit("1") if found.are_percentages else None,
            in_utc=timing.in_utc,
            marked_ends=timing.marked_ends,
        )
        unit = column.unit or self._unit(column, index, self._shared_units[group])
        if not unit and not is_other_quantity(column.name):
            names = (self.table.names[index], *self.groups[group].labels.values())
            unit = next(filter(None, map(multiple_in, names)), None)
        # Beside capacity factors, 100 MW is the plant's size.
        if unit and unit.factor != 1 and column.is_share:
            unit = multiple_in(self.table.names[index], or_size=False)
        return replace(column, unit=unit)
