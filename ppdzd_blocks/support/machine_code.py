"""The disk cache of machine code, translated or from numba.

numba's own has no checksum, so a damaged file crashes every process that loads it. It also misses a
change in a function called from another file. Here a file is named by a digest of all the source
that went into it, and starts with a digest of its content.
"""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from llvmlite.binding import get_host_cpu_name
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler import CompileResult

from ppdzd_blocks.support.files import atomic

CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Where compiled kernels are kept. It is safe to delete."""
    return Path(os.environ.get("PPDZD_CACHE_DIR") or platformdirs.user_cache_dir("ppdzd-blocks"))


def path_of(key: str) -> Path:
    named = f"{key}{sys.version}{numba.__version__}{llvmlite.__version__}{processor()}"
    return cache_folder() / f"{hashlib.sha256(named.encode()).hexdigest()[:32]}.code"


def read(key: str) -> bytes | None:
    """What was written under a key, if it is there and whole."""
    try:
        stored = (path := path_of(key)).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
    return content if checksum == _checksum(path, content) else None


def write(key: str, content: bytes) -> None:
    with suppress(OSError):  # a read-only or full cache costs time, not the run
        (path := path_of(key)).parent.mkdir(parents=True, exist_ok=True)
        with atomic(path, durable=False) as file:
            file.write(_checksum(path, content) + content)


@functools.cache
def processor() -> tuple[str, str]:
    """The name and the features of the processor to compile for, with numba's settings."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return name or get_host_cpu_name(), get_host_cpu_features() if features is None else features


class DiskCache(NullCache):
    """For a function that numba compiles, given a digest of all the source that it reaches."""

    def __init__(self, digest: str) -> None:
        self._digest = digest

    def load_overload(self, signature: Any, context: Any) -> Any:
        if content := read(f"{self._digest}{signature}"):
            context.refresh()
            return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses in this process
            write(f"{self._digest}{signature}", serialize.dumps(compiled._reduce()))


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
