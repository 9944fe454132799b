"""What a PyPSA user gains, on real networks and on the six-bus network built in PyPSA.

Times are CPU seconds in one process, with the libraries loaded and our loops compiled. The real
networks are read from $BUQ_REFERENCE_DATA/data/networks, and left out if they are not there.
"""

import dataclasses
import time
import warnings
from pathlib import Path

import numpy as np
from benchmarks.engine import Row
from benchmarks.measuring import DATA
from benchmarks.peers import by_piqp

import buq_dask as buq
from buq_dask.lp.problem import constraining
from buq_dask.models import load_model
from buq_dask.models.framework.calling import highs_options
from buq_dask.models.pypsa.reading import open_network, quiet_pypsa
from buq_dask.solvers.auto import Choice, warm_up
from buq_dask.study.inputs import as_sample

STUDY_SAMPLES = 1000
OVER_PIQP, OVER_PYPSA = 3, 50


def measure(quick: bool) -> list[Row]:
    from pypsa_examples import REAL_COSTS

    folder = DATA / "networks"
    warm_up(Choice(("interior",), ""))
    with warnings.catch_warnings(action="ignore", category=buq.BuqWarning):
        rows = six_buses(quick) + [jackknife(extra, quick) for extra in (None, _gas_budget)]
        if folder.is_dir():
            rows += [real_cost(folder / f"{name}.nc", *each) for name, each in REAL_COSTS.items()]
            rows += against_peers(folder / "italy_5_hourly.nc", quick)
            rows.append(solver_by_itself(folder / "model_energy_3h.nc", quick))
            rows += samples_with_storage(folder / "model_energy_3h.nc", quick)
    return rows


def _timed(function, *arguments, **keywords):
    began = time.process_time()
    return function(*arguments, **keywords), time.process_time() - began


def _cut(source, positions):
    values = {name: each[positions] for name, each in source.values.items()}
    return dataclasses.replace(source, values=values)


def real_cost(path: Path, year: int, expected: float) -> Row:
    outputs = buq.solve(path, period=(f"{year}-01-01", f"{year}-01-14"))
    error = abs(outputs.sel(output="cost_total").item() / expected - 1)
    what = f"`{path.name}`, 1 to 14 January: relative difference from PyPSA's cost"
    return what, f"{error:.0e}", "1e-07", error <= 1e-7


def against_peers(path: Path, quick: bool) -> list[Row]:
    weeks = 1 if quick else 12
    model = load_model(path)
    series = model.own_series().isel(time=slice(168 * weeks))
    days = tuple(str(each) for each in series.time.values[[0, -1]].astype("datetime64[D]"))
    outputs, ours = _timed(buq.solve, path, period=days)
    sample = as_sample(series)
    cost, in_piqp = _timed(by_piqp, constraining(model.prepared(sample)._build(sample)))
    ending = f"no optimum: {cost}"
    if not isinstance(cost, str):
        ending = f"its cost is off by {cost / outputs.sel(output='cost_total').item() - 1:.0e}"
    # A tenth more than proves the ratio, since HiGHS's limit is on the wall clock.
    limit = 1.0 if quick else 1.1 * OVER_PYPSA * ours
    is_done, in_pypsa = _timed(_plain_optimize, path, sample.steps, limit)
    what = f"`{path.name}`, {weeks}w: a whole `buq.solve`, from the file, against"
    return [
        (
            f"{what} PIQP at its defaults on the matrices alone",
            f"{ours:.1f} s against {in_piqp:.1f} s ({ending}): {in_piqp / ours:.1f}×",
            f"{OVER_PIQP}×",
            None if quick else in_piqp >= OVER_PIQP * ours,
        ),
        (
            f"{what} a plain `n.optimize()`",
            f"{in_pypsa:.0f} s{'' if is_done else ', stopped unfinished'}: {in_pypsa / ours:.0f}×",
            f"{OVER_PYPSA}×",
            None if quick else in_pypsa >= OVER_PYPSA * ours,
        ),
    ]


def _plain_optimize(path: Path, steps: int, time_limit: float) -> bool:
    """Whether it reaches the optimum in time."""
    network = open_network(path)
    for table in (components.static for components in network.components.values()):
        if "capital_cost" in table:
            table["capital_cost"] *= steps / len(network.snapshots)
    with quiet_pypsa():
        options = highs_options(time_limit)
        ended = network.optimize(network.snapshots[:steps], solver_options=options, progress=False)
    return ended[1] == "optimal"


def solver_by_itself(path: Path, quick: bool) -> Row:
    """Both times include what PyPSA needs to build the model and to take in its solution."""
    from pypsa_matrices import read_start

    hours, length = (672, "4w") if quick else (None, "the whole year")
    with quiet_pypsa():
        buq.optimize(read_start(path, 672))  # the first model of a process takes longer to build
        ours, theirs = read_start(path, hours), read_start(path, hours)
        ended, seconds = _timed(buq.optimize, ours)
        plain, in_pypsa = _timed(theirs.optimize, solver_options=highs_options(600), progress=False)
    is_done = ended == plain == ("ok", "optimal")
    error = abs(ours.objective / theirs.objective - 1) if is_done else np.nan
    return (
        f"`{path.name}`, {length}: `buq.optimize(n)` against `n.optimize()`",
        f"{seconds:.1f} s against {in_pypsa:.1f} s: {in_pypsa / seconds:.1f}×, and the "
        f"objectives differ by {error:.0e}",
        "faster, and within 1e-07",
        None if quick else bool(seconds < in_pypsa and error <= 1e-7),
    )


