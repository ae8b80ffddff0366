"""Compiled kernels on disk, one file for each kernel, source, signature and machine.

numba's own cache looks at the outermost kernel's file alone, and keeps an index that two processes
can spoil. Here a file's name says all that went into it, so there is no index and nothing to go
stale. A file appears whole or not at all, and one that cannot be read or written is done without.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import user_cache_dir

from mne_lme.runtime.messages import logger

config: Any = numba.config  # its settings are made as it loads, unseen by mypy

_BESIDE_PACKAGE = Path(__file__).parents[1] / "__pycache__"
_CHECKSUM = 32  # bytes

# By module. They are read on import, so that an upgrade under a running process misleads no one.
_sources: dict[str, bytes | None] = {}
# The folders that hold this process's kernels, and the kernels that it could not store.
used: set[Path] = set()
unsaved: list[str] = []


def _read(path: Path | str) -> bytes | None:
    try:
        return hashlib.sha256(Path(path).read_bytes()).digest()
    except OSError:
        return None


def note_source(module: str) -> None:
    """Record the text of a module that holds compiled code."""
    _sources[module] = _read(getattr(sys.modules.get(module), "__file__", None) or "")


def folders() -> list[Path]:
    """List where kernels are looked for. They are written to the first place that allows it."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR) / "mne_lme"]
    return [_BESIDE_PACKAGE, Path(user_cache_dir("numba", False)) / "mne_lme"]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[bytes | None]:
    """Yield the sources and the constants that a function is compiled from."""
    seen.add(function)
    yield function.__module__.encode()  # a stored kernel imports its module by this name
    yield _sources.get(function.__module__)
    names = list(_names(function.__code__))
    scopes = [function.__globals__]
    scopes += [vars(one) for one in map(scopes[0].get, names) if isinstance(one, ModuleType)]
    package = function.__module__.partition(".")[0]
    for scope in scopes:
        if scope["__name__"].partition(".")[0] != package:
            continue
        for value in map(scope.get, names):
            callee = getattr(value, "py_func", None)
            if callee is not None and callee not in seen:
                yield from _ingredients(callee, seen)
            elif isinstance(value, np.ndarray):
                yield value.tobytes()
            elif isinstance(value, int | float | str | tuple | np.generic):
                yield repr(value).encode()


def _describe(kind: Any) -> str:
    """Spell out a type. numba's name for a named tuple leaves out the order of its fields."""
    parts = map(_describe, getattr(kind, "types", ()))
    return f"{kind}{list(getattr(kind, 'fields', ()))}{list(parts)}"


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


class KernelCache(caching.NullCache):
    """The files of one kernel, behind the interface that numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _name(self, signature: Any, codegen: Any) -> str | None:
        """Return ``kernel-source-use.nbc``, or None if some source is not to be had."""
        sources = [*_ingredients(self._function, set()), *_COMPILER]
        if None in sources:
            return None
        versions = sys.implementation.cache_tag, [m.__version__ for m in (numba, llvmlite, np)]
        settings = codegen.magic_tuple(), int(config.OPT), config.BOUNDSCHECK
        arguments = [_describe(kind) for kind in getattr(signature, "args", signature)]
        return f"{self._stem}-{_digest(sources)}-{_digest([versions, settings, arguments])}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None."""
        context.refresh()
        name = self._name(signature, context.codegen())
        for folder in folders() if name else ():
            with suppress(OSError):
                data = (folder / str(name)).read_bytes()
                if hashlib.sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
                    used.add(folder)
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data[_CHECKSUM:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compiled kernel, if there is room anywhere."""
        name = self._name(signature, compiled.codegen)
        if name is None or compiled.library.has_dynamic_globals:
            unsaved.append(self._stem)
            return
        data = serialize.dumps(compiled._reduce())
        for folder in folders():
            with suppress(OSError):
                _write(folder / name, hashlib.sha256(data).digest() + data)
                used.add(folder)
                if folder == _BESIDE_PACKAGE:  # other folders may serve several versions
                    self._remove_outdated(name)
                return
        unsaved.append(self._stem)
        if len(unsaved) == 1:
            logger.info(
                f"The kernels cannot be stored in {folders()[-1]}, so every run will compile them. "
                "Set NUMBA_CACHE_DIR to a folder with room that you may write to."
            )

    def _remove_outdated(self, name: str) -> None:
        for path in _BESIDE_PACKAGE.glob(f"{self._stem}-*.nbc"):
            if path.name.split("-")[1] != name.split("-")[1]:
                with suppress(OSError):
                    path.unlink()


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


# The files that have a say in every kernel.
_COMPILER = [
    _read(Path(__file__).with_name(f"{name}.py"))
    for name in ("kernels", "linking", "bundles", "simd")
]
