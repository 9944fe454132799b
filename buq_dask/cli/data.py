"""Import, fetch, make and check series."""

import typer

app = typer.Typer()
