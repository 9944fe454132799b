"""The README's example runs, and the manual's links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def links(page):
    for target in re.findall(r"\]\((?!https:)([^)]+)\)", prose(page)):
        file, _, anchor = target.partition("#")
        yield (page.parent / file).resolve() if file else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in links(page):
        assert file.exists()
        assert not anchor or anchor in anchors(file)


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {file for file, _ in links(PAGES[0])}


@pytest.mark.slow
def test_the_readme_example(tmp_path):
    script = tmp_path / "example.py"
    script.write_text(
        re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1], "utf-8"
    )
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert re.search(r"mean_demand +consistent\npeak_demand +inconsistent", ran.stdout)
    assert re.search(r"example\.py:\d+: BuqWarning: The months of a year move", ran.stderr)
