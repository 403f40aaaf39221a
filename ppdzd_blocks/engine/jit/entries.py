"""Give a kernel, compiled or plain, an address that the table can call."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterator, Sequence
from typing import Any

from ppdzd_blocks.compiler.layout import TIMES
from ppdzd_blocks.engine.jit.cache import compile_entry
from ppdzd_blocks.engine.jit.native import RAISED
from ppdzd_blocks.model.kernels import Kernel, arguments, fingerprint
from ppdzd_blocks.support.checks import Array


def compiled_entry(kernel: Kernel, sizes: Sequence[int]) -> Any:
    """Machine code, at its `address`, that unpacks a table row and calls the kernel.

    One of ours serves all sizes, from the disk cache. A user's must be compiled in this process
    anyway and is never fused, so it gets its sizes as constants.
    """
    return _entry(kernel, None if fingerprint(kernel) else tuple(sizes))


@functools.lru_cache(maxsize=1024)
def _entry(kernel: Kernel, sizes: tuple[int, ...] | None) -> Any:
    names = arguments(kernel)
    lengths = sizes or [f"a[{2 * i + 1}]" for i in range(len(names))]
    unpacked = [
        f"b[{TIMES[name]}]" if name in TIMES else f"view(b, a[{2 * i}], {lengths[i]})"
        for i, name in enumerate(names)
    ]
    line = f"return status(kernel({', '.join(unpacked)}))"
    return compile_entry([line], {"kernel": kernel}, quick=True)


class Callback:
    """A plain Python kernel behind a C function pointer. `error` is what it last raised.

    ctypes swallows an exception that leaves a callback, and Ctrl-C during compiled code is raised
    at the very first Python instruction, before any `try` of a function could catch it. A generator
    resumes inside its `try`, so the callback is a generator's `__next__`.
    """

    def __init__(self, kernel: Kernel, values: Sequence[Array], buffer: Array) -> None:
        self._raised: list[BaseException] = []
        calls = _calls(kernel, list(values), buffer, self._raised)
        next(calls)
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_int32)(calls.__next__)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    @property
    def error(self) -> BaseException:
        return self._raised[-1]


def _calls(
    kernel: Kernel, values: list[Any], buffer: Array, raised: list[BaseException]
) -> Iterator[int]:
    times = [(i, TIMES[name]) for i, name in enumerate(arguments(kernel)) if name in TIMES]
    status = 0
    while True:
        try:
            while True:
                yield status
                if times:
                    for position, offset in times:
                        values[position] = buffer.item(offset)
                returned = kernel(*values)
                if returned is not None and type(returned) is not int:
                    raise TypeError(
                        f"a kernel returned a {type(returned).__name__}: write the outputs in "
                        "place, as in y[:] = ..., and return None or an integer status"
                    )
                status = returned or 0
        except GeneratorExit:
            return
        except BaseException as error:
            raised[:] = [error]
            status = RAISED
