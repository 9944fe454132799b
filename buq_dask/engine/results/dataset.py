"""From the records to the Dataset that users get."""

import json
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.engine import parameters
from buq_dask.engine.results.header import FORMAT_VERSION
from buq_dask.engine.results.records import Records, axes
from buq_dask.engine.solves import (
    DIRECT,
    FAILURES,
    PAIRED,
    SAMPLE,
    SOLVERS,
    Group,
    Status,
    solve_name,
)
from buq_dask.statistics.sigma import PAIR, with_sigma

DIRECT_TOLERANCE = 1e-6
_MOST_CAUSES_SHOWN = 5
_VALUES_AT_ONCE = 2**17  # statistics copy what they are given, several times


def _flags(meanings: list[str]) -> dict[str, Any]:
    return {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}


# A `units` of seconds or hours would make xarray decode a variable as a timedelta.
_RECORD_ATTRS = (
    {"long_name": "how the solve ended", **_flags([status.name.lower() for status in Status])},
    {"long_name": "seconds that the solve took"},
    {"long_name": "the solver that was used", **_flags(list(SOLVERS))},
    {"long_name": "proven gap to the optimum, relative to the cost"},
)


def to_dataset(records: Records) -> xr.Dataset:
    """The results, which share the records' arrays."""
    header = records.header
    variables: dict[str, Any] = {}
    for family, arrays in records.families.items():
        values, *fields = arrays if family.dims else (each[..., 0] for each in arrays)
        variables[family.name] = ("output", *family.dims), values, {"long_name": family.meaning}
        for name, record, attrs in zip(family.variables()[1:], fields, _RECORD_ATTRS, strict=True):
            variables[name] = family.dims, record, dict(attrs)
    along = axes(header.counts)
    requested = [
        [header.counts.get(Group(SAMPLE, scheme, n_S), 0) for n_S in along["n_S"]]
        for scheme in along["scheme"]
    ]
    variables["requested"] = PAIR, np.array(requested), {"long_name": "samples asked for"}
    if header.parameters:
        drawn = parameters.draw(header.parameters, header.attrs["seed"], len(along["sample"]))
        variables["parameter_values"] = ("parameter", "sample"), drawn
    results = xr.Dataset(variables, attrs=_attrs(records))
    results = results.assign_coords(_coords(records, results))
    if header.evidence:
        evidence = xr.Dataset.from_dict(header.evidence)
        results = results.assign(evidence.data_vars).assign_attrs(evidence.attrs)
    return results.assign(_sigmas(results))


def _coords(records: Records, results: xr.Dataset) -> dict[str, Any]:
    header, outputs = records.header, records.header.outputs.values()
    along = axes(header.counts)
    labels = {
        **{dim: np.arange(len(along[dim])) for dim in ("sample", "checked")},
        "output": np.array(list(header.outputs), object),
        "scheme": np.array(along["scheme"], object),
        "n_S": ("n_S", np.array(along["n_S"]), {"long_name": "hours in a sample"}),
        "year": np.array(header.years[: len(along["year"])]),
        "parameter": np.array(list(header.parameters), object),
    }
    return {
        **{dim: each for dim, each in labels.items() if dim in results.dims},
        "unit": ("output", np.array([each["unit"] for each in outputs], object)),
        "lower_bound": ("output", np.array([each["lower"] for each in outputs], float)),
        "upper_bound": ("output", np.array([each["upper"] for each in outputs], float)),
    }


def _sigmas(results: xr.Dataset) -> dict[str, xr.Variable]:
    given = results[[name for name in ("replicates", *PAIRED) if name in results]]
    step = max(_VALUES_AT_ONCE // results.status.size, 1)
    parts = []
    for start in range(0, results.sizes["output"], step):
        part = with_sigma(given.isel(output=slice(start, start + step)))
        parts.append({str(n): part[n].variable for n in part.data_vars if n not in given})
    return {name: xr.Variable.concat([each[name] for each in parts], "output") for name in parts[0]}


def _attrs(records: Records) -> dict[str, Any]:
    header = records.header
    failures = [
        {**group._asdict(), "number": k, "message": message}
        for (group, k), message in sorted(records.failures.items())
    ]
    attrs = {
        "format_version": FORMAT_VERSION,
        **header.attrs,
        "partial": int(header.growing or records.count(Status.NOT_RUN) > 0),
        "failed": records.count(*FAILURES),
        "failures": json.dumps(failures),
        "warnings": json.dumps([*header.warnings, *solve_warnings(records)]),
    }
    if largest := _direct_difference(records):
        attrs["direct_difference"], attrs["direct_difference_output"] = largest
    return attrs


def solve_warnings(records: Records) -> list[str]:
    """What the solves themselves give cause to say."""
    warnings = sorted(records.remarks)
    if failed := records.count(*FAILURES):
        examples: dict[str, str] = {}
        for which, message in sorted(records.failures.items()):
            examples.setdefault(message.rstrip("."), solve_name(*which, records.header.years))
        causes = list(examples.items())[:_MOST_CAUSES_SHOWN]
        first = "".join(f" {name.capitalize()}: {message}." for message, name in causes)
        warnings.append(
            f"{failed:,} solve{'s' * (failed > 1)} failed, so σ may be too small.{first} "
            "`buq sample` writes a sample's series, and `buq run --retry-failed` tries again."
        )
    largest = _direct_difference(records)
    if largest and largest[0] > DIRECT_TOLERANCE:
        warnings.append(
            f"The fast and the direct solver differ by {largest[0]:.2g} in {largest[1]}, more than "
            f"{DIRECT_TOLERANCE:g}. Use `solver: direct`, and report this."
        )
    return warnings


def _direct_difference(records: Records) -> tuple[float, str] | None:
    """The largest difference between the solvers, as a share of max(|value|, 1), and its output."""
    largest = np.full(len(records.header.outputs), np.nan)
    for group, direct in records.groups.items():
        if group.kind == DIRECT:
            fast = records.groups[group._replace(kind=SAMPLE)].values[:, : len(direct.status)]
            shares = np.abs(fast - direct.values) / np.maximum(np.abs(direct.values), 1)
            largest = np.fmax(largest, np.fmax.reduce(shares, axis=1))
    if np.isnan(largest).all():
        return None
    return float(largest.max()), list(records.header.outputs)[largest.argmax()]
