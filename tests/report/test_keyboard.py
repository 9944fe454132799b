"""A reader with no mouse. The keys go through Chromium's DevTools protocol, as real input."""

import base64
import itertools
import json
import re
import subprocess
import time

import pytest
from random_results import OUTPUTS, make_results, with_jackknife

import buq_dask as buq

pytestmark = [pytest.mark.slow, pytest.mark.browser]
KEYS = {"Tab": (9, ""), "Enter": (13, "\r"), " ": (32, " "), "ArrowDown": (40, "")}


class Tab:
    def __init__(self, process):
        self.process, self.numbers, self.session = process, itertools.count(1), {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)

    def call(self, method, **params):
        number = next(self.numbers)
        message = {"id": number, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while True:
            letters = iter(lambda: self.process.stdout.read(1) or b"\0", b"\0")
            if (answer := json.loads(b"".join(letters))).get("id") == number:
                return answer["result"]

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer["result"].get("value")

    def count(self, selector):
        return self.value(f"document.querySelectorAll({selector!r}).length")

    def press(self, key):
        code, text = KEYS[key]
        for kind in "keyDown", "keyUp":
            keys = {"key": key, "windowsVirtualKeyCode": code, "text": text}
            self.call("Input.dispatchKeyEvent", type=kind, **keys)

    def use(self, selector, key="Enter"):
        """Press Tab until the focus is on such an element, and then the key."""
        for _ in range(200):
            self.press("Tab")
            if self.value(f"document.activeElement.matches({selector!r})"):
                return self.press(key)
        pytest.fail(f"Tab never reaches {selector}")


def wait_until(condition):
    for _ in range(600):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("The browser did not get there")


@pytest.fixture
def tab(chromium, tmp_path):
    plants = {f"gen_plant_{i}": ("GWh/yr", 10.0 + i, 1.0, 0.5) for i in range(70)}
    results = with_jackknife(make_results(OUTPUTS | plants, samples=40, years_spread=1.0))
    buq.write_report(results, tmp_path / "report.html")
    # Chromium reads commands from the file descriptor 3, and answers on 4.
    command = [
        "sh",
        "-c",
        'exec "$@" 3<&0 4>&1 >/dev/null',
        "sh",
        *chromium,
        "--remote-debugging-pipe",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            tab = Tab(process)
            tab.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
            tab.call("Page.navigate", url=(tmp_path / "report.html").as_uri())
            wait_until(lambda: tab.count("#outputs td.name"))
            yield tab
        finally:
            process.terminate()


def test_every_control_works_by_keyboard(tab, tmp_path):
    tab.use("button[data-svg=estimates]")
    wait_until((tmp_path / "estimates.svg").exists)
    tab.use("#flagged", " ")
    flagged = tab.count("#outputs td.name")
    assert 0 < flagged == tab.count("#outputs .doubted") < 60
    tab.use("#download")
    wait_until((tmp_path / "outputs.csv").exists)
    wait_until(lambda: (tmp_path / "outputs.csv").read_text("utf-8-sig").count("\n") == 1 + flagged)
    tab.use("th[data-sort=point] button")
    assert tab.count("th[data-sort=point][aria-sort=ascending]") == 1
    tab.use("td.name button")
    assert tab.count(".plots") == 1
    tab.use("#outputs summary")
    assert tab.count("#outputs details[open]") == 1
    tab.use("#driver", "ArrowDown")
    assert tab.value("document.getElementById('driver').selectedIndex") == 1
    tab.use("#copy-methods")
    wait_until(lambda: "Copied." in tab.value("document.body.innerText"))
    tab.use("#search", " ")
    tab.call("Input.insertText", text="peak_unmet")
    assert tab.count("#outputs td.name") == 1
    tab.use("#group", "ArrowDown")
    tab.use(".group button")
    # The table is drawn again, and the focus must not be lost with its old rows.
    assert tab.value("document.activeElement.matches('.group [aria-expanded=false]')")
    assert tab.count("#outputs td.name") == 0


def test_printing_gives_the_rows_that_the_screen_hides(tab):
    def pages():
        pdf = base64.b64decode(tab.call("Page.printToPDF", paperHeight=4)["data"])
        return len(re.findall(rb"/Type\s*/Page\b", pdf))

    whole = pages()
    tab.use("#flagged", " ")
    assert pages() == whole > 8  # 75 rows and two figures, on pages of four inches
    assert tab.count("#outputs td.name") < 60
