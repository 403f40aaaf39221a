"""Compile generated source, through the disk cache where that is safe."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import types
import uuid
from collections.abc import Callable, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any, TypeVar

from numba.core.ccallback import CFunc

from ppdzd_blocks.engine.jit import loop, native
from ppdzd_blocks.model.kernels import Kernel, fingerprint, status
from ppdzd_blocks.support.machine_code import DiskCache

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
_LOADED: dict[str | None, Any] = {}


def is_cached(body: list[str], kernels: Mapping[str, Kernel]) -> bool:
    """Whether `compile_entry` has been through this before, in any process."""
    digest = _digest(_source(body), kernels)
    path = DiskCache(lambda: digest).path(native.SIGNATURE)
    return digest is not None and (digest in _LOADED or os.path.exists(path))


def compile_entry(body: list[str], kernels: Mapping[str, Kernel]) -> Any:
    """Compile lines that use the buffer `b`, the arguments `a` and `kernels` into a table entry.

    Code that reaches a user's function is never cached on disk: its globals might have changed.
    """
    source = _source(body)
    digest = _digest(source, kernels)
    if digest in _LOADED:
        return _LOADED[digest]
    entry = sheltered(lambda: _build(source, kernels, digest))
    return _LOADED.setdefault(digest, entry) if digest else entry


def c_function(function: Kernel, signature: Any, digest: str | None) -> Any:
    """`numba.cfunc`, cached on disk under the digest of its source if there is one."""
    compiled = CFunc(
        function, (signature.args, signature.return_type), {}, {"error_model": "numpy"}
    )
    if digest:
        compiled._cache = DiskCache(lambda: digest)
    compiled.compile()
    return compiled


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


def _source(body: list[str]) -> str:
    return _TEMPLATE.format(body="\n    ".join(body), raised=native.RAISED)


def _digest(source: str, kernels: Mapping[str, Kernel]) -> str | None:
    prints = [fingerprint(kernel) or "" for kernel in kernels.values()]
    if not all(prints):
        return None
    return hashlib.sha256("".join([source, _helpers(), *prints]).encode()).hexdigest()[:32]


@functools.cache
def _helpers() -> str:
    sources = [Path(module.__file__ or "").read_text("utf-8") for module in (loop, native)]
    return "".join([str(fingerprint(status)), *sources])


def _build(source: str, kernels: Mapping[str, Kernel], digest: str | None) -> Any:
    module: Any = types.ModuleType(f"ppdzd_{digest or uuid.uuid4().hex}")
    vars(module).update(
        kernels, inline=loop.inline, call=loop.call, view=native.view, status=status
    )
    if digest:
        sys.modules[module.__name__] = module  # numba finds a cached function's globals by name
    exec(compile(source, "<ppdzd entry>", "exec"), vars(module))
    return c_function(module.entry, native.SIGNATURE, digest)
