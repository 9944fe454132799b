"""Results made of random numbers, in the layout that the engine writes, for the report's tests."""

import json

import numpy as np
import xarray as xr

from buq_dask.statistics import with_sigma

YEAR, WEEK = 8760, 168
ONE_LENGTH = [("months", YEAR)]
LENGTHS = [("weeks", 12 * WEEK), ("weeks", 48 * WEEK), ("months", YEAR), ("months", 3 * YEAR)]
# name: unit, estimate, σ of one year, and the power of n_S at which the spread shrinks.
OUTPUTS = {
    "cap_transmission_region1_region2": ("GW", 25.2015, 2.5, 0.5),
    "peak_unmet_total": ("GW", 5.46, 1.0, 0.0),
    "cap_nuclear_region3": ("GW", 72.0, 0.0, 0.5),
    "cost_total": ("£ million/year", 77731.6873, 1400.0, 0.5),
    "emissions_total": ("t/year", 107215258.9, 5.4e6, 0.5),
}
ODD_NAMES = [
    "<b>x</b>",
    "$x$",
    r"$\nosuch{$",
    "=1+1",
    "[red]x[/red]",
    "_hidden",
    "{{ 7*7 }}",
    'a,"b"',
    "red\x1b[31m\nline",
    "Zürich 風力",
    "generation_of_the_" + "very_long_named_" * 6 + "plant",
    "W" * 70,
]


def make_results(outputs=OUTPUTS, pairs=LENGTHS, *, samples=400, years_spread=None, **attrs):
    """Each pair's replicates have exactly the stated spread. The point estimate is of 4 years.

    With `years_spread`, 30 single years spread by that many times the σ of one year.
    """
    random = np.random.default_rng(0)
    units, points, sigmas, powers = (np.array(each) for each in zip(*outputs.values(), strict=True))
    schemes = list(dict.fromkeys(scheme for scheme, _ in pairs))
    lengths = sorted({n_S for _, n_S in pairs})

    def values(spreads, count):
        draws = random.normal(size=(len(outputs), count)) + random.normal(size=count)
        draws -= draws.mean(axis=1, keepdims=True)
        return points[:, None] + spreads[:, None] * draws / draws.std(axis=1, ddof=1)[:, None]

    replicates = np.full((len(outputs), len(schemes), len(lengths), samples), np.nan)
    for scheme, n_S in pairs:
        place = schemes.index(scheme), lengths.index(n_S)
        replicates[:, *place] = values(sigmas * (YEAR / n_S) ** powers, samples)
    status = np.isfinite(replicates[0]).astype("int8")
    dims = ("scheme", "n_S", "sample")
    flags = {"flag_values": [0, 1, 2, 3], "flag_meanings": "not_run solved infeasible time_limit"}
    results = xr.Dataset(
        {
            "point": ("output", points),
            "replicates": (("output", *dims), replicates),
            "status": (dims, status, flags),
            "seconds": (dims, np.where(status, 0.25, np.nan)),
            "requested": (dims[:2], status.sum(axis=-1)),
        },
        {
            "output": np.array(list(outputs), object),
            "unit": ("output", units.astype(object)),
            "scheme": np.array(schemes, object),
            "n_S": lengths,
            "sample": np.arange(samples),
        },
        {
            "n_O": 4 * YEAR,
            "n_source": 30 * YEAR,
            "seed": 7,
            "source_days": '[["1981-01-01", "2010-12-31"]]',
            "model_name": "made_up",
            "series_name": "weather.csv",
            "series_hash": "0123abcd",
            "study": json.dumps({"samples": samples}),
            "model": json.dumps({"name": "</pre><b>x</b>"}),
            "versions": json.dumps({"numpy": np.__version__}),
            **attrs,
        },
    )
    if years_spread is not None:
        results["yearly"] = (("output", "year"), values(years_spread * sigmas, 30))
        results.coords["year"] = np.arange(1981, 2011)
    return with_sigma(results)


def with_status(results, samples, status):
    """`results` in which some samples of every pair failed, or have not run."""
    results = results.copy(deep=True)
    hit = results["sample"].isin(list(samples)) & (results.requested > 0)
    results["status"] = results.status.where(~hit, status).assign_attrs(results.status.attrs)
    results["replicates"] = results.replicates.where(~hit)
    return with_sigma(results.assign_attrs(partial=int(status == 0)))


def with_jackknife(results, spread=1.0):
    """`results` whose jackknife gives so many times the σ of their single years."""
    yearly = results.yearly
    first = yearly.isel(year=slice(4))
    steps = (first - first.mean("year")) / first.std("year", ddof=1).clip(1e-300)
    # Of four years, σ is 3/2 of the spread of those left out, and 1/2 of that of single ones.
    left_out = results.point + steps * spread * yearly.std("year", ddof=1) / 3
    return results.assign(left_out=left_out.reindex(year=yearly.year))


def without_samples(results):
    none = results.isel(scheme=[0], n_S=[0], sample=slice(0))
    return with_sigma(none.assign(requested=0 * none.requested))


def with_parameters(results):
    """Parameters give 3/4 of the weather's σ, so that the total is 5/4 of it."""
    sigma = results.sigma
    return results.assign(
        sigma_weather=sigma,
        sigma_parameters=0.75 * sigma,
        sigma_parameters_error=0.05 * sigma,
        sigma_total=1.25 * sigma,
    )


def odd_outputs(names=ODD_NAMES):
    units = ["<i>$u$</i>", "=GW", ""]
    return {name: (units[i % 3], 10.0 + i, 1.0, 0.5) for i, name in enumerate(names)}
