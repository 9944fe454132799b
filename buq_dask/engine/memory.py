"""Whether a study's solves fit into memory, and how many at once."""

from bisect import bisect

from buq_dask.engine.cluster.pool import Pool
from buq_dask.engine.plan import Plan
from buq_dask.engine.results.records import Records
from buq_dask.engine.solves import FULL_YEAR, LEFT_OUT, POINT, YEAR, Group
from buq_dask.errors import BadInput

USABLE_MEMORY = 0.75  # the rest is for this process, idle workers and the system
_CURES = {
    POINT: ("The point estimate", "a shorter `point_period`"),
    LEFT_OUT: ("A solve with years left out", "fewer groups of years, as with `jackknife: 3`"),
    YEAR: ("A single year", "`verify: false`"),
    FULL_YEAR: ("A year at full resolution", "`check_aggregate: 0`"),
}


def fitting_at_once(memory: float | None, each: float) -> int | None:
    """How many solves of `each` bytes may share the memory. None if either is unknown."""
    return max(int(USABLE_MEMORY * memory / each), 1) if memory and each > 0 else None


def most_at_once(pool: Pool, each: float, group: Group) -> int | None:
    """How many solves of `each` bytes fit on a machine, if that is fewer than its workers.

    On a queue that holds for all jobs together, so it is only for the few largest solves.
    """
    fitting = fitting_at_once(pool.memory, each)
    if not (fitting and pool.machine) or (pool.remote and group.kind != LEFT_OUT):
        return None
    return fitting if fitting < pool.machine[1] else None


def check_fit(plan: Plan, each: float | None, stored: Records | None = None, jobs: int = 1) -> None:
    """Refuse the study if one solve that is not yet `stored` needs more than all the memory.

    `each` is the memory of one of the `jobs`, among which a solve may be split.
    """
    done = (
        {g: len(a.status) - stored.missing(g) for g, a in stored.groups.items()} if stored else {}
    )
    for group, steps in sorted(plan.steps.items(), key=lambda each: -each[1]):
        footprint, step = plan.footprint(group), plan.point.step_hours
        is_split = plan.split and footprint.can_be_split and group.kind in (POINT, LEFT_OUT)
        peak, memory = footprint.peak_bytes, each and each * (jobs if is_split else 1)
        if not (memory and peak > memory and done.get(group, 0) < plan.most_counts[group]):
            continue
        most = bisect(range(1, steps), memory, key=lambda n: plan.footprint(group, n).peak_bytes)
        what, cure = _CURES.get(group.kind, ("A sample", "shorter `lengths`"))
        coarser = [f", steps of {h} hours" for h in (2, 3, 6, 12, 24) if h * most >= step * steps]
        fits = f"About {most:,} steps ({int(most * step / 24):,} days) would fit. Use {cure}"
        raise BadInput(
            f"The study does not fit in memory. {what} has {steps:,} steps and needs about "
            f"{bytes_text(peak)}, but there is only {bytes_text(memory)}. "
            + (f"{fits}{''.join(coarser[:1])}, or " if most else "Use ")
            + ("more jobs on a cluster, or " if is_split else "")
            + "a machine or job with more memory. To run it anyway, set "
            "`cluster: {check_memory: false}`."
        )


def bytes_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{round(count / 1e6, -1):.0f} MB"
