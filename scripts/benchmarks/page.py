"""How long the page of very many outputs takes to write, and to open in Chromium."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from random_results import make_results, with_jackknife

import buq_dask as buq

Row = tuple[str, str, str, bool | None]
MOST_SECONDS = 2
# The page allows no script but its own, so a frame around it holds the clock. Asking for a height
# makes the browser lay the page out first.
TIMER = """<!doctype html><iframe src="report.html" width="1200" height="900"></iframe><script>
onload = () => {
  const page = frames[0].document, rows = page.querySelectorAll("#outputs tbody tr").length;
  if (rows && page.body.offsetHeight) document.body.textContent = `took ${performance.now()} ms`;
};
</script>"""


def opening_seconds(chromium: str, folder: Path) -> float:
    command = [
        chromium,
        *("--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files"),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        *["--no-sandbox"] * (os.geteuid() == 0),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={folder / 'profile'}",
        "--dump-dom",
        (folder / "timer.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    return float(re.search(r"took ([\d.]+) ms", dom)[1]) / 1000


def measure(quick: bool) -> list[Row]:
    count = 500 if quick else 5000
    what = f"The page of {count:,} made-up outputs, each with a calendar of 30 years"
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        return [(what, "Chromium is not on PATH", "", False)]
    outputs = {f"gen_plant_{i}": ("GWh/yr", 10.0 + i, 1.0, 0.5) for i in range(count)}
    results = with_jackknife(make_results(outputs, samples=1000, years_spread=1.0))
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.process_time()
        buq.write_report(results, folder / "report.html")
        written, size = time.process_time() - began, (folder / "report.html").stat().st_size
        (folder / "timer.html").write_text(TIMER)
        _, opened, _ = sorted(opening_seconds(chromium, folder) for _ in range(3))
    return [
        (f"{what}: writing it", f"{written:.1f} s of CPU, {size / 1e6:.1f} MB", "", None),
        (f"{what}: opening it", f"{opened:.2f} s", f"{MOST_SECONDS} s", opened < MOST_SECONDS),
    ]
