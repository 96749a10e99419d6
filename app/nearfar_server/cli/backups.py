"""Making and restoring backups."""

import os
import tarfile
from pathlib import Path
from typing import Annotated

import typer

from nearfar_server.cli.output import fail, replacing
from nearfar_server.cli.remote import DEFAULT_URL, Url, connection


def backup(file: Annotated[Path, typer.Argument(dir_okay=False)], url: Url = DEFAULT_URL) -> None:
    """Save all of a running server's data in one file."""
    from nearfar_server.errors import StartError
    from nearfar_server.storage.backup import verify

    if file.exists() and file.stat().st_size and not tarfile.is_tarfile(file):
        fail(f"{file} exists, and is no backup; name the file to save into")
    with connection(url) as http, replacing(file) as output:
        os.fchmod(output.fileno(), 0o600)
        with http.stream("GET", "/v1/backup") as response:
            output.writelines(response.iter_bytes())
        output.flush()
        try:
            verify(Path(output.name))
        except StartError as error:
            fail(error)
    typer.echo(f"Saved {file} ({file.stat().st_size / 2**20:,.1f} MiB).")


def restore(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False)],
    data_dir: Annotated[
        Path, typer.Option(envvar="NEARFAR_DATA_DIR", help="An empty or new folder.")
    ] = Path("nearfar-data"),
) -> None:
    """Turn a backup into a data folder, for `nearfar serve`."""
    from nearfar_server.errors import StartError
    from nearfar_server.storage.backup import restore as unpack

    try:
        unpack(file, data_dir)
    except (StartError, OSError) as error:
        fail(error)
    typer.echo(f"Restored into {data_dir}.")
