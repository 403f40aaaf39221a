"""The disk cache of machine code, in the place of numba's.

numba's has no checksum, so a damaged file crashes every process that loads it. It also misses a
change in a function called from another file. Here a file is named by a digest of all the source
that went into it, and starts with a digest of its content.
"""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from ppdzd_blocks.support.files import atomic

CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Where compiled kernels are kept. It is safe to delete."""
    return Path(os.environ.get("PPDZD_CACHE_DIR") or platformdirs.user_cache_dir("ppdzd-blocks"))


class DiskCache(NullCache):
    """For one function. `source()` is a digest of all the source that it reaches."""

    def __init__(self, source: Callable[[], str | None]) -> None:
        self._source = source

    def path(self, signature: Any) -> Path:
        key = f"{self._source()}{signature}{_toolchain()}"
        return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        path = self.path(signature)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
        if checksum != _checksum(path, content):
            return None
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        path, content = self.path(signature), serialize.dumps(compiled._reduce())
        with suppress(OSError):  # a read-only or full cache costs time, not the run
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(path) as file:
                file.write(_checksum(path, content) + content)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _toolchain() -> str:
    processor = cpu_target.target_context.codegen().magic_tuple()
    return f"{sys.version}{numba.__version__}{llvmlite.__version__}{processor}"
