"""Making and restoring backups."""

import os
import tarfile
from pathlib import Path
from typing import Annotated

import typer

from nearfar_server.cli.output import fail, printable, replacing
from nearfar_server.cli.remote import DEFAULT_URL, Url, connection


def backup(
    file: Annotated[Path, typer.Argument(dir_okay=False, help="The tar file to write.")],
    url: Url = DEFAULT_URL,
) -> None:
    """Save all of a running server's data in one file."""
    import httpx

    from nearfar_server.errors import StartError
    from nearfar_server.storage.backup import verify

    if file.exists() and file.stat().st_size and not tarfile.is_tarfile(file):
        fail(f"{file} exists and is not a backup, so it was not overwritten; choose another name")
    with connection(url) as http, replacing(file) as output:
        os.fchmod(output.fileno(), 0o600)
        # The server reads and checks all of its data before it sends any.
        with http.stream("GET", "/v1/backup", timeout=httpx.Timeout(None, connect=5)) as response:
            output.writelines(response.iter_bytes())
        output.flush()
        try:
            verify(Path(output.name))
        except StartError as error:
            fail(error)
    typer.echo(f"Saved {file} ({file.stat().st_size / 2**20:,.1f} MiB).")


def restore(
    file: Annotated[
        Path, typer.Argument(exists=True, dir_okay=False, help="A file from `nearfar backup`.")
    ],
    data_dir: Annotated[
        Path,
        typer.Option(
            envvar="NEARFAR_DATA_DIR", help="The folder to restore into. It must be empty or new."
        ),
    ] = Path("nearfar-data"),
    allow_damaged: Annotated[
        bool, typer.Option("--allow-damaged", help="Restore a backup that holds damaged files.")
    ] = False,
) -> None:
    """Turn a backup into a data folder, for `nearfar serve`."""
    from nearfar_server.errors import ProblemError, StartError
    from nearfar_server.storage.backup import restore as unpack

    try:
        damage = unpack(file, data_dir, allow_damaged)
    except (StartError, ProblemError, OSError) as error:
        fail(error)
    for finding in damage:
        typer.secho(f"Damaged: {printable(finding)}", err=True, fg="yellow")
    typer.echo(f"Restored into {data_dir}.")
