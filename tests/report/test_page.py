import html
import io
import json
import re
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from random_results import (
    ODD_NAMES,
    ONE_LENGTH,
    OUTPUTS,
    make_results,
    odd_outputs,
    with_jackknife,
    with_parameters,
    with_status,
    without_samples,
)

import buq_dask as buq
from buq_dask.report.text import printable
from buq_dask.statistics import with_sigma

ONE_OUTPUT = {"cost": ("£", 900.0, 40.0, 0.5)}
# A page around the report uses it as a reader would, in a wide frame and a narrow one.
INSPECTOR = """<!doctype html><meta charset="utf-8"><link rel="icon" href="data:,">
<iframe src="report.html" width="1100" height="800"></iframe>
<iframe src="report.html" width="380"></iframe>
<iframe src="report.html" width="768"></iframe>
<script>
onload = async () => {
  const pages = [...document.querySelectorAll("iframe")].map(frame => frame.contentDocument);
  const [page] = pages, errors = [];
  page.defaultView.onerror = message => errors.push(message);
  const all = selector => [...page.querySelectorAll(selector)];
  const texts = selector => all(selector).map(node => node.innerText.trim());
  const names = () => texts("#outputs td.name");
  const click = (selector, text) => all(selector).find(node => node.innerText === text).click();
  const enter = (id, value, event) => {
    page.getElementById(id).value = value;
    page.getElementById(id).dispatchEvent(new Event(event));
  };
  const overflow = () => pages.map(p => p.documentElement).map(e => e.scrollWidth - e.clientWidth);
  const seen = {errors};
  try { STEPS } catch (error) { errors.push(String(error)); }
  document.body.textContent = JSON.stringify(seen);
};
</script>"""


@pytest.fixture
def browse(chromium, tmp_path):
    """Open the report of some results in Chromium, and give what a script has `seen` there."""
    asked = set()

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.add(self.path)

    def look(results, steps, *flags):
        buq.write_report(results, tmp_path / "report.html")
        (tmp_path / "index.html").write_text(INSPECTOR.replace("STEPS", steps), "utf-8")
        command = [
            *chromium,
            *("--virtual-time-budget=20000", *flags),
            "--dump-dom",
            f"http://127.0.0.1:{server.server_port}/",
        ]
        dom = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
        seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))
        assert seen.pop("errors") == []
        assert asked == {"/", "/report.html"}
        return seen

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield look
        server.shutdown()


@pytest.mark.browser
def test_a_browser_shows_the_whole_page_from_one_file_with_names_as_text(browse):
    names = [*ODD_NAMES, "</script><b>x</b>", "<!--<script>"]
    results = make_results(
        odd_outputs(names),
        years_spread=2.0,
        synthetic=1,
        model_name="</title><script>alert(1)</script>",
        warnings=json.dumps(["<b>Months</b> move together."]),
    )
    page = browse(
        with_parameters(results),
        """
        seen.title = page.title;
        seen.names = names();
        seen.first = [...all("#outputs tbody tr")[0].cells].map(cell => cell.innerText);
        for (const each of pages)
          for (const node of each.querySelectorAll("td.name button, summary")) node.click();
        seen.text = page.body.innerText;
        seen.charts = all("#outputs svg").length;
        seen.broken = all("svg").filter(svg => /NaN|Infinity|undefined/.test(svg.outerHTML)).length;
        seen.markup = all("b, i").length + all("script").length - 3;
        seen.images = all("img").map(image => image.naturalWidth);
        seen.firstImages = pages.map(each => each.querySelector("img").naturalWidth);
        seen.deadLinks = all("a").filter(a => !page.getElementById(a.hash.slice(1))).length;
        seen.overflow = overflow();
        """,
    )
    assert page["title"] == "</title><script>alert(1)</script> on weather.csv"
    assert page["names"] == [*map(printable, names)]
    assert page["first"][1:] == ["10.0", "± 2.2", "<i>$u$</i>", "22%", "provisional"]
    assert page["charts"] == 5 * len(names)
    assert page["markup"] == page["deadLinks"] == page["broken"] == 0
    assert page["overflow"] == [0, 0, 0]
    assert len(page["images"]) == 2
    assert min(page["images"]) > 0
    assert page["firstImages"][1] < 380 < page["firstImages"][0]
    for words in ("Synthetic series", "<b>Months</b> move", "0123abcd", "0.75 from the parameters"):
        assert words in page["text"]


