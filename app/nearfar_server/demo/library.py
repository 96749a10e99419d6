"""The documented functions of the running Python, read from source and never imported."""

import ast
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_LEFT_OUT = {"test", "tests", "idlelib", "lib2to3", "turtledemo", "pydoc_data", "encodings"}
_LEAST_WORDS = 6
_DEFINITIONS = (ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


class Function(NamedTuple):
    name: str
    module: str
    docstring: str

    @property
    def summary(self) -> str:
        return " ".join(self.docstring.split("\n\n")[0].split())


def documented_functions() -> list[Function]:
    root = Path(sysconfig.get_path("stdlib"))
    found = (function for path in _sources(root) for function in _read(path, root))
    return list({function.name: function for function in found}.values())


def _sources(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.suffix == ".py" and path.stem != "__main__":
            yield path
        elif path.name not in _LEFT_OUT and (path / "__init__.py").exists():
            yield from _sources(path)


def _read(path: Path, root: Path) -> Iterator[Function]:
    module = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
    if module.startswith("_"):
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return
    for name, docstring in _documented(tree, module):
        if len(docstring.split()) >= _LEAST_WORDS:
            yield Function(name, module.partition(".")[0], docstring)


def _documented(parent: ast.Module | ast.ClassDef, prefix: str) -> Iterator[tuple[str, str]]:
    for node in parent.body:
        if not isinstance(node, _DEFINITIONS) or node.name.startswith("_"):
            continue
        if isinstance(node, ast.ClassDef):
            yield from _documented(node, f"{prefix}.{node.name}")
        else:
            yield f"{prefix}.{node.name}", ast.get_docstring(node) or ""
