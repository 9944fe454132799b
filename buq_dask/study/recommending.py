"""The study that we recommend for a network, for `buq run network.nc` and `buq init network.nc`."""

import json
import logging
import os
import re
import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from buq_dask.engine.cluster.connect import shared_memory
from buq_dask.engine.results.store import open_store
from buq_dask.engine.solves import SAMPLE
from buq_dask.errors import BuqWarning
from buq_dask.models import load_model
from buq_dask.sampling import whole_years
from buq_dask.statistics.years import FEWEST_TO_LEAVE_OUT, FEWEST_TO_VERIFY
from buq_dask.study import inputs
from buq_dask.study.forecasting import forecast_of
from buq_dask.study.planning import make_plan
from buq_dask.study.settings import Study
from buq_dask.yamlfile import validate

log = logging.getLogger(__name__)

_MOST_GROUPS = 10
_YEARS_SECONDS, _SAMPLES_SECONDS = 3600, 300  # of waiting, on this machine
_SAMPLE_COUNTS = (1000, 300, 100)
_FEWEST_SAMPLES = 30


class Recommendation(NamedTuple):
    value: Any
    reason: str


def is_network(path: Path) -> bool:
    return path.suffix in (".nc", ".h5") or (path / "buses.csv").is_file()


def study_name(path: Path) -> str:
    """For `networks/base_*.nc` it is `base`, and for `networks/*.nc` it is `networks`."""
    stem = re.sub(r"[_.-]*(\[.*?\]|[*?])+", "", path.stem).strip("_.-")
    return stem or path.resolve().parent.name or "study"


def recommended(
    network: Path, given: dict[str, Any], store: Path | None
) -> dict[str, Recommendation]:
    """The keys that the user has not `given`. A study in `store` resumes as it began."""
    if store is not None and store.is_dir() and any(store.iterdir()):
        begun = json.loads(open_store(store).attrs["study"])
        keys = "prices", "verify", "jackknife", "point_period", "lengths", "samples", "aggregate"
        choices = {
            key: Recommendation(begun[key], f"As in {store}.") for key in keys if key in begun
        }
    else:
        with warnings.catch_warnings(action="ignore", category=BuqWarning):  # the run gives them
            choices = _chosen(network, given)
    return {key: choice for key, choice in choices.items() if key not in given}


def study_text(choices: dict[str, Recommendation]) -> str:
    """As a study file, with a comment on each key."""
    comments = (textwrap.wrap(each.reason, 96) for each in choices.values())
    return "".join(
        "".join(f"# {line}\n" for line in lines) + f"{key}: {json.dumps(each.value)}\n"
        for lines, (key, each) in zip(comments, choices.items(), strict=True)
    )


def _chosen(network: Path, given: dict[str, Any]) -> dict[str, Recommendation]:
    model = load_model(str(network))
    series = inputs.series_for(model, inputs.located(given.get("series"), Path()))
    years = len(whole_years(inputs.with_whole_years(series)["time"].values))
    choices = {"prices": Recommendation(True, "Also give marginal prices and market values.")}
    if years >= FEWEST_TO_VERIFY:
        choices["verify"] = Recommendation(True, f"Solve each of the {years} weather years alone.")
    if years >= FEWEST_TO_LEAVE_OUT:
        choices["jackknife"] = Recommendation(
            True if years <= _MOST_GROUPS else _MOST_GROUPS,
            "Solve all years as one problem, and again without each year or group of years. This "
            "gives the confidence interval to publish.",
        )
    else:
        choices["lengths"] = Recommendation(
            {"weeks": ["12w"]},
            "One weather year cannot show how years differ, so do not publish these intervals. "
            f"Give {FEWEST_TO_VERIFY} years or more: one network for each, as in 'networks/*.nc', "
            "or `--series`. `buq data extend` models decades from your year (docs/workflows.md).",
        )
    log.info("Solving a few short periods, to choose settings that fit this machine.")
    keys = {"model": model, **{key: each.value for key, each in choices.items()}, "samples": 2}
    study = validate(Study, keys | given | {"samples": 2}, "")
    plan = make_plan(study, Path())
    forecast = forecast_of(plan, shared_memory(study.cluster))
    waits = _waiting_seconds(forecast, study.cluster.workers or os.cpu_count() or 1)
    is_sample = waits["kind"].str.startswith(SAMPLE)
    whole = float((waits * forecast["solves"]).where(~is_sample).sum())
    if "verify" in choices and "jackknife" not in given and whole > _YEARS_SECONDS:
        need = "more memory than there is" if whole == float("inf") else f"{whole / 3600:.1f} hours"
        choices["jackknife"] = Recommendation(
            False,
            f"All years as one problem would need {need} here. If you can afford that, set this to "
            f"{_MOST_GROUPS} and remove `point_period`, in the file that `buq init` writes.",
        )
        choices["point_period"] = Recommendation(
            {"last": 1},
            "So the point estimate is the last year, and single years give its interval.",
        )
    each = float(waits.where(is_sample).sum())
    affordable = (count for count in _SAMPLE_COUNTS if count * each <= _SAMPLES_SECONDS)
    if count := next(affordable, 0 if "verify" in choices else _FEWEST_SAMPLES):
        reason = f"Bootstrap samples. Each adds about {each:.2g} s on this machine."
    else:
        reason = f"The years give the interval. A bootstrap sample would take {each:.2g} s more."
    return choices | {"samples": Recommendation(count, reason)}


def _waiting_seconds(forecast: xr.Dataset, cores: int) -> xr.DataArray:
    """What each solve adds to the run's time. It is infinite for one that does not fit."""
    at_once = forecast["at_once"].fillna(cores).clip(max=cores)
    return (forecast["cpu_seconds"].fillna(0) / at_once).where(at_once > 0, float("inf"))