@pytest.mark.slow
@pytest.mark.browser
def test_a_reader_gets_the_answer_first_and_finds_any_of_a_thousand_outputs(browse):
    plants = {f"gen_plant_{i}": ("GWh/yr", 10.0 + i, 1.0, 0.5) for i in range(994)}
    outputs = {**plants, **OUTPUTS, "cap_wind_total": ("GW", 20.0, 4.0, 0.5)}
    results = make_results(outputs, samples=2, years_spread=1.0)
    # Each estimate is the mean of its four years, or some would drift by chance.
    results["yearly"] += results.point - results.yearly.isel(year=slice(4)).mean("year")
    page = browse(
        without_samples(with_jackknife(results)),
        """
        seen.answer = texts("#answer li");
        seen.figureEnds = page.querySelector("img").getBoundingClientRect().bottom;
        seen.opening = names();
        page.getElementById("more").click();
        seen.more = names().length;
        enter("search", "GEN_*_99", "input");
        seen.pattern = names();
        enter("search", "plant_99 gwh", "input");
        click("#outputs th button", "estimate");
        click("#outputs th button", "estimate");
        seen.sorted = names();
        enter("search", "", "input");
        enter("group", "verdict", "change");
        seen.groups = texts(".group");
        click(".group button", "no warning (998)");
        seen.left = names();
        const hasReason = () => page.getElementById("outputs").innerText.includes("A peak grows");
        seen.reason = [hasReason(), click("#outputs summary", "peak") ?? hasReason()];
        click("td.name button", "peak_unmet_total");
        seen.plots = texts(".plots figcaption strong");
        seen.years = all(".plots .calendar tbody tr").length;
        click("td.name button", "peak_unmet_total");
        seen.closed = all(".plots").length;
        enter("group", "", "change");
        page.defaultView.dispatchEvent(new Event("beforeprint"));
        seen.printed = [names().length, all(".why").length];
        """,
    )
    assert page["answer"] == [
        "cost_total is 77,700 ± 1,400 £ million/year, with 95% confidence.",
        "The least certain total of capacity or cost is cap_wind_total: 20.0 ± 4.1 GW, "
        "or 20% either way.",
        "Do not trust the interval of peak_unmet_total.",
        "To halve the standard error of cap_wind_total, you would need about 16 years of weather "
        "data instead of 4 (95% range: 10 to 29 years).",
    ]
    assert page["figureEnds"] < 800
    assert page["opening"][:2] == ["cost_total", "cap_wind_total"]
    assert (len(page["opening"]), page["more"]) == (60, 560)
    assert page["pattern"] == ["gen_plant_99"]
    assert page["sorted"] == [f"gen_plant_{i}" for i in (993, 992, 991, 990, 99)]
    assert sorted(page["groups"]) == ["constant (1)", "no warning (998)", "peak (1)"]
    assert page["left"] == ["cap_nuclear_region3", "peak_unmet_total"]
    assert page["reason"] == [False, True]
    assert page["plots"] == [*("Spread.", "Check.", "Single years.", "Convergence.", "Weather.")]
    assert (page["years"], page["closed"]) == (4, 0)  # the four left-out years
    assert page["printed"] == [1000, 1]


@pytest.mark.slow
@pytest.mark.browser
def test_the_heat_map_shows_a_planted_month_in_its_place(browse):
    results = make_results({"cost": ("£", 900.0, 1.0, 0.5)}, ONE_LENGTH, samples=600)
    days = xr.Dataset(coords={"time": xr.date_range("1981-01-01", "2010-12-31")})
    drawn = days.time.values[buq.draw(days, "months", "1y", samples=600, seed=7)]
    is_cold = drawn[:, 40].astype("datetime64[M]") == np.datetime64("1986-02")
    page = browse(
        with_sigma(results.assign(replicates=results.replicates + 300 * is_cold)),
        """
        seen.words = texts("#calendar figcaption")[0];
        const year = all("#calendar tbody tr").find(row => row.cells[0].innerText === "1986");
        const cell = year.cells[2];
        seen.cell = [cell.innerText, cell.className, cell.style.background];
        """,
    )
    assert "Moved most by February 1986 (+290 £)" in page["words"]
    assert page["cell"] == ["290", "month marked", "rgb(230, 100, 50)"]


