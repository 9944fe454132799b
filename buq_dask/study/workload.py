"""How many solves of what size a study takes, as a table."""

from dataclasses import replace

import xarray as xr

from buq_dask.engine.memory import bytes_text
from buq_dask.engine.plan import Plan
from buq_dask.engine.solves import (
    AGGREGATED_YEAR,
    DIRECT,
    FULL_YEAR,
    LEFT_OUT,
    PAIRED,
    POINT,
    SAMPLE,
    YEAR,
    Group,
)
from buq_dask.sampling import HOURS_PER_WEEK
from buq_dask.statistics.years import FEWEST_TO_LEAVE_OUT, FEWEST_TO_VERIFY
from buq_dask.timeaxis import HOURS_PER_YEAR

_NAMES = {
    POINT: "point estimate",
    YEAR: "single years",
    LEFT_OUT: "years left out",
    FULL_YEAR: "years at full resolution",
    AGGREGATED_YEAR: "the same years, aggregated",
    SAMPLE: "samples",
    DIRECT: "samples solved with HiGHS",
    PAIRED[0]: "samples with drawn parameters",
    PAIRED[1]: "second samples with the same draws",
}


def workload(plan: Plan, forecast: xr.Dataset) -> str:
    """A table of the solves, and what the recommended interval alone would need."""
    lines = [f"The study is valid: {'up to ' if plan.relative_error else ''}{_total(plan)}."]
    lines.append("    Solves     Each of      Steps  CPU time    Memory")
    sizes = plan.sizes()
    for group, row in zip(plan.steps, forecast.to_dataframe().itertuples(), strict=True):
        name = _NAMES[group.kind] + (f" ({group.scheme})" if group.scheme else "")
        length = _length(group, max(sizes[group]))
        memory = bytes_text(row.peak_bytes) if row.peak_bytes > 0 else "?"
        takes = f"{_duration(row.cpu_seconds):>8}  {memory:>8}"
        lines.append(f"{row.solves:>10,}  {length:>10}  {row.steps:>9,}  {takes}  {name}")
    if (seconds := float(forecast["solves"] @ forecast["cpu_seconds"])) >= 0:
        lines.append(f"That is about {_duration(seconds)} of CPU time in all.")
    if plan.setup.model.gets_dataset:
        lines.append("A dry run does not call your function. `buq.forecast` does, to time it.")
    whole_years = replace(
        plan,
        samples=0,
        check_direct=0,
        verify=len(plan.years) >= FEWEST_TO_VERIFY,
        jackknife=len(plan.point_years) >= FEWEST_TO_LEAVE_OUT,
    )
    keys = [
        f"`{key}: true`"
        for key in ("verify", "jackknife")
        if getattr(whole_years, key) and not getattr(plan, key)
    ]
    if plan.samples and whole_years.verify and not plan.header.parameters:
        also = f" with {' and '.join(keys)}" if keys else ""
        lines.append(
            f"`samples: 0`{also} gives the recommended interval from {_total(whole_years)}."
        )
    return "\n".join(lines)


def _duration(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds >= 5400 else ("min", 60) if seconds >= 90 else ("s", 1)
    return f"{float(f'{seconds / size:.2g}'):,g} {unit}" if seconds >= 0 else "?"


def _total(plan: Plan) -> str:
    counts = plan.most_counts
    hours = sum(counts[g] * min(each) for g, each in plan.sizes().items() if g.kind != LEFT_OUT)
    if plan.jackknife:  # groups may differ in size, but each year is left out once
        hours += counts[Group(LEFT_OUT)] * plan.point.hours - len(plan.point_years) * HOURS_PER_YEAR
    return f"{sum(counts.values()):,} solves, which add up to {hours / HOURS_PER_YEAR:,.0f} years"


def _length(group: Group, hours: float) -> str:
    in_weeks = group.scheme == "weeks" or hours < HOURS_PER_YEAR
    count = round(hours / (HOURS_PER_WEEK if in_weeks else HOURS_PER_YEAR), 1)
    return f"{count:g} {'week' if in_weeks else 'year'}{'' if count == 1 else 's'}"
