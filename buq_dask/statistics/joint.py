"""Outputs taken together: covariance, correlation and outputs derived from others."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, suggest, warn
from buq_dask.kinds import checked_kind, label_coords
from buq_dask.statistics.intervals.flags import is_falsely_certain
from buq_dask.statistics.labels import labels_of, output_coords
from buq_dask.statistics.sigma import (
    extremes,
    has_no_samples,
    headline,
    noise_floor,
    on_output,
    solved_replicates,
    some,
    whole,
    with_sigma,
)
from buq_dask.statistics.years import whole_year_solves

Formula = Callable[[Mapping[str, np.ndarray]], Any]


def covariance(results: xr.Dataset) -> xr.DataArray:
    """The covariance of the point estimates: that of the replicates, times n_S / n_O.

    Its diagonal is σ². Like σ, it is for the weather alone, at any parameters' nominal values.
    With `samples: 0`, correlations are those of the single years and the jackknife together, and
    σ is that of the recommended interval.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results`, `derive` or `compare`.

    Returns
    -------
    xarray.DataArray
        On (output, other).

    Examples
    --------
    >>> import buq_dask as buq
    >>> def winds(sample):
    ...     return {name: sample[f"wind_region{name}"].values.mean() for name in "25"}
    >>> results = buq.run(winds, buq.synthetic_series(years=5), samples=20, progress=False)
    >>> buq.covariance(results).shape
    (2, 2)
    """
    results = whole(results)
    attrs: dict[str, Any] = {}
    if has_no_samples(results) and (solves := whole_year_solves(results)):
        matrix = np.mean([_covariance(each.weighted) * each.scale**2 for each in solves], axis=0)
        pooled = np.sqrt(np.diag(matrix))
        stretch = np.max([each.sigma for each in solves], axis=0) / np.where(pooled, pooled, 1.0)
        matrix *= stretch * stretch[:, None]
    else:
        attrs["scheme"], attrs["n_S"] = scheme, n_S = headline(results)
        matrix = _covariance(solved_replicates(results, scheme, n_S)) * n_S / results.attrs["n_O"]
    names = results.output.values
    return xr.DataArray(
        matrix,
        {**output_coords(results), "other": names},
        ("output", "other"),
        name="covariance",
        attrs=attrs,
    )


def _covariance(values: np.ndarray) -> np.ndarray:
    # Measured from one of the values, equal values give exactly 0.
    return np.atleast_2d(np.cov(values - values[:, :1]))


def correlation(results: xr.Dataset) -> xr.DataArray:
    """The correlation of the point estimates: their `covariance` over the product of their σ.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results`, `derive` or `compare`.

    Returns
    -------
    xarray.DataArray
        On (output, other). A constant output holds NaN, and the attribute `constant` lists it.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def winds(sample):
    ...     return {name: sample[f"wind_region{name}"].values.mean() for name in "25"}
    >>> results = buq.run(winds, buq.synthetic_series(years=5), samples=20, progress=False)
    >>> round(buq.correlation(results).sel(output="2", other="2").item(), 6)
    1.0
    """
    results = whole(results)
    matrix = covariance(results)
    sigma = np.sqrt(np.diag(matrix))
    n_O = results.attrs["n_O"]
    varies = sigma * np.sqrt(n_O / matrix.attrs.get("n_S", n_O)) > noise_floor(results)
    sigma = np.where(varies, sigma, np.nan)
    values = np.clip(matrix.values / sigma / sigma[:, None], -1, 1)
    constant = [str(name) for name in matrix.output.values[~varies]]
    return matrix.copy(data=values).rename("correlation").assign_attrs(constant=constant)


def derive(
    results: xr.Dataset, /, **outputs: Formula | tuple[Formula, str] | tuple[Formula, str, str]
) -> xr.Dataset:
    """Add outputs that are functions of the others.

    A function is applied to the point estimate and to every other solve, so the new output's σ
    and intervals allow for correlation.

    Parameters
    ----------
    results : xarray.Dataset
        From `run`, `open_results` or `compare`.
    **outputs : function, (function, unit) or (function, unit, kind)
        By the new output's name. It gets a mapping of output names to arrays, and must work
        element by element, as `np.maximum` and `np.where` do. A kind (docs/results.md) that is
        not given is inferred from the name.

    Returns
    -------
    xarray.Dataset
        New results, with the outputs added last.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def winds(sample):
    ...     return {name: sample[f"wind_region{name}"].values.mean() for name in "25"}
    >>> results = buq.run(winds, buq.synthetic_series(years=5), samples=20, progress=False)
    >>> buq.derive(results, gap=lambda o: o["5"] - o["2"]).output.values.tolist()
    ['2', '5', 'gap']
    """
    results = whole(results)
    for name, given in outputs.items():
        formula, *stated = given if isinstance(given, tuple) and len(given) in (2, 3) else (given,)
        labels = dict(zip(("unit", "kind"), stated, strict=False))
        if "kind" in labels:
            checked_kind(labels["kind"], name)
        if not callable(formula):
            raise BadInput(f"{name} must be a function of the outputs, such as lambda o: o['a'].")
        if name in results.output.values:
            raise BadInput(f"These results already have an output {name!r}. Choose another name.")
        results = _with_warning(_with_output(results, name, formula, labels), formula)
    return with_sigma(results)


class _Outputs(dict[str, np.ndarray]):
    read: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> np.ndarray:
        self.read += (name,)
        return super().__getitem__(name)

    def __missing__(self, name: str) -> np.ndarray:
        raise BadInput(f"These results have no output {name!r}. {suggest(name, self)}")


def _with_warning(results: xr.Dataset, formula: Formula) -> xr.Dataset:
    """If the last output is constant only for want of a bad year, as unmet energy can be."""
    (least, most), names = extremes(results), results.output.values
    doubted = is_falsely_certain(results, most - least)
    if doubted[-1] or not most[-1] - least[-1] <= noise_floor(results)[-1]:
        return results
    given = _Outputs(zip(names[:-1], least[:-1, None], strict=True))
    with np.errstate(all="ignore"):
        formula(given)
    if not (parts := [name for name in names[doubted] if name in given.read]):
        return results
    message = (
        f"{names[-1]} has an interval of width 0, but it is derived from {some(parts)}, which "
        "other weather may change. Do not read that interval as certainty."
    )
    warn(message)
    stored = json.loads(results.attrs.get("warnings", "[]"))
    return results.assign_attrs(warnings=json.dumps([*stored, message]))


def _with_output(
    results: xr.Dataset, name: str, formula: Formula, labels: Mapping[str, Any]
) -> xr.Dataset:
    coords = label_coords({**labels_of(results), name: labels})
    names = coords.pop("output")[1]
    blank = {"lower_bound": -np.inf, "upper_bound": np.inf, "noise": 0.0}
    for coord in blank.keys() & results.variables.keys():
        coords[coord] = "output", np.append(on_output(results, coord, np.nan), blank[coord])
    longer = results.drop_vars(coords, errors="ignore").reindex(output=names).assign_coords(coords)
    for key, variable in results.data_vars.items():
        if "output" in variable.dims and variable.size and not str(key).startswith("sigma"):
            longer[key].loc[{"output": name}] = _evaluate(variable, name, formula)
    return longer


def _evaluate(variable: xr.DataArray, name: str, formula: Formula) -> np.ndarray:
    values = variable.transpose("output", ...).values
    solved = ~np.isnan(values).all(axis=0)
    derived = np.full(solved.shape, np.nan)
    derived[solved] = _call(formula, variable.output.values, values[:, solved], name)
    if bad := int((~np.isfinite(derived[solved])).sum()):
        raise BadInput(
            f"{name} is not finite in {bad} of the {solved.sum()} values of `{variable.name}`, and "
            "leaving those out would bias σ. Define it for every sample: is a divisor 0?"
        )
    return derived


def _call(formula: Formula, names: np.ndarray, values: np.ndarray, name: str) -> np.ndarray:
    cure = f"{name} must work on arrays, element by element, as np.maximum and np.where do"
    try:
        with np.errstate(all="ignore"):
            derived = np.asarray(formula(_Outputs(zip(names, values, strict=True))), float)
    except BadInput:
        raise
    except (TypeError, ValueError) as error:
        raise BadInput(f"{cure}: {error}") from error
    # One number for all samples would pass for a constant output.
    if derived.shape != values.shape[1:]:
        raise BadInput(f"{cure}, but gave the shape {derived.shape} for {values.shape[1:]}.")
    return derived
