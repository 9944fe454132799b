"""Commands that read results."""

import typer

app = typer.Typer()
