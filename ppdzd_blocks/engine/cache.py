"""Compile generated source, through a disk cache where that is safe."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import threading
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numba
import platformdirs

from ppdzd_blocks.engine import native
from ppdzd_blocks.files import atomic
from ppdzd_blocks.kernels import Kernel, fingerprint, status

_LOCK = threading.RLock()


def cache_folder() -> Path:
    """Where compiled kernels are kept. It is safe to delete."""
    return Path(os.environ.get("PPDZD_CACHE_DIR") or platformdirs.user_cache_dir("ppdzd-blocks"))


def compile_entry(source: str, kernels: Mapping[str, Kernel]) -> Any:
    """Compile the function `entry` of `source`, which may use `kernels`, to the table's signature.

    numba's own cache misses a change in a function called from another file. So the source goes
    into a file named after every source that it reaches, and numba caches that file. Code that
    reaches a user's function is never cached on disk: its globals might have changed.
    """
    with _LOCK:
        path = _path(source, kernels)
        if path and path.stem in sys.modules:
            return sys.modules[path.stem].compiled
        if path:
            try:
                if not path.exists():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with atomic(path) as file:
                        file.write(source.encode())
                return _build(source, kernels, path)
            except Exception:  # a read-only, full or damaged cache costs time, not the run
                sys.modules.pop(path.stem, None)
        return _build(source, kernels, None)


def _path(source: str, kernels: Mapping[str, Kernel]) -> Path | None:
    prints = [fingerprint(kernel) or "" for kernel in kernels.values()]
    if not all(prints):
        return None
    digest = hashlib.sha256("".join([source, _toolchain(), *prints]).encode()).hexdigest()
    return cache_folder() / f"ppdzd_{digest[:32]}.py"


@functools.cache
def _toolchain() -> str:
    return numba.__version__ + f"{fingerprint(status)}" + Path(native.__file__).read_text("utf-8")


def _build(source: str, kernels: Mapping[str, Kernel], path: Path | None) -> Any:
    module: Any = types.ModuleType(path.stem if path else "ppdzd_entry")
    vars(module).update(kernels, carray=numba.carray, shifted=native.shifted, status=status)
    if path:
        sys.modules[path.stem] = module  # numba finds a cached function's globals by module name
    exec(compile(source, str(path or "<ppdzd entry>"), "exec"), vars(module))
    compiler = numba.cfunc(native.SIGNATURE, cache=path is not None, error_model="numpy")
    module.compiled = compiler(module.entry)
    return module.compiled
