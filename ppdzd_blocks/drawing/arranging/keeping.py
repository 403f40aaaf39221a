"""Keep what is slow to work out on disk, beside the compiled kernels.

A diagram that was drawn before then needs neither matplotlib nor SciPy, nor the search.
"""

from __future__ import annotations

import functools
import hashlib
import importlib.metadata
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ppdzd_blocks.support import machine_code

T = TypeVar("T")
_LIBRARIES = ("matplotlib", "networkx", "numpy", "scipy")


def kept(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of the drawing whose result follows from the `repr` of its arguments."""

    @functools.wraps(function)
    def keeping(*arguments: Any) -> T:
        key = f"{_makers()}{function.__qualname__}{arguments!a}"
        stored = machine_code.read(key)
        result: T = function(*arguments) if stored is None else pickle.loads(stored)
        if stored is None:
            machine_code.write(key, pickle.dumps(result))
        return result

    return keeping


@functools.cache
def _makers() -> str:
    """A digest of all the code that a drawing goes through."""
    sources = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    )
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return f"{hashlib.sha256(sources).hexdigest()}{versions}"
