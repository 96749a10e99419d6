"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler

from nearfar_engine.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (nearfar_engine[\w.]*) import", re.MULTILINE)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def cache_folder() -> Path | None:
    """Where compiled kernels are cached, or None if that place cannot be written to."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "nearfar"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@cache
def _fingerprint(module: str) -> str:
    """A digest of a module and of all that it imports from the engine.

    Numba checks a cached kernel against its own file alone, so after an upgrade it would go
    on running the old version of a helper from another file.
    """
    path = _SOURCES.joinpath(*module.split("."))
    source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
    imports = "".join(_fingerprint(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + imports.encode()).hexdigest()[:16]


def warm_marker(module: str) -> Path | None:
    """A file that stands for all that a module compiles, for this CPU and this Numba."""
    config: Any = numba.config
    target = (numba.__version__, sys.version, config.CPU_NAME, config.CPU_FEATURES, _SOURCES)
    digest = hashlib.sha256(f"{target}{get_host_cpu_features()}{_fingerprint(module)}".encode())
    return folder / f"warm-{digest.hexdigest()[:16]}" if (folder := cache_folder()) else None


def bare_kernel(function: Function) -> Function:
    """A kernel that, like a `helper`, allocates nothing and so counts no references. That
    makes it far cheaper to call with many arrays."""
    return kernel(function, _nrt=False)


def kernel(function: Function, **options: Any) -> Function:
    """Compile, on first call, a function that Python calls."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    if folder := cache_folder():
        config: Any = numba.config
        previous, config.CACHE_DIR = (
            config.CACHE_DIR,
            str(folder / _fingerprint(function.__module__)),
        )
        try:
            compiled._cache = KernelCache(function)
        finally:
            config.CACHE_DIR = previous
    return cast(Function, compiled)


def unchecked(compiled: Function) -> Function:
    """A kernel whose callers vouch that its arguments have the same types every time.

    Numba's own check spells out every field of every named tuple, which takes a twentieth of a
    quick search.
    """
    entry: Callable[..., Any] | None = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            dispatcher: Any = compiled
            entry = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call)


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The code of a helper. Each kernel links in a copy, and optimises and translates it there.

    Numba would also do both for the helper itself, and again at each level of calls.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This takes the copy that kernels get.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _HelperCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and inline it into them.

    A helper neither allocates nor returns arrays. That lets it skip reference counting, whose
    atomic operations would make threads contend for the arrays that they share.
    """
    return _linked(function, forceinline=True, _nrt=False)


def subroutine(function: Function) -> Function:
    """A `helper` that is too large to copy into each place that calls it."""
    return _linked(function, forceinline=False, _nrt=False)


def allocating(function: Function) -> Function:
    """A `subroutine` that may allocate. A `bare_kernel` may call one that returns no array."""
    return _linked(function, forceinline=False, _nrt=True)


def _linked(function: Function, **options: Any) -> Function:
    """An option that is not given here would be inherited from the caller."""
    options |= {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))
