"""From the records to the Dataset that users get."""

import json
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.engine import parameters
from buq_dask.engine.results.header import Header
from buq_dask.engine.results.records import FAMILIES, Records, SolveArrays, axes
from buq_dask.engine.solves import (
    DIRECT,
    FULL_YEAR,
    LEFT_OUT,
    OF_YEARS,
    PAIRED,
    SAMPLE,
    Group,
    Status,
    solve_name,
)
from buq_dask.kinds import PRICES, label_coords, part_of
from buq_dask.solver_names import SOLVERS
from buq_dask.statistics.aggregation import aggregation_bias
from buq_dask.statistics.copies import has_copied_years
from buq_dask.statistics.settings import with_settings
from buq_dask.statistics.sigma import PAIR, with_sigma
from buq_dask.statistics.years import first_month, span_label
from buq_dask.status import FAILURES

DIRECT_TOLERANCE = 1e-6  # ten times what HiGHS allows itself on a constraint
_PRICE_TOLERANCE = 1e-4  # an interior solution has its duals to fewer digits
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
    {"long_name": "the solver's iterations"},
    {"long_name": "relative primal residual"},
    {"long_name": "relative dual residual"},
)


def to_dataset(records: Records) -> xr.Dataset:
    """The results, which share the records' arrays."""
    header = records.header
    variables: dict[str, Any] = {}
    families = dict(records.families)
    for kind, places in _places_of_years(header).items():
        every_year = SolveArrays.empty(len(header.outputs), (len(_years(header)),))
        families[FAMILIES[kind]] = every_year
        for spread_out, own in zip(every_year, records.groups[Group(kind)], strict=True):
            spread_out[..., places] = own
    for family, arrays in families.items():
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
    if "jackknife_groups" in results.attrs:
        results.left_out.attrs["long_name"] = "point estimate without the group from that year"
    if FULL_YEAR in results:
        results["aggregation_bias"] = aggregation_bias(results)["bias"].assign_attrs(
            long_name="mean of aggregated_year - full_year"
        )
    if header.evidence:
        evidence = xr.Dataset.from_dict(header.evidence)
        results = results.assign(evidence.data_vars).assign_attrs(evidence.attrs)
    results.attrs["first_month"] = first_month(results)
    results.attrs["copied_years"] = int(has_copied_years(results))
    return with_settings(results.assign(_sigmas(results)))


def to_records(header: Header, results: xr.Dataset) -> Records:
    """The records that `to_dataset` made `results` from, without their messages."""
    records = Records(header)
    places = {FAMILIES[kind]: each for kind, each in _places_of_years(header).items()}
    for family, arrays in records.families.items():
        for name, array in zip(family.variables(), arrays, strict=True):
            if name not in results:  # an older release did not store it
                continue
            stored = results[name].values
            stored = stored[..., places[family]] if family in places else stored
            array[...] = stored.reshape(array.shape)
    return records


def _years(header: Header) -> list[int]:
    """Single years are the source's and left-out years the point period's, on one axis."""
    return sorted({year for kind in OF_YEARS for each in header.years_of(kind) for year in each})


def _places_of_years(header: Header) -> dict[str, np.ndarray]:
    kinds = [kind for kind in OF_YEARS if Group(kind) in header.counts]
    firsts = {kind: [years[0] for years in header.years_of(kind)] for kind in kinds}
    return {kind: np.searchsorted(_years(header), each) for kind, each in firsts.items()}


