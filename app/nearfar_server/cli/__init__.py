"""The `nearfar` command. Commands import what they need as they run, so `--help` is instant."""

from collections.abc import Callable
from typing import Annotated

import typer

from nearfar_server.cli import (
    backups,
    embedding,
    importing,
    joining,
    managing,
    queries,
    recommending,
    searching,
    server,
    writing,
)
from nearfar_server.cli.repeated_flags import StrictCommand

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_COMMANDS: dict[str, Callable[..., None]] = {
    "serve": server.serve,
    "demo": server.demo,
    "list": managing.list_all,
    "describe": managing.describe,
    "import": importing.import_file,
    "export": managing.export,
    "delete": managing.delete,
    "add": writing.add,
    "remove": writing.remove,
    "update": writing.update,
    "build": writing.build,
    "recommend": recommending.recommend,
    "furthest": queries.furthest,
    "annulus": queries.annulus,
    "nearest": queries.nearest,
    "search": searching.search,
    "check": queries.check,
    "embed": embedding.embed,
    "join": joining.join,
    "backup": backups.backup,
    "restore": backups.restore,
}
for _name, _command in _COMMANDS.items():
    app.command(_name, cls=StrictCommand)(_command)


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
