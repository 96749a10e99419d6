"""The `nearfar` command. Commands import what they need as they run, so `--help` is instant."""

from typing import Annotated

import typer

from nearfar_server.cli import (
    backups,
    embedding,
    importing,
    joining,
    queries,
    recommending,
    searching,
    server,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(server.serve)
app.command()(server.demo)
app.command("list")(queries.list_all)
app.command("import")(importing.import_file)
app.command()(recommending.recommend)
app.command()(queries.furthest)
app.command()(queries.annulus)
app.command()(queries.nearest)
app.command()(searching.search)
app.command()(queries.check)
app.command()(embedding.embed)
app.command()(joining.join)
app.command()(backups.backup)
app.command()(backups.restore)


def _show_version(asked: bool) -> None:
    if asked:
        from nearfar import __version__

        typer.echo(f"nearfar {__version__}")
        raise typer.Exit


@app.callback()
def main(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Similarity search for recommender backends."""
