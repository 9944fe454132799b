"""The manual's links lead somewhere, none of its pages is lost, and its examples run."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

import buq_dask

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


def test_the_site_navigates_to_every_page():
    navigation = (ROOT / "mkdocs.yml").read_text("utf-8").partition("\nnav:")[2]
    listed = {ROOT / "docs" / name for name in re.findall(r"\S+\.md", navigation)}
    assert set(PAGES[2:]) - listed == set()


def test_the_citation_is_of_this_version():
    citation = YAML(typ="safe").load(ROOT / "CITATION.cff")
    assert citation["version"] == buq_dask.__version__


@pytest.mark.slow
def test_the_site_has_every_public_name_and_command(tmp_path):
    pytest.importorskip("mkdocs")
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    index = json.loads((tmp_path / "search/search_index.json").read_text("utf-8"))
    found = {each["location"] for each in index["docs"]}
    assert {f"api/#buq_dask.{name}" for name in buq_dask.__all__} <= found
    assert {"commands/#buq-run", "commands/#buq-data-import", "glossary/#models"} <= found


@pytest.mark.slow
def test_the_examples_of_a_design(tmp_path):
    page = (ROOT / "docs/design.md").read_text("utf-8")
    script = tmp_path / "example.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), "utf-8")
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert ran.stdout.count("loss_of_load_hours") == 1 and "too optimistic" not in ran.stderr


@pytest.mark.slow
def test_the_readme_example(tmp_path):
    script = tmp_path / "example.py"
    script.write_text(
        re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1], "utf-8"
    )
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert re.search(r"cap_wind( +[\d.]+){3}.*\ncap_gas .*\ncost( +[\d.]+){3}", ran.stdout)