def _coords(records: Records, results: xr.Dataset) -> dict[str, Any]:
    header, outputs = records.header, records.header.outputs.values()
    along = axes(header.counts)
    labels = {
        **{dim: np.arange(len(along[dim])) for dim in ("sample", "checked")},
        "scheme": np.array(along["scheme"], object),
        "n_S": ("n_S", np.array(along["n_S"]), {"long_name": "hours in a sample"}),
        "year": np.array(_years(header)),
        "parameter": np.array(list(header.parameters), object),
    }
    texts = {
        name: {key: label for key, label in each.items() if isinstance(label, str)}
        for name, each in header.outputs.items()
    }
    return {
        **{dim: each for dim, each in labels.items() if dim in results.dims},
        **label_coords(texts),
        "lower_bound": ("output", np.array([each["lower"] for each in outputs], float)),
        "upper_bound": ("output", np.array([each["upper"] for each in outputs], float)),
    }


def _sigmas(results: xr.Dataset) -> dict[str, xr.Variable]:
    given = results[[name for name in ("replicates", *PAIRED) if name in results]]
    step = max(_VALUES_AT_ONCE // max(results.status.size, 1), 1)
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
        "format_version": header.format_version,
        **header.attrs,
        "partial": int(header.growing or records.count(Status.NOT_RUN) > 0),
        "failed": records.count(*FAILURES),
        "failures": json.dumps(failures),
        "warnings": json.dumps([*header.warnings, *solve_warnings(records)]),
    }
    if Group(LEFT_OUT) in header.counts:
        attrs["years_to_leave_out"] = len(header.point_years)
        if "jackknife_groups" in header.identity:
            attrs["jackknife_groups"] = json.dumps(header.year_groups)
    if largest := _direct_difference(records):
        attrs["direct_difference"], attrs["direct_difference_output"] = largest
    return attrs


def solve_warnings(records: Records) -> list[str]:
    """What the solves themselves give cause to say."""
    warnings = sorted(records.remarks)
    if failed := records.count(*FAILURES):
        examples: dict[str, str] = {}
        for (group, k), message in sorted(records.failures.items()):
            years = [span_label(each, 1) for each in records.header.years_of(group.kind)]
            name = solve_name(group, k, years)
            examples.setdefault(message.rstrip("."), name)
        causes = list(examples.items())[:_MOST_CAUSES_SHOWN]
        first = "".join(f" {name.capitalize()}: {message}." for message, name in causes)
        solves = "solve" if failed == 1 else "solves"
        text = f"{failed:,} {solves} failed, so σ may be too small.{first}"
        if any(group.scheme for group, _ in records.failures):
            text += " `buq sample` writes the series of one sample."
        if not records.header.retried:
            text += " `buq run --retry-failed` solves them again."
        warnings.append(text)
    largest = _direct_difference(records)
    if largest and largest[0] > DIRECT_TOLERANCE:
        warnings.append(
            f"The fast and the direct solver differ by {largest[0]:.2g} in {largest[1]}, more than "
            f"{DIRECT_TOLERANCE:g}. Use `solver: direct`, and report this as a bug."
        )
    largest = _direct_difference(records, of_prices=True)
    if largest and largest[0] > _PRICE_TOLERANCE:
        warnings.append(
            f"Two solvers differ by {largest[0]:.2g} in {largest[1]}. Several prices are optimal "
            "there, so the value depends on the solver. See docs/outputs.md."
        )
    return warnings


def _direct_difference(records: Records, *, of_prices: bool = False) -> tuple[float, str] | None:
    """The largest difference between the solvers, as a share of max(|value|, 1), and its output."""
    largest = np.full(len(records.header.outputs), np.nan)
    for group, direct in records.groups.items():
        if group.kind == DIRECT:
            fast = records.groups[group._replace(kind=SAMPLE)].values[:, : len(direct.status)]
            shares = np.abs(fast - direct.values) / np.maximum(np.abs(direct.values), 1)
            largest = np.fmax(largest, np.fmax.reduce(shares, axis=1))
    is_price = [part_of(each.get("kind", "")) in PRICES for each in records.header.outputs.values()]
    largest[np.array(is_price, bool) != of_prices] = np.nan
    if np.isnan(largest).all():
        return None
    return float(np.nanmax(largest)), list(records.header.outputs)[np.nanargmax(largest)]
