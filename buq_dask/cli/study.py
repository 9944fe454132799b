"""Commands that solve."""

import typer

app = typer.Typer()
