"""Fill the page's template, and put it in its place."""

import base64
import hashlib
import io
import json
import tempfile
import warnings
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib as mpl
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from buq_dask.errors import BadInput
from buq_dask.kinds import part_of
from buq_dask.report import answer, selection, summary, tables, weather
from buq_dask.report.figures import canvas, geography, overview
from buq_dask.report.methods import methods_paragraph
from buq_dask.report.page import details
from buq_dask.report.text import printable, significant
from buq_dask.statistics.influence import influence
from buq_dask.statistics.labels import array_labels
from buq_dask.statistics.sigma import whole
from buq_dask.types import PathLike

# By this a page of ours is told from a file that must not be overwritten.
_MARK = '<meta name="generator" content="buq_dask">'
# At which a figure's letters are as large as the table's.
_PIXELS_PER_INCH = 125
_PHONE_WIDTH = 3.3  # inches


class _Picture(NamedTuple):
    """SVG in base 64. Without any, the caption says why."""

    caption: str
    wide: str = ""
    narrow: str = ""
    pixels: int = 0


class _Column(NamedTuple):
    heading: str
    look: str  # its classes in page.css
    sort: str  # the key of a row that it sorts by
    labelled: bool = False  # on a phone, where it has no column to stand in


class _Driver(NamedTuple):
    row: int
    name: str
    words: str


