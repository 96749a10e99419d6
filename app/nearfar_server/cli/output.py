"""What commands print: tables for people, JSON for programs, progress, and one-line errors."""

import re
import shlex
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Annotated, Any, NoReturn

import typer

from nearfar_server.syncing import sync_file, sync_folder

FAILED, MISUSED = 1, 2

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]

_OPTIONS, _AND = re.compile(r"`([a-z_]+=[^`]+)`"), re.compile(r"&(?=[a-z_]+=)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def warn(message: object) -> None:
    typer.secho(f"Warning: {printable(message)}", err=True, fg="yellow")


def fail(message: object, code: int = FAILED) -> NoReturn:
    text = re.sub(r"see GET /v1/\w+$", "see `nearfar list`", with_flags(str(message)))
    typer.secho(f"Error: {printable(text)}", err=True, fg="red")
    raise typer.Exit(code)


def flag_of(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def with_flags(text: str) -> str:
    """Advice that names options of the API names the flags instead."""
    return _OPTIONS.sub(lambda found: f"`{' '.join(map(_flag, _AND.split(found[1])))}`", text)


def _flag(option: str) -> str:
    name, _, value = option.partition("=")
    name = name.replace("_", "-")
    switches = {"true": f"--{name}", "false": f"--no-{name}"}
    return switches.get(value, f"--{name} {shlex.quote(value)}")


def printable(value: object) -> str:
    """With its control characters spelled out, so that they cannot drive the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(value))


def counted(number: int, plural: str) -> str:
    return f"{number:,} {plural.removesuffix('s') if number == 1 else plural}"


def print_json(content: Any) -> None:
    import orjson

    typer.echo(orjson.dumps(content))


def print_table(names: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> None:
    """A column whose name starts with `>` is aligned to the right."""
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table, console = Table(box=SIMPLE_HEAD, show_edge=False, pad_edge=False), Console()
    for name in names:
        side: Any = "right" if name.startswith(">") else "left"
        table.add_column(Text(printable(name.lstrip(">"))), justify=side, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    if not console.is_terminal:
        console.width = 10_000  # A pipe has no edge at which to fold a row.
    if table.row_count:
        console.print(table)
    if note:
        console.print(Text(printable(note)), style="dim", soft_wrap=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], object]]:
    """A bar on a terminal, which goes away at the end."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(printable(label)), total=1)
        yield lambda share: bar.update(task, completed=share)


def check_apart(output: Path | None, *inputs: Path) -> None:
    if output and output.exists() and any(one.exists() and output.samefile(one) for one in inputs):
        fail(f"--output: {output} is also the input; choose another name", MISUSED)


@contextmanager
def replacing(file: Path) -> Iterator[IO[bytes]]:
    """An earlier file of that name stays whole until the new one is."""
    try:
        with tempfile.TemporaryDirectory(dir=file.parent, prefix=".nearfar-") as folder:
            with (partial := Path(folder, file.name)).open("wb") as stream:
                yield stream
                sync_file(stream)
            partial.replace(file)
        sync_folder(file.parent)
    except OSError as error:
        fail(f"{file} cannot be written: {error.strerror}")


@contextmanager
def refusals(place: str = "") -> Iterator[None]:
    """Ends the command with one line where the input, the server or the system says no."""
    from pydantic import ValidationError

    from nearfar import NearfarError, TransportError

    try:
        yield
    except ValidationError as error:
        finding = error.errors()[0]
        fail(f"{flag_of(str(finding['loc'][0]))}: {finding['msg']}", MISUSED)
    except TransportError as error:
        fail(f"{error}; start `nearfar serve`, or set --url")
    except NearfarError as error:
        fail(f"{place}{error}")
    except BrokenPipeError:
        raise
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else error)
    except Exception as error:
        from nearfar_engine import InvalidInputError  # Slow, and most commands never need it.
        from nearfar_server.errors import ProblemError

        if not isinstance(error, InvalidInputError | ProblemError):
            raise
        fail(f"{place}{error}")
