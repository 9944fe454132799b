"""The difference between two studies that saw the same weather."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput, warn
from buq_dask.kinds import OTHER, label_coords
from buq_dask.statistics.copies import has_copied_years
from buq_dask.statistics.intervals import interval
from buq_dask.statistics.labels import labels_of
from buq_dask.statistics.parameters import PAIRED
from buq_dask.statistics.settings import with_settings
from buq_dask.statistics.sigma import (
    headline,
    length_label,
    noise_floor,
    on_output,
    solved_replicates,
    usable_pairs,
    whole,
    with_sigma,
)
from buq_dask.statistics.years import first_month, year_groups
from buq_dask.status import Status

# Each variable of outputs, and the prefix of its `status` and `seconds`.
_PREFIXES = {"replicates": "", **{n: f"{n}_" for n in ("point", "yearly", "left_out", *PAIRED)}}
_SAME_WEATHER = ("seed", "point_period", "source_period", "n_O", "n_source", "point_without")
# Attributes that describe one study, and would be false of a difference.
_OF_ONE_SIDE = (
    "design",
    "design_note",
    "direct_difference",
    "direct_difference_output",
    "links_years",
)
_MOST_NAMED = 5
_COST = "cost_total"
_REGRET_NOTE = (
    f"b only operates a design where a plans freely, so {_COST} is the regret: what the design "
    "costs beyond a plan made for the same weather."
)


def compare(a: xr.Dataset, b: xr.Dataset) -> xr.Dataset:
    """The results of b − a, paired by sample, single year and left-out year.

    Studies with the same seed and periods draw the same weather, so most of its noise cancels in
    their difference: σ² = σ_a² + σ_b² − 2 ρ σ_a σ_b (common random numbers). Every statistic, plot
    and report takes the difference as it takes any results.

    Parameters
    ----------
    a, b : xarray.Dataset
        From `run` or `open_results`. What only one of them has solved is left out.

    Returns
    -------
    xarray.Dataset
        Results for the outputs that both have. The coordinate `beyond_noise` says whether the 95%
        confidence interval excludes 0 and has no warning. `share_positive` is the share of
        samples, or else of single years, in which b is the larger. The attributes `only_in_a` and
        `only_in_b` list the other outputs, as JSON. If b is a's model with a design, `cost_total`
        is the regret.

    Raises
    ------
    BadInput
        If the seeds, periods, days or units differ, or nothing was solved in both.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def before(sample):
    ...     return {"demand": sample.demand_region2.values.mean()}
    >>> def after(sample):
    ...     return {"demand": 1.01 * sample.demand_region2.values.mean()}
    >>> a, b = (buq.run(f, "synthetic", samples=20, progress=False) for f in (before, after))
    >>> more = buq.compare(a, b)
    >>> round((more.sigma / a.sigma).item(), 6), more.beyond_noise.item()
    (0.01, True)
    """
    a, b = whole(a), whole(b)
    if found := list(_differences(a, b)):
        lines = "".join(f"\n  {line}" for line in found)
        raise BadInput(
            f"These results cannot be paired. What differs:{lines}\n"
            "Run both with the same seed, periods and lengths, on series with the same times."
        )
    remarks = list(_remarks(a, b))
    attrs = _attrs(a, b, remarks)
    if not _share_samples(a, b):
        a, b = _without_samples(a, like=a), _without_samples(b, like=a)
    a, b = xr.align(
        a, b, join="inner", exclude=["source_series", "parameter", "checked", "setting"]
    )
    kept = [n for n in _PREFIXES if n in a and n in b and (n not in PAIRED or _same_draws(a, b))]
    variables = {name: each for family in kept for name, each in _paired(a, b, family).items()}
    more = xr.Dataset(variables | _source_evidence(a, b), _output_coords(a, b), attrs)
    if "requested" in a:
        more["requested"] = np.minimum(a.requested, b.requested)
    if PAIRED[0] in kept:
        more["parameter_values"] = a.parameter_values
    more = with_settings(with_sigma(_without_rounding(more, kept)))
    if _COST in more.output and _is_regret(a.attrs, b.attrs):
        more = _as_regret(more, kept)
    for message in remarks:
        warn(message)
    return more.assign_coords(
        beyond_noise=("output", beyond_noise(more)), share_positive=("output", share_positive(more))
    )


def is_difference(results: xr.Dataset) -> bool:
    return "compared" in results.attrs


def beyond_noise(more: xr.Dataset) -> np.ndarray:
    """For each output, whether its interval excludes 0 and has no warning."""
    try:
        best = interval(more, kind="best")
    except BadInput:
        return np.zeros(more.sizes["output"], bool)
    return (best.holds & ((best.low > 0) | (best.high < 0))).values


def share_positive(more: xr.Dataset) -> np.ndarray:
    """For each output, the share of samples, or else of single years, in which it is above 0."""
    if usable_pairs(more):
        return (solved_replicates(more, *headline(more)) > 0).mean(axis=1)
    if "yearly" in more and (solved := more.yearly.dropna("year", how="all")).size:
        return (solved > 0).mean("year").values
    return np.full(more.sizes["output"], np.nan)


def _differences(a: xr.Dataset, b: xr.Dataset) -> Iterator[str]:
    """What keeps two results from being paired."""
    differing = [key for key in _SAME_WEATHER if a.attrs.get(key) != b.attrs.get(key)]
    for key in differing:
        yield f"{key}: {a.attrs.get(key)} in a, {b.attrs.get(key)} in b"
    if not differing and _days_differ(a, b):
        yield "the days of the source period: its gaps lie elsewhere"
    by_year = all("left_out" in each for each in (a, b))
    if by_year and year_groups(a) != year_groups(b):
        own = [len(year_groups(each)) or "true" for each in (a, b)]
        yield f"jackknife: {own[0]} in a, {own[1]} in b"
    by_year |= all("years" in each.scheme.values for each in (a, b))
    if by_year and first_month(a) != first_month(b):
        yield f"first_month: {first_month(a)} in a, {first_month(b)} in b"
    units_a, units_b = (
        dict(zip(each.output.values, on_output(each, "unit", ""), strict=True)) for each in (a, b)
    )
    shared = [name for name in units_a if name in units_b]
    if not shared:
        yield "the outputs: no name is in both"
    for name in [name for name in shared if units_a[name] != units_b[name]][:_MOST_NAMED]:
        yield f"the unit of {name}: '{units_a[name]}' in a, '{units_b[name]}' in b"
    has_years = any(name in a and name in b for name in ("yearly", "left_out"))
    if not has_years and not usable_pairs(a).keys() & usable_pairs(b).keys():
        yield f"the solved samples: {_lengths(a)} in a, {_lengths(b)} in b"


def _share_samples(a: xr.Dataset, b: xr.Dataset) -> bool:
    """Whether both ask for samples of the same scheme and length, solved yet or not."""
    if "requested" in a and "requested" in b:
        return bool((a.requested * b.requested).any())
    return bool(usable_pairs(a).keys() & usable_pairs(b).keys())


def _without_samples(results: xr.Dataset, *, like: xr.Dataset) -> xr.Dataset:
    """In the layout of `samples: 0`, which keeps one scheme and one length."""
    unpaired = [name for name in results if str(name).startswith((*PAIRED, "parameter_values"))]
    none = results.drop_vars(unpaired).isel(scheme=[0], n_S=[0], sample=slice(0))
    none = none.assign_coords(scheme=like.scheme[:1], n_S=like.n_S[:1])
    return none.assign(requested=0 * none.requested) if "requested" in none else none


def _days_differ(a: xr.Dataset, b: xr.Dataset) -> bool:
    """Older results do not hold their days, but may hold their years."""
    if "source_days" in a.attrs and "source_days" in b.attrs:
        return bool(a.attrs["source_days"] != b.attrs["source_days"])
    if all("yearly" in each and "left_out" not in each for each in (a, b)):
        return not np.array_equal(a.year, b.year)
    return False


def _lengths(results: xr.Dataset) -> str:
    labels = [f"{scheme} {length_label(scheme, n_S)}" for scheme, n_S in usable_pairs(results)]
    return " and ".join(labels) or "none"


def _same_draws(a: xr.Dataset, b: xr.Dataset) -> bool:
    if "parameter_values" not in a or "parameter_values" not in b:
        return False
    first, second = xr.align(a.parameter_values, b.parameter_values, exclude=["parameter"])
    return first.equals(second)


def _remarks(a: xr.Dataset, b: xr.Dataset) -> Iterator[str]:
    names = [each.attrs.get("series_name") for each in (a, b)]
    if names[0] != names[1]:
        yield (
            f"a is on {names[0]} and b on {names[1]}. They are paired by their dates, which is "
            "right only if both describe the weather of those dates."
        )
    if usable_pairs(a) and usable_pairs(b) and not _share_samples(a, b):
        yield (
            f"The samples cannot be paired: a has {_lengths(a)}, and b has {_lengths(b)}. The "
            "difference uses only whole years, and its interval is for the weather alone. To use "
            "samples too, run both studies with the same `lengths`."
        )
    if (PAIRED[0] in a or PAIRED[0] in b) and not _same_draws(a, b):
        yield (
            "The uncertain parameters of a and b differ, so the difference holds them at their "
            "nominal values, and its interval is for the weather alone."
        )


def _paired(a: xr.Dataset, b: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """One kind of solve's difference, with how each pair of solves ended and how long it took."""
    first, second = (each.reset_coords(drop=True) for each in (a, b))
    paired = {name: (second[name] - first[name]).assign_attrs(a[name].attrs)}
    status, seconds = _PREFIXES[name] + "status", _PREFIXES[name] + "seconds"
    if status in a and status in b:
        # Either's failure is the pair's, and else it waits for both.
        worse = first[status].clip(min=second[status])
        both = worse.where(worse > Status.SOLVED, first[status].clip(max=second[status]))
        paired[status] = both.assign_attrs(a[status].attrs)
        paired[seconds] = (first[seconds] + second[seconds]).assign_attrs(a[seconds].attrs)
    return paired


