"""From what a user asks to import, to the series to take from each file."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from buq_dask import yamlfile
from buq_dask.errors import BadInput
from buq_dask.series.files.options import Alignment, Dialect, ImportFile, SeriesFiles

Files = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Columns = str | Sequence[str | tuple[str, str]] | Mapping[str, str]


@dataclass(frozen=True)
class SeriesRequest:
    """With no name, a series keeps its column's. With no column either, all are wanted."""

    name: str | None
    spec: SeriesFiles


@dataclass(frozen=True)
class Selection:
    requests: list[SeriesRequest]
    alignment: Alignment
    folder: Path

    def by_file(self) -> dict[tuple[Path, Dialect], list[SeriesRequest]]:
        """The requests, grouped so that each file is read once."""
        grouped: dict[tuple[Path, Dialect], list[SeriesRequest]] = {}
        for request in self.requests:
            paths = [
                path for pattern in request.spec.files for path in _expand(pattern, self.folder)
            ]
            for path in dict.fromkeys(paths):
                grouped.setdefault((path, request.spec.dialect), []).append(request)
        return grouped


def _expand(pattern: str, folder: Path) -> list[Path]:
    literal = folder / Path(pattern).expanduser()
    if literal.exists() or not any(sign in pattern for sign in "*?["):
        return [literal]
    found = glob.glob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
    # Excel keeps a ~$ file beside each open workbook.
    paths = [folder / name for name in sorted(found) if not Path(name).name.startswith("~$")]
    if not paths:
        raise BadInput(f"No file matches {literal}. Check the pattern.")
    return paths


class _Options(SeriesFiles, Alignment):
    """The options for importing without an import file."""

    name: str | None = None


def _named_columns(columns: Columns | None) -> list[tuple[str | None, str | None]]:
    if isinstance(columns, Mapping):
        columns = list(columns.items())
    listed = columns if isinstance(columns, list | tuple) else [columns]
    if columns is None or not listed:
        return [(None, None)]
    return [
        (str(each[0]), str(each[1])) if isinstance(each, tuple) else (None, str(each))
        for each in listed
    ]


def _from_import_file(source: Path | Mapping[str, Any], options: dict[str, Any]) -> Selection:
    if extra := [key for key in options if key not in Alignment.model_fields]:
        raise BadInput(
            f"'{extra[0]}' cannot be given with an import file. Put it under its series."
        )
    given = yamlfile.read_yaml(source) if isinstance(source, Path) else dict(source)
    origin, folder = (
        (str(source), source.parent) if isinstance(source, Path) else ("import", Path())
    )
    given.update(options)
    found = yamlfile.validate(ImportFile, given, origin)
    return Selection([SeriesRequest(*each) for each in found.series.items()], found, folder)


def select(source: Files | Mapping[str, Any], options: dict[str, Any]) -> Selection:
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(source, Mapping):
        return _from_import_file(source, options)
    files = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(files, Sequence):
        raise BadInput(f"import: got {type(source).__name__}. Give paths, or an import file.")
    if len(files) == 1 and Path(files[0]).suffix.lower() in (".yaml", ".yml"):
        return _from_import_file(Path(files[0]).expanduser(), options)
    columns = _named_columns(options.pop("columns", None))
    found = yamlfile.validate(_Options, {**options, "files": list(files)}, "import")
    if found.name and len(columns) > 1:
        raise BadInput("import: 'name' is for one series. Name several as `--column NAME=COLUMN`.")
    requests = [
        SeriesRequest(
            name or found.name, found.model_copy(update={"column": column or found.column})
        )
        for name, column in columns
    ]
    return Selection(requests, found, Path())
