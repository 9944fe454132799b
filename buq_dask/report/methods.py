"""A paragraph for a paper's methods section, from the settings that a study really had."""

import json
from collections.abc import Iterator

import xarray as xr

from buq_dask.report import selection, summary
from buq_dask.report.text import count, length_text, listed, printable
from buq_dask.statistics.aggregation import aggregation_bias
from buq_dask.statistics.comparison import is_difference
from buq_dask.statistics.sigma import usable_pairs
from buq_dask.statistics.years import jackknife, single_years, year_groups

CITATION = (
    "Hilbers, A. P., Brayshaw, D. J. and Gandy, A. (2020). Efficient quantification of the impact "
    "of demand and weather uncertainty in power system models. IEEE Transactions on Power Systems. "
    "doi:10.1109/TPWRS.2020.3031187."
)


def methods_paragraph(results: xr.Dataset, found: summary.Estimates) -> str:
    version = json.loads(results.attrs.get("versions", "{}")).get("buq_dask", "")
    sentences = [
        f"We quantified how the outputs of the model {results.attrs.get('model_name', '')} depend "
        f"on demand and weather with {f'buq_dask {version}'.strip()}, which extends the method of "
        "Hilbers et al. (2020).",
        *_data(results),
        *summary.design_notes(results),
        *_solves(results),
        *_intervals(results, found),
        *summary.missing_solves(results),
    ]
    return printable(" ".join([*sentences, f"Reference: {CITATION}"]))


def _data(results: xr.Dataset) -> Iterator[str]:
    attrs = results.attrs
    facts = [
        attrs.get("series_name"),
        " to ".join(e[:10] for e in attrs.get("point_period", "").split("/")),
    ]
    if "step_hours" in attrs:
        facts.append(f"time steps of {attrs['step_hours']:g} h")
    if "point_without" in attrs:
        facts.append(f"without {', '.join(map(str, json.loads(attrs['point_without'])))}")
    what = "differences between the two studies" if is_difference(results) else "point estimates"
    yield (
        f"The {what} come from {length_text(attrs['n_O'])} of time series "
        f"({', '.join(filter(None, facts))})."
    )
    if summary.is_synthetic(results):
        yield "The series are synthetic, and describe no real demand or weather."
    if "modelled" in attrs:
        yield (
            "The series are modelled: each day of a national record was given the spatial "
            f"pattern of the most similar day in the network's own weather ({attrs['modelled']})."
        )
    if year := json.loads(attrs.get("study", "{}")).get("detrend"):
        yield f"Demand was detrended to the level of {year}."
    if "aggregate" in attrs:
        years = aggregation_bias(results).attrs["years"]
        measured = f"we measured on {count(years, 'year')}" if years else "we did not measure"
        yield (
            f"The time steps were aggregated to {attrs['aggregate']}. The intervals do not "
            f"include the bias from this, which {measured}."
        )


def _solves(results: xr.Dataset) -> Iterator[str]:
    if years := single_years(results).size:
        yield f"We also solved {count(years, 'single year')}, each alone."
    if turns := jackknife(results).size:
        each = "group of years" if year_groups(results) else "year"
        yield (
            f"For the jackknife, we solved the model {turns} more times, each time without "
            f"one {each}."
        )
    samples = [
        f"{count(solved, 'sample')} of {length_text(n_S)} (blocks of whole {scheme})"
        for (scheme, n_S), solved in usable_pairs(results).items()
    ]
    if samples:
        yield (
            f"For the block bootstrap, we solved {listed(samples, len(samples))}. The blocks were "
            f"drawn with replacement from {length_text(results.attrs['n_source'])} of data, with "
            f"the random seed {results.attrs.get('seed')}."
        )


def _intervals(results: xr.Dataset, found: summary.Estimates) -> Iterator[str]:
    table = found.table
    if found.rule:
        others = "and the uncertain parameters" if "sigma_total" in results else "only"
        yield (
            f"The 95% confidence intervals use {found.rule}. They cover "
            f"demand and weather {others}."
        )
    if (table.verdict == summary.PROVISIONAL).any():
        yield "They do not use both single years and the jackknife, and may be too narrow."
    ordered = table.loc[list(dict.fromkeys([*selection.headlines(table), *table.index]))]
    # A warning begins with its cause. The rest is advice to the author.
    causes = ordered.note[ordered.doubted].str.split(r", so |\. ", n=1, regex=True).str[0]
    for cause, alike in causes.groupby(causes, sort=False):
        which = (
            alike.index[0]
            if len(alike) == 1
            else f"{len(alike):,} outputs, such as {alike.index[0]},"
        )
        yield f"For {which} there is no reliable interval: {str(cause)[0].lower()}{str(cause)[1:]}."
