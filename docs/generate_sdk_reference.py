"""Writes sdk-reference.md from the SDK's docstrings. `make docs` runs it.

It parses the source and imports nothing, so the page is the same on every version of Python.
Docstrings may have the sections `Args`, `Attributes` and `Raises`, in Google's style.
"""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PAGE = Path(__file__).with_name("sdk-reference.md")
PACKAGE = Path(__file__).parents[1] / "clients/python/nearfar"

INTRODUCTION = """\
# SDK reference

<!-- Generated from the docstrings in clients/python/nearfar. Edit those, and run `make docs`. -->

This page lists every public name of the `nearfar` package. The [SDK guide](sdk.md) covers
installing, data frames and retries. Signatures are those of `Client`. With `AsyncClient`, await
each method that talks to the server. Any such method can raise the [errors](#errors) below.
An `Id` is an `int` or a `str`. A method that indexes have in common with set collections or
filters is listed once, under `Index`."""

SECTIONS = {
    "Connecting": ("[Python SDK](sdk.md)", "Client AsyncClient Sync Async"),
    "Creating indexes": (
        "[Indexes](indexes.md)",
        "Client.create_index Client.index Client.list_indexes Index Index.describe Index.build "
        "Index.drop IndexInfo",
    ),
    "Writing and reading items": (
        "[Items](items.md)",
        "Index.upsert Index.update Index.delete Index.get Index.list_items Index.count "
        "Index.count_by Updated Items Listing Group",
    ),
    "Importing and exporting files": (
        "[Files](files.md)",
        "Index.import_file Index.preview_file Index.export Preview",
    ),
    "Recommending": (
        "[Recommendations](recommend.md)",
        "Index.recommend Index.recommend_batch Recommendation ScoredHit Recommendations",
    ),
    "Searching an index": (
        "[Indexes](indexes.md), [Furthest neighbours](furthest.md), [Annulus queries](annulus.md)",
        "Index.nearest Index.nearest_batch Index.furthest Index.furthest_batch Index.annulus "
        "Index.annulus_batch Index.profile Index.evaluate Result Hit Profile MeasuredRecall",
    ),
    "Storing and searching sets": (
        "[Sets and joins](joins.md)",
        "Client.create_sets Client.sets Client.list_sets SetCollection SetsInfo SetItems Matches "
        "Match",
    ),
    "Joining": (
        "[Sets and joins](joins.md)",
        "Client.join Client.join_job JoinJob Pair DistancePair",
    ),
    "Hamming membership filters": (
        "[Filters](filters.md)",
        "Client.create_filter Client.filter Client.list_filters Filter FilterInfo OfflineFilter",
    ),
    "Shortening vectors": (
        "[Embedders](embedders.md)",
        "Client.create_embedder Client.embedder Client.list_embedders Embedder EmbedderInfo "
        "Evaluation",
    ),
    "Aliases and jobs": (
        "[HTTP API](api.md)",
        "Client.set_alias Client.drop_alias Client.list_aliases Client.job Client.list_jobs Job",
    ),
    "Errors": (
        "[Python SDK](sdk.md)",
        "NearfarError TransportError WaitTimeoutError ApiError InvalidRequestError AuthError "
        "NotFoundError ConflictError BusyError OutOfSpaceError JobError UnknownAttributeWarning",
    ),
}
"""For each task, its guides and its entries. A method that is not listed follows its class."""

SHARED_OPTIONS = {"Selection": "Selection options", "SearchOptions": "Search options"}
"""The `TypedDict`s of keyword arguments that have a heading of their own."""
CONSTRUCTED = ("Client", "OfflineFilter")
"""The classes that users call themselves."""


class Docstring(NamedTuple):
    prose: str
    sections: dict[str, dict[str, str]]

    @classmethod
    def parse(cls, text: str | None) -> "Docstring":
        prose, *rest = re.split(r"\n\n(Args|Attributes|Raises):\n", text or "")
        sections = {}
        for title, body in zip(rest[::2], rest[1::2], strict=True):
            entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", body, re.MULTILINE)
            sections[title] = {name: _one_line(entry) for name, entry in entries}
        return cls("\n\n".join(map(_one_line, prose.split("\n\n"))), sections)


class Member(NamedTuple):
    node: ast.FunctionDef | ast.AsyncFunctionDef | ast.AnnAssign
    doc: Docstring