def samples_with_storage(path: Path, quick: bool) -> list[Row]:
    length, count = ("4w", 3) if quick else ("52w", 10)
    free = load_model(path)
    series = free.own_series()
    source = as_sample(series)
    draws = buq.draw(series, "weeks", length, samples=count)
    samples = [_cut(source, each) for each in draws]

    def seconds_each(model):
        return np.median([_timed(model.solve, each)[1] for each in samples])

    ready = free.prepared(source)
    each = seconds_each(ready)
    filling = _timed(lambda: ready._problem(samples[-1]).program)[1]
    building = _timed(ready._build, samples[-1])[1]
    fixed = seconds_each(free.with_design(ready.solve(samples[0]).outputs).prepared(source))
    what = f"`{path.name}`, a {length} sample (median of {count}):"
    return [
        (
            f"{what} in all, filling in its problem, and a fresh build instead",
            f"{1000 * each:,.0f}, {1000 * filling:,.0f}, {1000 * building:,.0f} ms",
            "filling in is under half",
            bool(filling < each / 2),
        ),
        (
            f"{what} with a design, and free",
            f"{1000 * fixed:,.0f}, {1000 * each:,.0f} ms",
            "no slower",
            None if quick else bool(fixed <= each),
        ),
    ]


def _gas_budget(n, _):
    burnt = n.model["Generator-p"].sel(name="ccgt") * n.snapshot_weightings.generators
    n.model.add_constraints(burnt.sum() <= 3e6 * n.nyears, name="gas")


def jackknife(extra, quick: bool) -> Row:
    """Ten synthetic years of two towns with a battery, at 6-hour steps."""
    from pypsa_examples import two_towns, with_battery

    year, years = 1460, 3 if quick else 10
    network = with_battery(two_towns(years * year, 6))
    model = load_model({"pypsa": network, "extra_functionality": extra})
    source, steps = as_sample(model.own_series()), np.arange(years * year)
    ready, building = _timed(model.prepared, source)
    building += _timed(ready.check_lengths, [8760])[1]
    solving = 0.0
    for left_out in range(years):
        sample = _cut(source, steps[steps // year != left_out])
        filling = _timed(lambda each: ready._problem(each).program, sample)[1]
        building += filling
        solving += _timed(ready.solve, sample, hint={})[1] - filling
    what = f"A PyPSA jackknife of {years} years{', with extra_functionality' if extra else ''}"
    text = f"building {building:.1f} s, solving {solving:.1f} s"
    return what, text, "building takes less", None if quick else building < solving


def six_buses(quick: bool) -> list[Row]:
    """Samples are 12 weeks of the synthetic series, since PyPSA takes minutes for a year."""
    from pypsa_twin import to_pypsa

    length, in_pypsa, on_fast = ("4w", 1, 20) if quick else ("12w", 3, 200)
    network = to_pypsa(load_model("lp_planning").network, buq.synthetic_series(years=5))
    series = load_model(network).own_series()
    source = as_sample(series)

    def set_up():
        model = load_model(network).prepared(source)
        return model, model.solve(_cut(source, np.arange(8760))).hint

    samples = [_cut(source, each) for each in buq.draw(series, "weeks", length, samples=on_fast)]
    (fast, hint), set_up_seconds = _timed(set_up)
    ours = [_timed(fast.solve, sample, hint=hint) for sample in samples]
    plain = load_model(network, solver="direct").prepared(source)
    theirs = [_timed(plain.solve, sample) for sample in samples[:in_pypsa]]

    ours_each, theirs_each = (np.mean([seconds for _, seconds in runs]) for runs in (ours, theirs))
    gain = theirs_each / ours_each
    study_gain = STUDY_SAMPLES * theirs_each / (set_up_seconds + STUDY_SAMPLES * ours_each)
    difference = max(
        abs(one.outputs[name] - value) / max(abs(value), 1)
        for (one, _), (other, _) in zip(ours, theirs, strict=False)
        for name, value in other.outputs.items()
    )
    return [
        (
            f"PyPSA network, a {length} sample: PyPSA (mean of {in_pypsa}) against Benders "
            f"(mean of {on_fast})",
            f"{theirs_each:.1f} s against {1000 * ours_each:.0f} ms: {gain:.0f}×",
            "100×",
            None if quick else bool(gain >= 100),
        ),
        (
            f"The same, reckoned for {STUDY_SAMPLES} samples, with the set-up: "
            "reading, the template and a one-year point estimate",
            f"set-up {set_up_seconds:.1f} s: {study_gain:.0f}×",
            "100×",
            None if quick else bool(study_gain >= 100),
        ),
        (
            "Largest relative difference in any output between the two routes",
            f"{difference:.0e}",
            "1e-06",
            bool(difference <= 1e-6),
        ),
    ]
