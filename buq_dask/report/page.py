"""One HTML page that holds everything and loads nothing."""

import base64
import io
import json
import logging
import os
import tempfile
import warnings
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from buq_dask.errors import BadInput
from buq_dask.report import overview, panels, summary, tables
from buq_dask.report.text import MISSING, length_text, printable, significant
from buq_dask.statistics.sigma import whole

log = logging.getLogger(__name__)

# By this a page of ours is told from a file that must not be overwritten.
_MARK = '<meta name="generator" content="buq_dask">'
_PIXELS_PER_INCH = 125
_FIGURES: dict[str, tuple[Callable[[xr.Dataset], Figure], str]] = {
    "Estimates": (overview.plot_estimates, "Each estimate with ± 2σ, grouped by unit."),
    "Diagnostic": (
        panels.plot_diagnostic,
        "σ against the sample length. A σ that can be trusted is the same at every length, and "
        "lies in the band of the disjoint years where the study solved them.",
    ),
    "Required length": (
        panels.plot_required_length,
        "The years of demand and weather that a point estimate needs for a target σ.",
    ),
    "Correlation": (overview.plot_correlation, "How the outputs move together across samples."),
    "Replicates": (
        panels.plot_replicates,
        "Each output across samples. Where the shape is far from a bell, ± 2σ says less.",
    ),
    "Convergence": (
        panels.plot_convergence,
        "σ against the number of samples K. Where it has not settled, run more samples.",
    ),
}


def write_report(results: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write one self-contained HTML page: table, verdicts, warnings, figures and provenance.

    An earlier report at `path` is replaced. Any other file there is refused.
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
    estimates = summary.estimates(results)
    no_verdict, reasons = summary.split_reasons(estimates.reason)
    rows = [
        {
            "name": printable(row.Index),
            "numbers": summary.numbers(row),
            "unit": printable(row.unit),
            "verdict": row.verdict,
            "doubted": row.verdict in summary.DOUBTED,
            "reason": printable(reason),
        }
        for row, reason in zip(estimates.itertuples(), reasons, strict=True)
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = files("buq_dask.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        mark=_MARK,
        title=summary.title(results),
        basis=summary.basis(results),
        cautions=summary.cautions(results),
        warnings=summary.stored_warnings(results),
        verdicts=no_verdict or summary.tally(estimates.verdict),
        estimates=rows,
        parts=tables.part_rows(estimates),
        parts_note=tables.PARTS_NOTE,
        figures=[_figure(results, heading, *rest) for heading, rest in _FIGURES.items()],
        samples=_sample_rows(results),
        facts=_fact_rows(results),
        documents={name.title(): _document(results, name) for name in ("study", "model")},
    )


def _figure(
    results: xr.Dataset, heading: str, plot: Callable[[xr.Dataset], Figure], caption: str
) -> dict[str, Any]:
    log.info("Drawing: %s", heading.lower())
    section = {"heading": heading, "anchor": heading.lower().replace(" ", "-")}
    image = io.BytesIO()
    # Text is left to the browser, whose fonts have the letters that matplotlib's lack.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "buq", "savefig.bbox": None}
    with warnings.catch_warnings(), mpl.rc_context(settings):
        warnings.filterwarnings("ignore", "Glyph .* missing from|.* does not support .* natively")
        try:
            figure = plot(results)
        except BadInput as error:
            return {**section, "image": None, "caption": printable(error)}
        figure.savefig(image, format="svg", metadata={"Date": None})
    return {
        **section,
        "image": base64.b64encode(image.getvalue()).decode(),
        "caption": caption,
        "pixels": round(figure.get_figwidth() * _PIXELS_PER_INCH),
    }


def _sample_rows(results: xr.Dataset) -> list[list[str]]:
    rows = [["scheme", "length", "asked for", "solved", "failed", "median seconds"]]
    for pair in summary.asked_pairs(results):
        own, solved = summary.at(results, pair), summary.solved(results, pair)
        counts = int(own.requested), solved, sum(summary.failures(results, pair).values())
        seconds = own.seconds[own.status == summary.SOLVED]
        median = significant(float(seconds.median()), 2) if solved else MISSING
        rows.append([pair[0], length_text(pair[1]), *(f"{n:,}" for n in counts), median])
    return rows


def _fact_rows(results: xr.Dataset) -> list[list[str]]:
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
    return [[name, printable(value)] for name, value in facts.items()]


def _document(results: xr.Dataset, name: str) -> str:
    text = json.dumps(json.loads(results.attrs.get(name, "null")), indent=2, ensure_ascii=False)
    return "\n".join(map(printable, text.split("\n")))
