"""A shared install, where no cache can be written."""

import os
import subprocess
import sys

KERNEL = """
from buq_dask.solvers.compiling import entry

@entry
def double(x):
    return 2 * x

print(double(21), double.stats.cache_path)
"""


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    # Files in place of the folders, as no permission stops root.
    for folder in ("__pycache__", "home"):
        (tmp_path / folder).touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    command = [sys.executable, tmp_path / "kernel.py"]
    assert subprocess.check_output(command, env=os.environ | places, text=True) == "42 None\n"
