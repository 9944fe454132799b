import html
import json
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from random_results import (
    ODD_NAMES,
    ONE_LENGTH,
    make_results,
    odd_outputs,
    with_parameters,
    with_status,
)

import buq_dask as buq
from buq_dask.report.text import printable

ONE_OUTPUT = {"cost": ("£", 900.0, 40.0, 0.5)}
# The report allows no script of its own, so a page around it looks inside.
INSPECTOR = """<!doctype html><meta charset="utf-8"><link rel="icon" href="data:,">
<iframe src="report.html" width="1100"></iframe><iframe src="report.html" width="380"></iframe>
<script>
onload = () => {
  const pages = [...document.querySelectorAll("iframe")].map(frame => frame.contentDocument);
  const all = selector => [...pages[0].querySelectorAll(selector)];
  const svg = image => new DOMParser().parseFromString(
    new TextDecoder().decode(Uint8Array.from(atob(image.src.split(",")[1]), c => c.charCodeAt(0))),
    "image/svg+xml");
  document.body.textContent = JSON.stringify({
    title: pages[0].title,
    text: pages[0].body.innerText,
    rows: all("#outputs tbody tr").map(row => [...row.cells].map(cell => cell.innerText)),
    markup: all("b, i, script").length,
    images: all("img").map(image => image.naturalWidth),
    labels: all("img").map(i => [...svg(i).querySelectorAll("text")].map(t => t.textContent)),
    deadLinks: all("a").filter(a => !pages[0].getElementById(a.hash.slice(1))).length,
    overflow: pages.map(page => page.documentElement).map(e => e.scrollWidth - e.clientWidth),
  });
};
</script>"""


@pytest.fixture
def browse(tmp_path):
    """What Chromium makes of tmp_path/report.html, and the paths that it asked for."""
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    asked = set()

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.add(self.path)

    def look():
        (tmp_path / "index.html").write_text(INSPECTOR)
        command = [
            chromium,
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update"),
            *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--no-proxy-server",
            f"--user-data-dir={tmp_path / 'profile'}",
            "--dump-dom",
            f"http://127.0.0.1:{server.server_port}/",
        ]
        dom = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
        return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1])), asked

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield look
        server.shutdown()


@pytest.mark.browser
def test_a_browser_shows_the_whole_page_from_one_file_with_names_as_text(tmp_path, browse):
    results = make_results(
        odd_outputs(),
        years_spread=2.0,
        synthetic=1,
        model_name="</title><script>alert(1)</script>",
        warnings=json.dumps(["<b>Months</b> move together."]),
    )
    buq.write_report(with_parameters(results), tmp_path / "report.html")
    page, asked = browse()
    assert asked == {"/", "/report.html"}
    assert page["title"] == "</title><script>alert(1)</script> on weather.csv"
    assert [row[0] for row in page["rows"]] == [*map(printable, ODD_NAMES)]
    assert page["rows"][0][1:5] == ["10.0", "± 1.0", "<i>$u$</i>", "fails verification"]
    assert page["markup"] == page["deadLinks"] == 0
    assert page["overflow"] == [0, 0]
    assert len(page["images"]) == 6
    assert min(page["images"]) > 0
    for labels in page["labels"]:
        assert {"<b>x</b>", "$x$", "=1+1", "Zürich 風力"} <= {*labels}
    for words in ("Synthetic series", "<b>Months</b> move together.", "0123abcd", "parameters"):
        assert words in page["text"]


def test_a_figure_that_cannot_be_drawn_leaves_its_reason(tmp_path):
    buq.write_report(make_results(ONE_OUTPUT, ONE_LENGTH), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("<img") == 4
    assert "No figure. σ against n_S takes two or more lengths." in page
    assert "No figure. A correlation takes two outputs" in page
    assert page.count("One length cannot give a verdict") == 1


def test_a_run_that_has_only_begun_has_a_page(tmp_path):
    results = with_status(make_results(), range(400), 0)
    buq.write_report(results.assign(point=results.point * np.nan), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("No figure.") == 6
    assert "Partial results: 0 of 1,600" in page
    assert not re.search(r"\bnan\b", page)


def test_a_report_replaces_a_report_and_nothing_else(tmp_path):
    page = tmp_path / "page.html"
    for seed in (111, 222):
        buq.write_report(make_results(ONE_OUTPUT, samples=20, seed=seed), page)
    assert "<dd>222</dd>" in page.read_text("utf-8")
    assert list(tmp_path.iterdir()) == [page]
    page.write_text("my notes")
    with pytest.raises(buq.BadInput, match="is not a buq report"):
        buq.write_report(make_results(), page)
    assert page.read_text() == "my notes"


@pytest.mark.parametrize(("path", "cure"), [(".", "Give the page a name"), ("a/b.html", "Make it")])
def test_a_place_that_cannot_hold_a_page_is_refused(tmp_path, path, cure):
    with pytest.raises(buq.BadInput, match=cure):
        buq.write_report(make_results(), tmp_path / path)
