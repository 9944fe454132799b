"""A paragraph for a paper's methods section, from the settings that a study really had."""

import json
from collections.abc import Iterator

import xarray as xr

from buq_dask.report import summary
from buq_dask.report.text import count, length_text, printable
from buq_dask.statistics.aggregation import aggregation_bias
from buq_dask.statistics.comparison import is_difference
from buq_dask.statistics.years import year_groups

CITATION = (
    "Hilbers, A. P., Brayshaw, D. J. and Gandy, A. (2020). Efficient quantification of the impact "
    "of demand and weather uncertainty in power system models. IEEE Transactions on Power Systems. "
    "doi:10.1109/TPWRS.2020.3031187."
)


def methods_paragraph(results: xr.Dataset, found: summary.Estimates) -> str:
    attrs = results.attrs
    version = json.loads(attrs.get("versions", "{}")).get("buq_dask", "")
    dates = " to ".join(each[:10] for each in attrs.get("point_period", "").split("/"))
    period = [dates] if dates else []
    if "step_hours" in attrs:
        period.append(f"in steps of {attrs['step_hours']:g} h")
    if "point_without" in attrs:
        period.append(f"without {', '.join(map(str, json.loads(attrs['point_without'])))}")
    what = "differences between two studies" if is_difference(results) else "point estimates"
    sentences = [
        f"We quantified the demand and weather uncertainty of {summary.title(results)} with "
        f"{f'buq_dask {version}'.strip()}, which builds on the m-out-of-n block bootstrap of "
        "Hilbers et al. (2020).",
        f"The {what} come from {length_text(attrs['n_O'])} of data"
        + (f" ({', '.join(period)})." if period else "."),
        *summary.design_notes(results),
    ]
    if solved := [
        count(each.solved, each.noun) + each.of for each in summary.solves(results) if each.solved
    ]:
        sentences.append(f"We also solved {'; '.join(solved)}.")
    if summary.asked_pairs(results) and "seed" in attrs:
        sentences.append(f"The random seed was {attrs['seed']}.")
    if year := json.loads(attrs.get("study", "{}")).get("detrend"):
        sentences.append(f"Demand was detrended to the level of {year}.")
    if found.method:
        others = "and the uncertain parameters" if "sigma_total" in results else "only"
        sentences.append(
            f"The 95% confidence intervals use {found.method}. They cover demand and weather "
            f"{others}."
        )
    if "left_out" in results:
        unit = "group of years" if year_groups(results) else "year"
        sentences.append(f"The jackknife solves the model again without each {unit} in turn.")
    if flagged := int(found.table.doubted.sum()):
        outputs = count(len(found.table), "output")
        sentences.append(f"The intervals of {flagged:,} of {outputs} were flagged as unreliable.")
    return printable(" ".join([*sentences, *_limits(results), f"Reference: {CITATION}"]))


def _limits(results: xr.Dataset) -> Iterator[str]:
    """The cautions, as statements about the study and not as advice to its author."""
    attrs = results.attrs
    if summary.is_synthetic(results):
        yield "The series are synthetic, and describe no real demand or weather."
    if "modelled" in attrs:
        yield (
            f"The series were modelled ({attrs['modelled']}), so results for single buses are not "
            "reliable."
        )
    if "aggregate" in attrs:
        years = aggregation_bias(results).attrs["years"]
        measured = f"we measured on {count(years, 'year')}" if years else "we did not measure"
        yield (
            f"The time steps were aggregated to {attrs['aggregate']}. The intervals do not "
            f"include the bias from this, which {measured}."
        )
    yield from summary.missing_solves(results)
