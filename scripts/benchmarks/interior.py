"""Models with storage, beside the fastest peer on PyPSA's matrices for the same model."""

import multiprocessing
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import psutil
import xarray as xr
from benchmarks.engine import Row, peak_bytes
from benchmarks.measuring import DATA, QUICK, WEEK, YEAR, duration, length, median_time, years
from benchmarks.peers import against_peers, twin_program
from network_checks import model_of, sample_of

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Model
from buq_dask.models.network.model import NetworkModel
from buq_dask.solvers.auto import Choice, solve_program, warm_up
from buq_dask.solvers.result import Settings
from buq_dask.study.inputs import as_sample

CAP = 2e7  # t a year
HYDROGEN = {
    "bus": "region5",
    "install_cost": 60,
    "energy_cost": 0.05,
    "generation_cost": 0.0002,
    "charge_efficiency": 0.7,
    "discharge_efficiency": 0.5,
}
# The least ratio to the fastest peer, and the length and count of bootstrap samples.
NETWORKS = {
    "model_energy_3h": (3, "48w", 100),
    "italy_5_hourly": (10, "4w", 50),
    "france_50_daily": (1, "4w", 10),
}
SAMPLES = 20  # of a year, for each form of `storage_planning`


def storage_models() -> dict[str, NetworkModel]:
    plain = model_of("storage_planning").network.model_dump(exclude_defaults=True)
    capped, stores = plain | {"emissions_cap": CAP}, plain["storage"]
    forms = {
        "": plain,
        " with a cap": capped,
        " with a seasonal store": plain | {"storage": stores | {"hydrogen": HYDROGEN}},
        " with both": capped | {"storage": stores | {"hydrogen": HYDROGEN}},
        # PyPSA states these as storage units, on which PIQP does best.
        " with a cap and 4-hour batteries": capped
        | {"storage": {name: store | {"duration": 4} for name, store in stores.items()}},
    }
    return {f"`storage_planning`{name}": model_of(form) for name, form in forms.items()}


def storage_years(quick: bool) -> Iterator[Row]:
    sample = sample_of(years()[-1].isel(time=slice(QUICK if quick else YEAR)))
    for name, model in storage_models().items():
        _, seconds = median_time(partial(model.prepared(sample).solve, sample, hint={}))
        name, program = f"{name}, {length(sample.steps)}", twin_program(model, sample)
        yield against_peers(name, program, seconds, 8, quick=quick)


def real_networks(quick: bool) -> Iterator[Row]:
    from pypsa_matrices import program_of, read_start

    for name, (target, _, _) in NETWORKS.items():
        program = program_of(read_start(DATA / f"networks/{name}.nc", QUICK if quick else None))
        _, seconds = median_time(partial(solve_program, program, Settings()))
        what = f"`{name}.nc`, {length(QUICK if quick else YEAR)}, the solve alone"
        yield against_peers(what, program, seconds, target, quick=quick)


def _ten_times(name: str, steps: int) -> tuple[float, float, float]:
    """The seconds of one stretch and of ten as one problem, and the process's peak GB."""
    model, series = storage_models()[name], xr.concat(years(), "time")
    one, ten = (sample_of(series.isel(time=slice(-n * steps, None))) for n in (1, 10))
    _, seconds = median_time(partial(model.solve, one, hint={}))
    began = time.process_time()
    model.solve(ten, hint={})
    return seconds, time.process_time() - began, peak_bytes(psutil.Process()) / 1e9


def growth(name: str, quick: bool) -> Row:
    steps = WEEK if quick else YEAR
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        one, ten, peak = fresh.submit(_ten_times, name, steps).result()
    what = f"{name}, ten times {length(steps)} as one problem"
    text = f"{duration(ten)}, which is {ten / one:.0f}× that of one, in {peak:.1f} GB"
    return what, text, "25×, 3 GB", None if quick else ten <= 25 * one and peak < 3


def solvers_of(model: Model, series: xr.Dataset, scheme: str, size: str, count: int) -> Counter:
    source = as_sample(series)
    model = model.prepared(source)
    samples = (
        replace(source, values={name: each[positions] for name, each in source.values.items()})
        for positions in buq.draw(series, scheme, size, samples=count)
    )
    return Counter(model.solve(sample, hint={}).solver for sample in samples)


def handovers(quick: bool) -> Row:
    series, solvers = xr.concat(years(), "time"), Counter()
    for model in storage_models().values():
        draws = ("weeks", "4w", 2) if quick else ("months", "1y", SAMPLES)
        solvers += solvers_of(model, series, *draws)
    for name, (_, size, count) in NETWORKS.items() if DATA.is_dir() and not quick else ():
        model = load_model(DATA / f"networks/{name}.nc")
        solvers += solvers_of(model, model.own_series(), "weeks", size, count)
    ours, count = solvers["interior"], solvers.total()
    what = "Bootstrap samples of these that are solved with no fallback"
    return what, f"{ours} of {count}", "99%", ours >= 0.99 * count


def measure(quick: bool) -> Iterator[Row]:
    warnings.simplefilter("ignore")
    warm_up(Choice(("interior",), ""))
    yield from storage_years(quick)
    if DATA.is_dir():
        yield from real_networks(quick)
    yield growth("`storage_planning`", quick)
    yield growth("`storage_planning` with a cap", quick)
    yield handovers(quick)