@pytest.mark.slow
@pytest.mark.browser
def test_a_reader_takes_the_table_a_figure_and_the_methods_away(browse):
    outputs = {**OUTPUTS, '=1+1,"x"': ("GW", 20.0, 4.0, 0.5)}
    page = browse(
        with_jackknife(make_results(outputs, years_spread=1.0, synthetic=1)),
        """
        const view = page.defaultView, blobs = [];
        view.URL.createObjectURL = blob => blobs.push(blob) && "#";
        view.HTMLAnchorElement.prototype.click = () => {};
        page.getElementById("download").click();
        click("td.name button", "cost_total");
        all("button[data-svg]").slice(0, 2).forEach(button => button.click());
        seen.files = await Promise.all(blobs.map(blob => blob.text()));
        const opened = all(".plots").length;
        view.history.back();
        await new Promise(done => view.addEventListener("popstate", done));
        seen.back = [opened, all(".plots").length];
        enter("search", "grows record", "input");
        seen.found = names();
        enter("search", "", "input");
        page.getElementById("flagged").click();
        seen.flagged = [names(), all("#outputs .doubted").length];
        view.dispatchEvent(new Event("beforeprint"));
        seen.printed = names().length;
        seen.key = texts("#key dt");
        seen.methods = texts("#methods-text")[0];
        const colour = (node, part) => view.getComputedStyle(node)[part];
        seen.colours = [page.body, all("img")[0]].map(node => colour(node, "backgroundColor"));
        """,
        "--blink-settings=preferredColorScheme=0",
    )
    table = pd.read_csv(io.StringIO(page["files"][0]), index_col="output")
    assert set(table.index) == {*OUTPUTS, "'" + '=1+1,"x"'}
    assert table.low_95["cost_total"] < table.estimate["cost_total"] < table.high_95["cost_total"]
    assert table.warning["peak_unmet_total"].startswith("A peak grows")
    assert table.caution.str.startswith("Synthetic").all()
    assert [ElementTree.fromstring(each).tag[-4:] for each in page["files"][1:]] == ["}svg"] * 2
    assert page["back"] == [1, 0]
    assert page["found"] == ["peak_unmet_total"]
    assert len(page["flagged"][0]) == page["flagged"][1] < page["printed"] == len(outputs)
    assert "peak" in page["key"]
    for words in (
        *("30 single years", "4 more times, each time without one year", "series are synthetic"),
        "For peak_unmet_total there is no reliable interval: a peak grows",
        "doi:10.1109/TPWRS.2020.3031187",
    ):
        assert words in page["methods"]
    assert page["colours"] == ["rgb(22, 22, 22)", "rgb(255, 255, 255)"]


def test_without_its_script_the_page_still_has_every_output(tmp_path):
    buq.write_report(make_results(), tmp_path / "page.html")
    table = re.search(
        "<noscript>(.*?)</noscript>", (tmp_path / "page.html").read_text("utf-8"), re.S
    )
    assert re.findall('<td class="name">(.*?)<', table[1]) == list(OUTPUTS)


def test_a_figure_that_cannot_be_drawn_leaves_its_reason(tmp_path):
    buq.write_report(make_results(ONE_OUTPUT, ONE_LENGTH, samples=20), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("<img") == 1
    assert "No figure. A correlation needs two outputs" in page
    assert "too rarely to estimate their influence" in page
    assert "The intervals are provisional" in page


def test_a_run_that_has_only_begun_has_a_page(tmp_path):
    results = with_status(make_results(), range(400), 0)
    buq.write_report(results.assign(point=results.point * np.nan), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("No figure.") == 2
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
