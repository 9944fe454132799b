"""What results record of the study that made them."""

import json
import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import xarray as xr

from buq_dask import __version__
from buq_dask.models.base import Model, Sample
from buq_dask.series import series_hash
from buq_dask.series.metadata import metadata_hashes, unit_hashes
from buq_dask.study import inputs
from buq_dask.study.settings import Study

_LIBRARIES = "numpy scipy xarray zarr dask distributed cvxpy highspy numba piqp pypsa calliope"


def span(series: xr.Dataset) -> str:
    first, last = series["time"].values[[0, -1]].astype("datetime64[s]")
    return f"{first}/{last}"


def _whole_if_so(hours: float) -> float:
    return round(hours) if abs(hours - round(hours)) < 1e-6 else hours


def identity(
    study: Study, model: Model, used: inputs.Periods, distributions: dict[str, Any]
) -> dict[str, Any]:
    """What another run must share with this one to add to its store."""
    identity = {
        "model": json.loads(json.dumps(model.describe())),
        "solver": study.solver.value,
        "series": series_hash(used.both),
        "detrend": study.detrend,
        "point_period": span(used.point),
        "source_period": span(used.source),
        "seed": study.seed,
        **used.left_out,
        **model.describe_solving(),
    }
    if "years" in study.lengths or study.jackknife:
        identity["first_month"] = study.first_month
    if distributions:
        identity["parameters"] = distributions
    return identity


def label_attrs(series: xr.Dataset) -> dict[str, Any]:
    """Whether the series are synthetic, or modelled."""
    modelled = {"modelled": str(series.attrs["modelled"])} if "modelled" in series.attrs else {}
    return {"synthetic": int(series.attrs["synthetic"]), **modelled}


def attrs(
    model: Model, identity: dict[str, Any], *, point: Sample, source: Sample
) -> dict[str, Any]:
    needs = model.needs()
    return {
        "n_O": _whole_if_so(point.hours),
        "n_source": _whole_if_so(source.hours),
        "step_hours": source.step_hours,
        "seed": identity["seed"],
        "point_period": identity["point_period"],
        "source_period": identity["source_period"],
        "model_name": model.name,
        "series_roles": json.dumps(None if needs is None else dict(needs)),
        "series_hash": identity["series"],
        "model": json.dumps(identity["model"]),
        "versions": json.dumps(_versions()),
        **{key: identity[key] for key in ("point_without", "source_without") if key in identity},
        **({"aggregate": str(model.solving.aggregate)} if model.solving.aggregate else {}),
        **({"geography": json.dumps(places)} if (places := model.geography()) else {}),
    }


def metadata_attrs(series: xr.Dataset, model: Model) -> dict[str, str]:
    """The rest of the series' identity. Earlier releases would refuse it in `identity`."""
    if model.gets_dataset:
        return {"series_metadata": json.dumps(metadata_hashes(series))}
    return {} if model.step_hours is None else {"series_metadata": json.dumps(unit_hashes(series))}


def stated(study: Study, series: Any) -> dict[str, Any]:
    """The study as JSON. The cluster and `split` are left out: they have no say in the results."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if value is None or isinstance(value, str | int | float):
            return value
        return (
            str(value)
            if hasattr(value, "item") and not value.shape
            else f"<{type(value).__name__}>"
        )

    stated = study.model_dump(exclude={"model", "series", "cluster", "split"}, exclude_none=True)
    stated["solver"] = study.solver.value
    if study.samples.relative_error is None:
        stated["samples"] = study.samples.max
    where = series.absolute() if isinstance(series, Path) else series
    return plain(
        {"model": study.model, "series": where if isinstance(where, str | Path) else None, **stated}
    )


def _versions() -> dict[str, str]:
    versions = {"buq_dask": __version__, "python": platform.python_version()}
    for name in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
