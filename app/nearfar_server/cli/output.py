"""How commands report failure."""

from typing import NoReturn

import typer

FAILED, MISUSED = 1, 2


def fail(message: object, code: int = FAILED) -> NoReturn:
    typer.secho(f"Error: {message}", err=True, fg="red")
    raise typer.Exit(code)
