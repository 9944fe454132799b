"""MkDocs hooks: the two READMEs as pages, and the references, from the docstrings and the CLI."""

import html
import inspect
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.files import File, Files

import buq_dask
from buq_dask.cli import app

ROOT = Path(__file__).parents[1]
READMES = {"index.md": "README.md", "data-sources.md": "data/README.md"}
# The reference's headings, by the part of the package that a name comes from.
SECTIONS = {
    "api": "Studies",
    "optimizing": "Solving without a study",
    "models": "Models",
    "series": "Series",
    "sampling": "Sampling",
    "statistics": "Statistics",
    "report": "Figures and the report",
    "errors": "Errors",
}
_TYPES = """## Types

::: buq_dask.types
    options:
      members: true
      show_if_no_docstring: true
      show_root_heading: false
      show_root_toc_entry: false
"""


def on_files(files: Files, config: Any) -> Files:
    for page, source in READMES.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text("utf-8")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name = page.file.src_uri
    markdown = re.sub(r"\[([^][]*)\]\((?!https:|#)([^)]+)\)", lambda m: _link(m, name), markdown)
    added = {"api.md": _functions, "commands.md": _commands}.get(name)
    return "\n\n".join([markdown, *added()]) if added else markdown


def _link(link: re.Match[str], page: str) -> str:
    """Links are written for the repository. One to a file that the site lacks becomes text."""
    path, mark, anchor = link[2].partition("#")
    source = READMES.get(page, f"docs/{page}")
    target = posixpath.normpath(posixpath.join(posixpath.dirname(source), path))
    in_site = {source: name for name, source in READMES.items()}.get(target)
    if in_site is None and not target.startswith("docs/"):
        return link[1] if (ROOT / target).exists() else link[0]
    relative = posixpath.relpath(in_site or target.removeprefix("docs/"), posixpath.dirname(page))
    return f"[{link[1]}]({relative}{mark}{anchor})"


def _functions() -> Iterator[str]:
    names: dict[str, list[str]] = {part: [] for part in SECTIONS}
    for name in buq_dask.__all__:
        names[getattr(buq_dask, name).__module__.split(".")[1]].append(name)
    for part, heading in SECTIONS.items():
        yield f"## {heading}"
        yield from (f"::: buq_dask.{name}" for name in names[part])
    yield _TYPES


def _commands(group: Any = None, parent: Any = None, name: str = "buq") -> Iterator[str]:
    command = group or typer.main.get_command(app)
    context = command.context_class(command, info_name=name, parent=parent)
    if hasattr(command, "commands"):
        for each, below in command.commands.items():
            yield from _commands(below, context, each)
        return
    yield f"## {context.command_path}"
    yield html.escape(inspect.cleandoc(command.help or ""), quote=False)
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield f"```text\n{usage}\n```"
    rows = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    cells = (f"| `{flag}` | {_cell(meaning)} |" for flag, meaning in rows)
    yield "\n".join(["| Argument or option | Meaning |", "|---|---|", *cells])


def _cell(text: str) -> str:
    return re.sub(r"([|*_\[\]])", r"\\\1", html.escape(" ".join(text.split()), quote=False))
