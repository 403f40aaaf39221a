"""Compile generated source, through a disk cache where that is safe."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import threading
import types
import uuid
from collections.abc import Callable, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs

from ppdzd_blocks.engine.jit import loop, native
from ppdzd_blocks.model.kernels import Kernel, fingerprint, status
from ppdzd_blocks.support.files import atomic

# A cfunc swallows exceptions, hence the `try`. numba is very slow to compile much inside one.
_TEMPLATE = """\
@inline
def body(b, a):
    {body}

def entry(b, a):
    try:
        return body(b, a)
    except Exception:
        return {raised}
"""
T = TypeVar("T")
_LOCK = threading.Lock()
_LOADED: dict[Path | None, Any] = {}


def cache_folder() -> Path:
    """Where compiled kernels are kept. It is safe to delete."""
    return Path(os.environ.get("PPDZD_CACHE_DIR") or platformdirs.user_cache_dir("ppdzd-blocks"))


def is_cached(body: list[str], kernels: Mapping[str, Kernel]) -> bool:
    """Whether `compile_entry` has been through this before, in any process."""
    path = _path(_source(body), kernels)
    return path is not None and (path in _LOADED or os.path.exists(path))


def compile_entry(body: list[str], kernels: Mapping[str, Kernel]) -> Any:
    """Compile lines that use the buffer `b`, the arguments `a` and `kernels` into a table entry.

    numba's own cache misses a change in a function called from another file. So the source goes
    into a file named after every source that it reaches, and numba caches that file. Code that
    reaches a user's function is never cached on disk: its globals might have changed.
    """
    source = _source(body)
    path = _path(source, kernels)
    return _LOADED.get(path) or sheltered(lambda: _load(source, kernels, path))


def sheltered(work: Callable[[], T]) -> T:
    """Do work that compiles, in a thread of its own.

    The compiler swallows a Ctrl-C that lands in it. This way Ctrl-C lands in the wait instead.
    """
    pool = futures.ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    while not futures.wait([future], timeout=0.1).done:
        pass
    return future.result()


def _load(source: str, kernels: Mapping[str, Kernel], path: Path | None) -> Any:
    if path is None:
        return _build(source, kernels, None)
    with _LOCK:
        if path not in _LOADED:
            try:
                if not path.exists():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with atomic(path) as file:
                        file.write(source.encode())
                _LOADED[path] = _build(source, kernels, path)
            except Exception:  # a read-only, full or damaged cache costs time, not the run
                _LOADED[path] = _build(source, kernels, None)
        return _LOADED[path]


def _source(body: list[str]) -> str:
    return _TEMPLATE.format(body="\n    ".join(body), raised=native.RAISED)


def _path(source: str, kernels: Mapping[str, Kernel]) -> Path | None:
    prints = [fingerprint(kernel) or "" for kernel in kernels.values()]
    if not all(prints):
        return None
    digest = hashlib.sha256("".join([source, _toolchain(), *prints]).encode()).hexdigest()
    return cache_folder() / f"ppdzd_{digest[:32]}.py"


@functools.cache
def _toolchain() -> str:
    sources = [Path(module.__file__ or "").read_text("utf-8") for module in (loop, native)]
    return "".join([numba.__version__, str(fingerprint(status)), *sources])


def _build(source: str, kernels: Mapping[str, Kernel], path: Path | None) -> Any:
    module: Any = types.ModuleType(path.stem if path else f"ppdzd_{uuid.uuid4().hex}")
    vars(module).update(
        kernels, inline=loop.inline, call=loop.call, view=native.view, status=status
    )
    if path:
        sys.modules[path.stem] = module  # numba finds a cached function's globals by module name
    exec(compile(source, str(path or "<ppdzd entry>"), "exec"), vars(module))
    compiler = numba.cfunc(native.SIGNATURE, cache=path is not None, error_model="numpy")
    return compiler(module.entry)
