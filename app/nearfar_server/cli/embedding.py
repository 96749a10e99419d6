"""Shortening the vectors of a file."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Annotated, Any

import typer

from nearfar_server.cli.file_options import Files, reads_files
from nearfar_server.cli.output import (
    MISUSED,
    AsJson,
    check_apart,
    fail,
    print_json,
    progress,
    replacing,
)
from nearfar_server.cli.remote import DEFAULT_URL, Url, connected

Embedded = Iterable[tuple[list[int | str], Any]]


@reads_files
def embed(
    name: Annotated[str, typer.Argument(help="The name of an embedder.")],
    file: Files,
    reading: dict[str, Any],
    output: Annotated[
        Path,
        typer.Option(
            "-o",
            "--output",
            dir_okay=False,
            help="The file to write: .npy, or .csv to include the ids.",
        ),
    ],
    output_dim: Annotated[
        int | None, typer.Option(help="Create the embedder, with this output dimension.")
    ] = None,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Shorten the vectors of a file, and keep their nearest neighbours."""
    if output.suffix.lower() not in _WRITERS:
        fail("--output: expected a name that ends in .npy or .csv", MISUSED)
    check_apart(output, *file)
    from nearfar import NotFoundError
    from nearfar_server.cli.peeking import Input, rereadable
    from nearfar_server.files.vectors import VectorReader

    with (
        connected(url) as client,
        rereadable(file) as paths,
        (files := Input(paths, reading)).opened("index") as source,
    ):
        embedder = client.embedder(name)
        try:
            input_dim = None if output_dim else embedder.describe().input_dim
        except NotFoundError:
            fail(f"there is no embedder named {name}; add --output-dim to create it")
        reader = VectorReader(source, files.options("index"), input_dim)
        if output_dim:
            client.create_embedder(name, reader.dim, output_dim)

        def embedded() -> Iterator[tuple[list[int | str], Any]]:
            for batch, ids, vectors, _ in reader:
                with batch.locating_errors():
                    yield ids, embedder.embed(vectors)
                report(source.share_read)

        dim = embedder.describe().output_dim
        with progress(f"Embedding {files.label}") as report, replacing(output) as stream:
            rows = _WRITERS[output.suffix.lower()](stream, embedded(), dim)
    if as_json:
        print_json({"rows": rows, "input_dim": reader.dim, "output_dim": dim})
    else:
        typer.echo(
            f"Wrote {rows:,} vectors to {output}, shortened from {reader.dim} to {dim} values."
        )


def _npy(stream: IO[bytes], batches: Embedded, dim: int) -> int:
    from numpy.lib.format import write_array_header_1_0

    def write_header(rows: int) -> None:
        stream.seek(0)  # NumPy pads the header, so that the number of rows has room to grow.
        shape = {"descr": "<f4", "fortran_order": False, "shape": (rows, dim)}
        write_array_header_1_0(stream, shape)

    write_header(0)
    rows = sum(stream.write(vectors.tobytes()) for _, vectors in batches) // (4 * dim)
    write_header(rows)
    return rows


def _csv(stream: IO[bytes], batches: Embedded, dim: int) -> int:
    from nearfar_server.files.exports import csv_header, csv_rows

    rows = 0
    stream.write(csv_header(["id", *(f"v{position}" for position in range(dim))]))
    for ids, vectors in batches:
        stream.write(csv_rows([item, *row] for item, row in zip(ids, vectors, strict=True)))
        rows += len(ids)
    return rows


_WRITERS = {".npy": _npy, ".csv": _csv}