class Sdk:
    """The classes of the package, by name."""

    def __init__(self, package: Path = PACKAGE) -> None:
        modules = {path.stem: ast.parse(path.read_text("utf-8")) for path in package.glob("*.py")}
        nodes = [node for module in modules.values() for node in module.body]
        self.classes = {node.name: node for node in nodes if isinstance(node, ast.ClassDef)}
        self.shared = Docstring.parse(ast.get_docstring(modules["__init__"])).sections["Args"]
        (exported,) = (one for one in modules["__init__"].body if isinstance(one, ast.Assign))
        self.public = [name for name in ast.literal_eval(exported.value) if name in self.classes]

    def doc(self, name: str) -> Docstring:
        return Docstring.parse(ast.get_docstring(self.classes[name]))

    def bases(self, name: str) -> list[str]:
        return [ast.unparse(base).partition("[")[0] for base in self.classes[name].bases]

    def members(self, name: str) -> dict[str, Member]:
        """Its own, and those of its private bases. A public base has an entry of its own."""
        found: dict[str, Member] = {}
        for base in self.bases(name):
            if base in self.classes and base not in self.public:
                found |= self.members(base)
        return found | self.own_members(name)

    def own_members(self, name: str) -> dict[str, Member]:
        found, body = {}, self.classes[name].body
        for node, following in zip(body, [*body[1:], None], strict=True):
            if isinstance(node, ast.AnnAssign):
                is_doc = isinstance(following, ast.Expr)
                text = ast.literal_eval(following.value) if is_doc else None  # type: ignore[union-attr]
                found[ast.unparse(node.target)] = Member(node, Docstring.parse(text))
            elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                found[node.name] = Member(node, Docstring.parse(ast.get_docstring(node)))
        is_constructed = name.lstrip("_") in CONSTRUCTED
        return {
            key: member
            for key, member in found.items()
            if not key.startswith("_") or (key == "__init__" and is_constructed)
        }

    def option_groups(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> list[str]:
        """The `TypedDict` of a method's `**options`, and its bases."""
        annotation = node.args.kwarg and node.args.kwarg.annotation
        if not isinstance(annotation, ast.Subscript):
            return []
        groups = [ast.unparse(annotation.slice)]
        while (base := self.bases(groups[-1])[0]) in self.classes:
            groups.append(base)
        return groups


def undocumented(sdk: Sdk) -> Iterator[str]:
    """The public classes, members, arguments and options that nothing explains."""
    for name in sdk.public:
        if not sdk.doc(name).prose:
            yield name
        for key, (node, doc) in sdk.members(name).items():
            if not doc.prose:
                yield f"{name}.{key}"
            if isinstance(node, ast.AnnAssign):
                continue
            explained = {*sdk.shared, *doc.sections.get("Args", ()), "self"}
            explained |= set(re.findall(r"`(\w+)`", doc.prose))
            arguments = [one.arg for one in (*node.args.args, *node.args.kwonlyargs)]
            for group in sdk.option_groups(node):
                options = sdk.own_members(group).items()
                yield from (f"{group}.{option}" for option, one in options if not one.doc.prose)
            yield from (f"{name}.{key}({one})" for one in arguments if one not in explained)


class Writer:
    def __init__(self, sdk: Sdk) -> None:
        self._sdk = sdk
        listed = [entry for _, entries in SECTIONS.values() for entry in entries.split()]
        if absent := sorted(set(sdk.public) - set(listed)):
            raise ValueError(f"add {', '.join(absent)} to SECTIONS")
        methods = (entry.split(".") for entry in listed if "." in entry)
        self._titles = {sdk.members(owner)[key].node: f"{owner}.{key}" for owner, key in methods}
        """The heading of each method that SECTIONS lists, by its definition. A class that inherits
        the method has the same definition, and so links to that heading."""
        self._first_users: dict[str, str] = {}
        """For each group of options, the method whose entry explains it."""

    def page(self) -> str:
        return "\n\n".join(filter(None, self._blocks())) + "\n"

    def _blocks(self) -> Iterator[str]:
        yield INTRODUCTION
        yield "\n".join(f"- {_link(title)}" for title in ("Shared arguments", *SECTIONS))
        yield "## Shared arguments"
        yield "These mean the same in every method that takes them, unless its entry says more."
        yield _bullets(self._sdk.shared)
        for group, title in SHARED_OPTIONS.items():
            yield f"### {title}"
            yield _bullets(self._options(group))
        for title, (guides, entries) in SECTIONS.items():
            yield f"## {title}"
            yield f"See also: {guides}."
            for entry in entries.split():
                yield from self._method(*entry.split(".")) if "." in entry else self._class(entry)

    def _class(self, name: str) -> Iterator[str]:
        doc, members = self._sdk.doc(name), self._sdk.members(name)
        yield f"### {name}"
        yield doc.prose
        if name.endswith(("Error", "Warning")):
            yield f"It derives from {' and '.join(f'`{one}`' for one in self._sdk.bases(name))}."
        if name == "AsyncClient":  # All else is the same as in `Client`.
            members = self._sdk.own_members(name)
        if constructor := members.pop("__init__", None):
            yield from self._call(name, constructor)
        fields, methods = dict(doc.sections.get("Attributes", {})), {}
        for key, (node, member_doc) in members.items():
            if isinstance(node, ast.AnnAssign):
                fields[f"{key}: {_type(node.annotation)}"] = member_doc.prose
            elif "property" in map(ast.unparse, node.decorator_list):
                fields[f"{key}: {_type(node.returns)}"] = member_doc.prose
            else:
                methods[key] = self._titles.get(node)
        yield _bullets(fields)
        if any(methods.values()):
            links = (_link(methods[key] or f"{name}.{key}", f"`{key}`") for key in sorted(methods))
            yield f"Methods: {', '.join(links)}."
        for key, listed_as in methods.items():
            if not listed_as:
                yield from self._method(name, key)

    def _method(self, owner: str, key: str) -> Iterator[str]:
        yield f"### {owner}.{key}"
        yield from self._call(f"{owner}.{key}", self._sdk.members(owner)[key])

    def _call(self, title: str, member: Member) -> Iterator[str]:
        node, doc = member
        assert not isinstance(node, ast.AnnAssign)
        yield f"```py\n{_signature(title, node)}\n```"
        yield doc.prose
        arguments, links = dict(doc.sections.get("Args", {})), []
        for group in self._sdk.option_groups(node):
            options = self._options(group)
            if heading := SHARED_OPTIONS.get(group):
                links.append(f"the {_link(heading, heading.lower())}")
            elif options.keys() <= self._sdk.shared.keys():
                links += [_link("Shared arguments", f"`{option}`") for option in options]
            elif (first := self._first_users.setdefault(group, title)) != title:
                links.append(f"the options of {_link(first, f'`{first}`')}")
            else:
                arguments |= options
        yield _bullets(arguments)
        if links:
            *others, last = links
            yield f"It also takes {', '.join(others)}{' and ' * bool(others)}{last}."
        if errors := doc.sections.get("Raises"):
            yield "Raises:"
            yield _bullets(errors)

    def _options(self, group: str) -> dict[str, str]:
        return {key: member.doc.prose for key, member in self._sdk.own_members(group).items()}


def _signature(title: str, node: ast.FunctionDef | ast.AsyncFunctionDef) -> str:
    """Without the arguments' types, most of which are long unions that the text explains."""

    def spelled(argument: ast.arg, default: ast.expr | None) -> str:
        return argument.arg + ("" if default is None else f"={ast.unparse(default)}")

    given = node.args
    positional = [*given.posonlyargs, *given.args][1:]
    defaults = [None] * (len(positional) - len(given.defaults)) + [*given.defaults]
    parts = list(map(spelled, positional, defaults))
    if given.kwonlyargs:
        parts += ["*", *map(spelled, given.kwonlyargs, given.kw_defaults)]
    if given.kwarg:
        parts.append(f"**{given.kwarg.arg}")
    returns = "" if node.name == "__init__" else f" -> {_type(node.returns)}"
    text = f"{title}({', '.join(parts)}){returns}"
    if len(text) > 100:
        text = f"{title}(\n" + "".join(f"    {part},\n" for part in parts) + f"){returns}"
    return text.replace("'", '"')


def _type(annotation: ast.expr | None) -> str:
    """As the caller of a blocking client sees it."""
    text = ast.unparse(annotation) if annotation else "None"
    text = re.sub(r"^Steps\[(.*)\]$", r"\1", text).replace("[Mode]", "")
    text = re.sub(r"NDArray\[[\w.]+\]", "ndarray", text)
    return re.sub(r"Literal\[.*\]", "str", text).replace("[str, Any]", "").replace("'", "")


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _bullets(entries: dict[str, str]) -> str:
    return "\n".join(f"- `{name}` – {text}" for name, text in entries.items())


def _link(title: str, text: str = "") -> str:
    return f"[{text or title}](#{title.lower().replace('.', '').replace(' ', '-')})"


if __name__ == "__main__":
    PAGE.write_text(Writer(Sdk()).page(), "utf-8")
