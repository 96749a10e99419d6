"""Everything that a program may use by the docs, one line each.

`documented.txt` is what this printed for commit d4251e9, as `python -m tests.pins.surface`.
"""

import inspect
import re
import tempfile
from pathlib import Path

import httpx
import typer

import nearfar
import nearfar_engine
from nearfar_server.cli import app
from nearfar_server.settings import Settings
from tests.processes import local

ENGINE_MANUAL = Path(nearfar_engine.__file__).parents[2] / "docs" / "engine.md"
BUILT_STRUCTURES = {"Fjlt", "Segment", "Signatures", "Signer"}
"""The manual calls their arrays internal."""


def surface(openapi):
    lines = {*routes(openapi), *flags(), *sdk_names(), *engine_names()}
    return lines | {f"NEARFAR_{name.upper()}" for name in Settings.model_fields}


def routes(openapi):
    """Fields are known by their paths, so schemas may be renamed and reshaped."""
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{method.upper()} {path}")
            yield from (f"{route} ?{one['name']}" for one in operation.get("parameters", []))
            bodies = [("takes", operation.get("requestBody", {}))]
            bodies += [("gives", reply) for reply in operation["responses"].values()]
            for side, body in bodies:
                for content in body.get("content", {}).values():
                    found = fields(openapi, content.get("schema", {}), "", frozenset())
                    yield from (f"{route} {side} {field}" for field in found)


def fields(openapi, schema, path, seen):
    """Also each value of a choice, as `path=value`."""
    if not isinstance(schema, dict):
        return
    if (name := schema.get("$ref", "").rpartition("/")[2]) and name not in seen:
        yield from fields(openapi, openapi["components"]["schemas"][name], path, seen | {name})
    yield from (f"{path}={value}" for value in schema.get("enum", []))
    for key, inner in schema.get("properties", {}).items():
        yield (field := f"{path}.{key}".removeprefix("."))
        yield from fields(openapi, inner, field, seen)
    branches = [one for key in ("anyOf", "oneOf", "allOf") for one in schema.get(key, [])]
    for inner in (*branches, schema.get("items"), schema.get("additionalProperties")):
        yield from fields(openapi, inner, path, seen)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"nearfar {name}"
        given = (flag for one in command.params for flag in one.opts + one.secondary_opts)
        yield from (f"nearfar {name} {flag}" for flag in given if flag.startswith("-"))


def sdk_names():
    """The SDK reference lists every public name."""
    for name in nearfar.__all__:
        yield f"nearfar.{name}"
        for member in members_of(kind := getattr(nearfar, name)):
            yield from signature(f"nearfar.{name}.{member}", getattr(kind, member, None))
    for kind in (nearfar.Client, nearfar.AsyncClient, nearfar.OfflineFilter):
        yield from signature(f"nearfar.{kind.__name__}", kind.__init__)


def engine_names():
    promised, _, internal = ENGINE_MANUAL.read_text().partition("## What is stable")
    named, hidden = (set(re.findall(r"`([\w.]+)", text)) for text in (promised, internal))
    for name in {one.split(".")[0] for one in named} & set(nearfar_engine.__all__):
        thing = getattr(nearfar_engine, name)
        yield from signature(f"nearfar_engine.{name}", thing, hidden)
        own_fields = () if name in BUILT_STRUCTURES else inspect.get_annotations(thing)
        for member in members_of(thing):
            if (full := f"{name}.{member}") in named or (
                member in own_fields and full not in hidden
            ):
                yield from signature(f"nearfar_engine.{full}", getattr(thing, member, None), hidden)


def members_of(kind):
    ours = [one for one in getattr(kind, "__mro__", ()) if one.__module__.startswith("nearfar")]
    names = {name for one in ours for name in [*vars(one), *inspect.get_annotations(one)]}
    return [name for name in names if not name.startswith("_")]


def signature(name, function, hidden=()):
    """The name, and each argument with its position and its default."""
    yield name
    parameters = inspect.signature(function).parameters if inspect.isroutine(function) else {}
    for position, one in enumerate(p for p in parameters.values() if p.name != "self"):
        if one.kind == one.VAR_KEYWORD:
            options = getattr(one.annotation, "__args__", [object])[0]
            yield from (f"{name}({key})" for key in getattr(options, "__annotations__", ()))
        elif one.name not in hidden:
            yield f"{name}({one.name})"
            if one.kind != one.KEYWORD_ONLY:
                yield f"{name}({one.name}) is argument {position}"
            if isinstance(one.default, int | float | str):
                yield f"{name}({one.name}={one.default!r})"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, local(folder) as url:
        print(*sorted(surface(httpx.get(f"{url}/openapi.json").json())), sep="\n")
