"""Compiled programs on disk.

A file's name is a digest of all that the program depends on: the problem's structure, the shapes,
this package's source, JAX's version and settings, and the processor. The problem's numbers are the
program's arguments. So no file is ever stale, and one that cannot be read is only a miss.
"""

import contextlib
import enum
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from .jaxprs import Primitive, is_jaxs_primitive

T = TypeVar("T")

_PREFIX = "program-"
_DIGEST_SIZE = 32


class Cache(NamedTuple):
    folder: Path
    max_bytes: int


cache: Cache | None = None


class _Opaque(Exception):
    """A value, such as a Python function, has no description that outlives the process."""


def through_cache(key: Any, build: Callable[[], T]) -> T:
    if cache is None or not is_private(cache.folder):
        return build()
    try:
        name = hashlib.sha256(_describe((key, _surroundings())).encode()).hexdigest()
    except _Opaque:
        return build()
    path = cache.folder / f"{_PREFIX}{name}"
    with contextlib.suppress(Exception):
        return _read(path)
    value = build()
    # A full disk, or a program that calls back into Python, only makes the next run slower.
    with contextlib.suppress(Exception):
        _write(path, value)
        _trim(*cache)
    return value


def is_private(place: Path | int) -> bool:
    """Whether a path or an open file is this user's, and nobody else may write to it."""
    try:
        status = os.stat(place)
    except OSError:
        return False
    if not hasattr(os, "geteuid"):  # Windows has access lists instead
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        # The folder may have been open to others once, or exchanged since it was looked at.
        if not is_private(file.fileno()):
            raise PermissionError(path)
        content = file.read()
    digest = content[:_DIGEST_SIZE]
    payload = content[_DIGEST_SIZE:]
    if digest != _checksum(path, payload):
        raise ValueError("damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return pickle.loads(payload)


def _write(path: Path, value: Any) -> None:
    payload = pickle.dumps(value)
    handle, draft = tempfile.mkstemp(dir=path.parent, prefix=_PREFIX)
    with os.fdopen(handle, "wb") as file:
        file.write(_checksum(path, payload) + payload)
    os.replace(draft, path)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _trim(folder: Path, max_bytes: int) -> None:
    """Drops the files that were used longest ago."""
    files = []
    for path in folder.glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            files.append((path.stat(), path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        max_bytes -= status.st_size
        if max_bytes < 0:
            path.unlink(missing_ok=True)


def _surroundings() -> tuple[Any, ...]:
    settings = sorted((name, str(value)) for name, value in jax.config.values.items())
    return _installation(), os.environ.get("XLA_FLAGS"), jax.devices()[0].device_kind, settings


@functools.cache
def _installation() -> tuple[Any, ...]:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor[1:] = sorted({line for line in lines if line.startswith(("flags", "Features"))})
    return source, sys.version, jax.__version__, jaxlib.__version__, np.__version__, processor


def _describe(value: Any) -> str:
    """Only kinds of value that are known to print in full are trusted."""
    if value is None or isinstance(
        value, bool | int | float | str | bytes | np.generic | enum.Enum
    ):
        return repr(value)
    if isinstance(value, Primitive) and not is_jaxs_primitive(value):
        raise _Opaque  # its rules are Python functions
    if isinstance(value, np.dtype | Primitive) or type(value).__name__ in _PRINTED_IN_FULL:
        return f"{type(value).__name__}:{value}"
    if isinstance(value, type) or _is_jaxs_function(value):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return f"{type(value).__name__}({','.join(map(_describe, value))})"
    if hasattr(value, "structure"):
        return _describe(value.structure)
    if type(value).__module__.startswith("jax.") and hasattr(value, "params"):
        # An operation that JAX keeps as an object, as it does `searchsorted` from 0.12 on.
        return _describe((type(value), sorted(value.params.items())))
    raise _Opaque


def _is_jaxs_function(value: Any) -> bool:
    """Whether it stands at the top of one of JAX's modules, and so closes over nothing."""
    module = getattr(value, "__module__", None) or ""
    name = getattr(value, "__qualname__", "")
    return module.startswith("jax.") and getattr(sys.modules.get(module), name, None) is value


# An `FTTuple` says which of a `scan`'s operands are constants, carried or scanned.
_PRINTED_IN_FULL = {"FTTuple", "KeyTy", "UnspecifiedValue"}
