"""Large networks: a whole `buq.solve` from the file, each in a fresh process, beside f30f8e2.

The 50-node network is written by $BUQ_REFERENCE_DATA/large_network.py. The old release comes from
git, and is stopped once the ratio is proved.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pypsa
from benchmarks.engine import Row
from benchmarks.measuring import DATA
from benchmarks.peers import against_peers
from benchmarks.sector_coupled import sector_coupled
from pypsa_matrices import program_of

from buq_dask.solvers.auto import solve_program
from buq_dask.solvers.result import Settings

OLD, ROOT = "f30f8e2", Path(__file__).parents[2]
# The first solve loads the compiled loops, or compiles them.
SOLVE = """
import json, resource, sys, time, warnings
import buq_dask as buq
warnings.simplefilter("ignore")
buq.solve("storage_planning", buq.synthetic_series(years=1).isel(time=slice(500)))
began, wall = time.process_time(), time.monotonic()
if most := int(sys.argv[2]):
    resource.setrlimit(resource.RLIMIT_CPU, (int(began) + most + 1,) * 2)
cost = buq.solve(sys.argv[1], **json.loads(sys.argv[3])).sel(output="cost_total").item()
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps([time.process_time() - began, time.monotonic() - wall, peak * 1024e-9, cost]))
"""


class Solve(NamedTuple):
    seconds: float  # of CPU time
    wall: float = 0.0
    gigabytes: float = 0.0
    cost: float | None = None  # none if it was stopped


def solved(path: Path, source: Path = ROOT, most: float = 0, **keys) -> Solve:
    command = [sys.executable, "-P", "-c", SOLVE, str(path), str(round(most)), json.dumps(keys)]
    environment = os.environ | {"PYTHONPATH": str(source)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if most and done.returncode < 0:
        return Solve(most)
    assert not done.returncode, done.stderr
    return Solve(*json.loads(done.stdout.splitlines()[-1]))


def beside_old(what: str, path: Path, ours: Solve, old: Path, target: float) -> Row:
    theirs = solved(path, old, most=1.5 * target * ours.seconds)
    ratio, over = theirs.seconds / ours.seconds, "over " if theirs.cost is None else ""
    text = f"{ours.seconds:.0f} s, {ours.gigabytes:.2f} GB, against {over}{theirs.seconds:.0f} s"
    error = abs(theirs.cost / ours.cost - 1) if theirs.cost else 0
    text += f": {over}{ratio:.1f}×" + (f", costs {error:.0e} apart" if theirs.cost else "")
    return what, text, f"{target}×", ratio >= target and error <= 1e-7


def fifty_nodes(folder: Path, *arguments: str) -> Path:
    path = folder / f"large{'_'.join(arguments)}.nc"
    command = [sys.executable, DATA.parent / "large_network.py", path, *arguments]
    subprocess.run(command, check=True, capture_output=True)
    return path


def builds_most(path: Path) -> Path:
    """With no grid yet, and dear lines, each bus builds its own plants and stores."""
    n = pypsa.Network(path)
    n.lines[["s_nom", "s_nom_min"]] = 0.0
    n.lines["capital_cost"] *= 100
    n.export_to_netcdf(path := path.with_stem("builds_most"))
    return path


def measure(quick: bool) -> Iterator[Row]:
    if not DATA.is_dir():
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", OLD], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        days = "14" if quick else "91"
        path = fifty_nodes(folder, "--days", days)
        yield beside_old(f"50 nodes, {days} days", path, solved(path), folder, 1 if quick else 5)
        if quick:
            return
        path = fifty_nodes(folder)
        one, two = solved(path), solved(path, threads=2)
        yield beside_old("50 nodes, a year", path, one, folder, 10)
        yield "Its memory", f"{one.gigabytes:.2f} GB", "2 GB", one.gigabytes <= 2
        gain = one.wall / two.wall
        yield "The same on two threads", f"{two.wall:.0f} s: {gain:.2f}×", "1.6×", gain >= 1.6
        both = solved(fifty_nodes(folder, "--years", "2011", "2012"))
        more, growth = both.gigabytes - one.gigabytes, both.seconds / one.seconds
        yield "A second year's memory", f"{more:.2f} GB", "1 GB", more <= 1
        yield "Two years' time", f"{both.seconds:.0f} s: {growth:.2f}×", "2.46×", growth <= 2**1.3
        for each in ("morocco_14_3h", "italy_5_hourly", "france_50_daily", "pypsa_eur_100_27_days"):
            path = DATA / "networks" / f"{each}.nc"
            yield beside_old(f"`{path.name}`", path, solved(path), folder, 1)
        path = builds_most(fifty_nodes(folder, "--days", "28"))
        yield beside_old("50 nodes that supply themselves, 28 days", path, solved(path), folder, 1)
        for nodes, length in (5, 365), (37, 28):
            what = f"Synthetic, sector-coupled: {nodes} nodes, {length} days"
            program = program_of(sector_coupled(nodes, length))
            began = time.process_time()
            solve_program(program, Settings())
            yield against_peers(what, program, time.process_time() - began, quick=False)