def _without_rounding(more: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Two equal outputs differ by their solvers' rounding, which has no sign to count."""
    return more.assign({n: more[n].where(~(abs(more[n]) <= more.noise), 0.0) for n in names})


def _is_regret(a: dict[str, Any], b: dict[str, Any]) -> bool:
    """Whether b is a's own model and series, with a design."""
    if "design" in a or "design" not in b or a.get("series_hash") != b.get("series_hash"):
        return False
    free, fixed = (json.loads(each["model"]) for each in (a, b))
    return free == {key: value for key, value in fixed.items() if key != "design"}


def _as_regret(more: xr.Dataset, names: list[str]) -> xr.Dataset:
    """No design beats the optimum, unless it sheds demand that has no price."""
    more = more.assign_attrs(design_note=f"{_REGRET_NOTE} {more.attrs['design_note']}")
    if any((more[name].sel(output=_COST) < 0).any() for name in names):
        return more
    return more.assign_coords(lower_bound=more.lower_bound.where(more.output != _COST, 0.0))


def _output_coords(a: xr.Dataset, b: xr.Dataset) -> dict[str, Any]:
    lower_a, lower_b = (on_output(each, "lower_bound", -np.inf) for each in (a, b))
    upper_a, upper_b = (on_output(each, "upper_bound", np.inf) for each in (a, b))
    # One side may come from a store that knows only the names of its outputs.
    labels = labels_of(b)
    for name, own in labels_of(a).items():
        labels[name] |= {key: label for key, label in own.items() if label not in ("", OTHER)}
    return {
        **label_coords(labels),
        "lower_bound": ("output", lower_b - upper_a),
        "upper_bound": ("output", upper_b - lower_a),
        "noise": ("output", noise_floor(a) + noise_floor(b)),
    }


def _source_evidence(a: xr.Dataset, b: xr.Dataset) -> dict[str, xr.DataArray]:
    """The test of months that move together, from the side on which they do so most."""
    tested = [each for each in (a, b) if "source_ratio" in each]
    if not tested:
        return {}
    worse = max(tested, key=lambda each: float(each.source_ratio.max()))
    return {name: worse[name] for name in ("source_ratio", "source_p") if name in worse}


def _attrs(a: xr.Dataset, b: xr.Dataset, remarks: list[str]) -> dict[str, Any]:
    sides = {"a": a.attrs, "b": b.attrs}
    attrs = {key: value for key, value in (b.attrs | a.attrs).items() if key not in _OF_ONE_SIDE}
    for key in ("synthetic", "partial"):
        attrs[key] = max(int(each.get(key, 0)) for each in sides.values())
    attrs["first_month"] = first_month(a)
    attrs["copied_years"] = int(has_copied_years(a) or has_copied_years(b))
    attrs["failed"] = sum(int(each.get("failed", 0)) for each in sides.values())
    for key in ("series_name", "series_hash"):
        if key in attrs:
            attrs[key] = " and ".join(dict.fromkeys(each.get(key, "") for each in sides.values()))

    def parsed(key: str, default: str) -> dict[str, Any]:
        return {side: json.loads(each.get(key, default)) for side, each in sides.items()}

    failures = [{"side": s, **each} for s, own in parsed("failures", "[]").items() for each in own]
    said = parsed("warnings", "[]")
    warnings = [
        message if message in said["a"] and message in said["b"] else f"In {side}: {message}"
        for side, own in said.items()
        for message in own
    ]
    names = {side: _name(each) for side, each in sides.items()}
    outputs_a, outputs_b = a.indexes["output"], b.indexes["output"]
    documents = {
        "compared": names,
        "model": parsed("model", "null"),
        "study": parsed("study", "null") | {"first_month": first_month(a)},
        "failures": failures,
        "warnings": [*dict.fromkeys(warnings), *remarks],
        "only_in_a": outputs_a.difference(outputs_b, sort=False).tolist(),
        "only_in_b": outputs_b.difference(outputs_a, sort=False).tolist(),
    }
    attrs["model_name"] = f"{names['b']} − {names['a']}"
    notes = [f"In {s}: {own['design_note']}" for s, own in sides.items() if "design_note" in own]
    if notes:
        attrs["design_note"] = " ".join(notes)
    return attrs | {key: json.dumps(value) for key, value in documents.items()}


def _name(attrs: dict[str, Any]) -> str:
    name = attrs.get("model_name", "results")
    return f"{name} (fixed design)" if "design" in attrs else name