def write_report(results: xr.Dataset, path: PathLike) -> None:
    """Write one HTML page that leads with the answer, and needs no other file and no network.

    A few sentences and the figure of capacities and cost come first. Then follow a table of every
    output with its plots, the weather that drives them, and the provenance.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results` or `compare`. The run need not have finished.
    path : str or path
        The page. An earlier report there is replaced, and any other file is refused.

    Returns
    -------
    None

    Examples
    --------
    >>> import buq_dask as buq
    >>> def demand(sample):
    ...     return {"mean": sample.demand_region2.values.mean()}
    >>> results = buq.run(demand, "synthetic", samples=20, progress=False)
    >>> buq.write_report(results, "report.html")
    """
    results, path = whole(results), Path(path).expanduser().resolve()
    try:
        _check_target(path)
        # Made before the figures, so that a folder that cannot be written shows at once.
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".buq-report-") as folder:
            draft = Path(folder, "page.html")
            draft.write_text(_page(results), encoding="utf-8")
            draft.replace(path)
    except OSError as error:
        raise BadInput(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def _check_target(path: Path) -> None:
    if not path.parent.is_dir():
        raise BadInput(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    if not path.exists():
        return
    if not path.is_file():
        raise BadInput(f"{path} is not a file. Give the page a name, such as report.html.")
    with path.open("rb") as file:
        start = file.read(500)
    if start and _MARK.encode() not in start:
        raise BadInput(f"{path} exists and is not a buq report. Choose another name, or remove it.")


def _page(results: xr.Dataset) -> str:
    found = summary.estimates(results)
    table, moved = found.table, None
    try:
        moved = influence(results)
        influence_note = weather.basis(moved)
    except BadInput as error:
        influence_note = str(error)
    shared, plots = details.plot_data(results, found, moved)
    headlines, leading = selection.headlines(table), selection.capacities_and_cost(table)
    order = list(dict.fromkeys([*headlines, *table.index]))
    rows = [_row(row, row.Index in headlines) for row in table.loc[order].itertuples()]
    labels = pd.DataFrame(array_labels(results), table.index).loc[order]
    for key, column in labels.items():
        for row, label in zip(rows, column, strict=True):
            row[f"label_{key}"] = printable(label)
    drivers = [
        _Driver(order.index(name), printable(name), plots[name]["influence"]["words"])
        for name in dict.fromkeys(
            [*table.relative[leading].sort_values(ascending=False).index, *headlines]
        )
        if "influence" in plots.get(name, ())
    ]
    script = _read("charts.js") + _read("table.js") + _read("export.js")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    columns = _columns(table)
    return environment.from_string(_read("page.html")).render(
        mark=_MARK,
        style=_read("page.css"),
        script=script,
        # The browser runs no script but this one, whatever users' text may hold.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=shared | {"rows": rows, "caution": " ".join(summary.cautions(results))},
        plots=[plots.get(name) for name in order],
        title=summary.title(results),
        cautions=summary.cautions(results),
        answer=filter(None, answer.sentences(results, table)),
        estimates=_picture(
            f"{', '.join(map(printable, leading))}, each with its 95% confidence interval.",
            lambda width: overview.draw_estimates(results, found, leading, width=width),
            _PHONE_WIDTH,
        ),
        capacity_map=_map(results),
        notes=[*summary.design_notes(results), *filter(None, [found.remark])],
        warnings=summary.stored_warnings(results),
        verdicts=" ".join(
            [summary.tally("Verdicts", table.verdict), *tables.difference_notes(results)]
        ),
        columns=columns,
        labels=list(labels),
        plain_rows=[
            [column.heading for column in columns],
            *([row["name"], *row["cells"], row["verdict"]] for row in rows),
        ],
        bias=tables.bias_rows(table.loc[headlines]),
        bias_note=tables.BIAS_NOTE,
        one_sided=answer.one_sided(results),
        influence_note=influence_note,
        drivers=drivers,
        ranking=weather.ranking(results, table),
        key=summary.verdict_key(table),
        methods=methods_paragraph(results, found),
        correlation=_picture(
            "How the headline outputs move together.",
            lambda _: overview.draw_correlation(results, table, headlines),
        ),
        solves=_solve_rows(results),
        facts=_facts(results),
        documents={name.title(): _document(results, name) for name in ("study", "model")},
    )


def _map(results: xr.Dataset) -> _Picture | None:
    if "geography" not in results.attrs or "compared" in results.attrs:
        return None
    caption = "A map of the capacities and lines, with their intervals."
    return _picture(caption, lambda width: geography.draw_map(results, None, width), _PHONE_WIDTH)


def _read(name: str) -> str:
    return files("buq_dask.report.page").joinpath(name).read_text(encoding="utf-8")


def _columns(table: pd.DataFrame) -> list[_Column]:
    """The name, then those of a row's `cells`, then the verdict."""
    compared = "difference" in table
    columns = [
        _Column("output", "name", "name"),
        _Column("b − a" if compared else "estimate", "number", "point"),
        _Column(summary.INTERVAL, "word", "reach"),
        _Column("unit", "unit", "unit"),
    ]
    if compared:
        columns.append(_Column("b > a", "number", "share", labelled=True))
        columns.append(_Column("beyond noise", "word", "difference", labelled=True))
    else:
        columns.append(_Column("± %", "number relative", "relative"))
    return [*columns, _Column("verdict", "verdict", "verdict")]


def _row(row: Any, is_headline: bool) -> dict[str, Any]:
    """The keys are table.js's."""
    shown = [*summary.numbers(row), printable(row.unit)]
    reason = row.reason
    if hasattr(row, "sigma_total"):
        errors = (summary.with_error(row, 2 * getattr(row, p))[1] for p in summary.SIGMA_PARTS)
        reason += (
            " Two standard errors are {} from the weather, {} from the parameters, and {} in all."
        ).format(*errors)
    if hasattr(row, "bias") and row.varies:
        reason += f" The aggregation's bias is {row.bias:.3g}, and σ is {row.best_sigma:.3g}."
    if hasattr(row, "difference"):
        shown += [summary.share_text(row.share_positive), row.difference]
        keys = {"share": details.plain(row.share_positive), "difference": row.difference}
    else:
        shown.append(summary.percent(row.relative) if row.varies and row.relative > 0 else "")
        keys = {"relative": details.plain(row.relative)}
    return keys | {
        "name": printable(row.Index),
        "cells": shown,
        "unit": printable(row.unit),
        "kind": printable(part_of(row.kind)),
        "point": details.plain(row.point, 10),
        "low": details.plain(row.low, 10),
        "high": details.plain(row.high, 10),
        "reach": details.plain(row.high - row.low),
        "verdict": row.verdict,
        "reason": printable(reason.strip()),
        "doubted": bool(row.doubted),
        "headline": is_headline,
    }


def _picture(caption: str, draw: Callable[[float], Figure], *other_widths: float) -> _Picture:
    # Text is left to the browser, whose fonts have the letters that matplotlib's lack.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "buq", "savefig.bbox": None}
    with warnings.catch_warnings(), mpl.rc_context(settings):
        warnings.filterwarnings("ignore", "Glyph .* missing from|.* does not support .* natively")
        try:
            figures = [draw(width) for width in (canvas.WIDTH, *other_widths)]
        except BadInput as error:
            return _Picture(printable(error))
        wide, *narrow = map(_encoded, figures)
    pixels = round(figures[0].get_figwidth() * _PIXELS_PER_INCH)
    return _Picture(caption, wide, "".join(narrow), pixels)


def _encoded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return base64.b64encode(image.getvalue()).decode()


def _solve_rows(results: xr.Dataset) -> list[list[str]]:
    rows = [["solves", "asked for", "solved", "failed", "median seconds"]]
    for each in summary.solves(results):
        counts = (f"{n:,}" for n in (each.asked, each.solved, each.failed))
        rows.append([f"{each.noun}s{each.of}", *counts, significant(each.median_seconds, 2)])
    return rows


def _facts(results: xr.Dataset) -> dict[str, str]:
    attrs = results.attrs
    versions = json.loads(attrs.get("versions", "{}"))
    facts = {
        "series": attrs.get("series_name"),
        "synthetic": "yes" if summary.is_synthetic(results) else "no",
        "series hash": attrs.get("series_hash"),
        "point estimate": f"{attrs['n_O']:,.15g} hours",
        "source period": f"{attrs['n_source']:,.15g} hours",
        "seed": attrs.get("seed"),
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
    return {name: printable(value) for name, value in facts.items()}


def _document(results: xr.Dataset, name: str) -> str:
    text = json.dumps(json.loads(results.attrs.get(name, "null")), indent=2, ensure_ascii=False)
    return "\n".join(map(printable, text.split("\n")))
