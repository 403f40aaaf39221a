"""Compile generated source into a table entry, through the disk cache where that is safe."""

from __future__ import annotations

import os
import sys
import types
import uuid
from collections.abc import Callable, Mapping
from concurrent import futures
from contextlib import suppress
from typing import Any, TypeVar

from numba.core.ccallback import CFunc

from ppdzd_blocks.engine.jit import loop, native
from ppdzd_blocks.engine.jit.calling import digest_of
from ppdzd_blocks.engine.jit.linking import Source, is_linked, link
from ppdzd_blocks.engine.jit.translation import Module
from ppdzd_blocks.engine.jit.values import INT, REAL, ArrayOf, Untranslatable
from ppdzd_blocks.model.kernels import Kernel, fingerprint, status
from ppdzd_blocks.support.machine_code import DiskCache, path_of

# A cfunc swallows exceptions, hence the `try`. numba is very slow to compile much inside one.
_TEMPLATE = """\
def body(b, a):
    {body}

def entry(b, a):
    try:
        return inlined(b, a)
    except Exception:
        return {raised}
"""
T = TypeVar("T")
_BY_NUMBA: dict[str | None, Any] = {}


def is_cached(body: list[str], kernels: Mapping[str, Kernel]) -> bool:
    """Whether `compile_entry` has been through this before, in any process."""
    digest = _digest(_source(body), kernels)
    if digest is None:
        return False
    paths = map(path_of, (digest, f"{digest}{native.SIGNATURE}"))
    return digest in _BY_NUMBA or is_linked(digest) or any(map(os.path.exists, paths))


def compile_entry(body: list[str], kernels: Mapping[str, Kernel], *, quick: bool = False) -> Any:
    """Compile lines that use the buffer `b`, the arguments `a` and `kernels`. It has an `address`.

    The library's own scalar code is translated, and with `quick` it is optimised only later. The
    rest goes to numba. What reaches a user's function is never cached on disk: its globals might
    have changed.
    """
    source = _source(body)
    digest = _digest(source, kernels)
    if digest in _BY_NUMBA:
        return _BY_NUMBA[digest]
    if digest:
        with suppress(Untranslatable):
            return link(digest, lambda: _translated(source, kernels), quick=quick)
    entry = sheltered(lambda: _by_numba(source, kernels, digest))
    return _BY_NUMBA.setdefault(digest, entry) if digest else entry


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
    prints = [fingerprint(kernel) for kernel in kernels.values()]
    return digest_of(source, prints) if all(prints) else None


def _module(name: str, source: str, kernels: Mapping[str, Kernel]) -> Any:
    module = types.ModuleType(name)
    vars(module).update(kernels, call=loop.call, view=native.view, status=status)
    exec(compile(source, "<ppdzd entry>", "exec"), vars(module))
    return module


def _translated(source: str, kernels: Mapping[str, Kernel]) -> Source:
    function, module = _module("entry", source, kernels).body, Module()
    function.source = source
    symbol, kind = module.function(function, (ArrayOf(REAL, 0), ArrayOf(INT, 0)))
    if kind != INT:
        raise Untranslatable("it returns no status")
    body = f"""%wide = call i64 {symbol}(ptr %b, ptr %a)
        %status = trunc i64 %wide to i32
        ret i32 %status"""
    return Source(str(module), "i32", "ptr %b, ptr %a", body)


def _by_numba(source: str, kernels: Mapping[str, Kernel], digest: str | None) -> Any:
    module = _module(f"ppdzd_{digest or uuid.uuid4().hex}", source, kernels)
    module.inlined = loop.inline(module.body)
    signature = native.SIGNATURE.args, native.SIGNATURE.return_type
    entry: Any = CFunc(module.entry, signature, {}, {"error_model": "numpy"})
    if digest:
        sys.modules[module.__name__] = module  # numba finds a cached function's globals by name
        entry._cache = DiskCache(digest)
    entry.compile()
    return entry
