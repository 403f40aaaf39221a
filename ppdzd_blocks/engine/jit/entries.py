"""Give a kernel, compiled or plain, an address that the table can call."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ppdzd_blocks.compiler.layout import Span
from ppdzd_blocks.compiler.program import Call
from ppdzd_blocks.compiler.views import TIMES, Argument, Start, bind
from ppdzd_blocks.engine.jit.cache import compile_entry
from ppdzd_blocks.engine.jit.loading import Loader, Loads, written
from ppdzd_blocks.engine.jit.native import INTERRUPTED, RAISED
from ppdzd_blocks.model.kernels import Kernel, arguments, fingerprint
from ppdzd_blocks.model.kinds import FLOAT

ITEM_SIZE = 8  # bytes of a number in the buffer
Read = tuple[Start | int, ...]  # the places and the lengths that are no constants in an entry


class _Outline(NamedTuple):
    """What calls have in common that differ only in the places of their arrays."""

    kernel: Kernel
    sizes: tuple[int, ...]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    times: tuple[tuple[str, int], ...]  # their places, which are constants in any entry


def fixed_loads(call: Call) -> Loads:
    """How an entry that serves only this call gets its arguments: all from constants."""
    starts = {name: span.start for name, span in call.places.items()}
    return _loads(call.arguments, starts, lengths=True)[0]


def loads_of(call: Call, address: int) -> tuple[Loads, list[int]]:
    """How a loop over like calls gets the arguments, and the addresses that it reads for this one.

    `address` is the buffer's.
    """
    spans = call.places
    loads, read = _outlined_loads(_outline(call, spans), True)
    return loads, _numbers(read, spans, address)


def compiled_entry(call: Call, address: int) -> tuple[Any, list[int]]:
    """Machine code that makes the call in the buffer at an address, and the numbers that it reads.

    One of ours serves all sizes, from the disk cache. A user's must be compiled in this process
    anyway and is never fused, so it gets its sizes as constants.
    """
    spans = call.places
    entry, read = _outlined_entry(_outline(call, spans))
    return entry, _numbers(read, spans, address)


def _outline(call: Call, spans: Mapping[str, Span]) -> _Outline:
    sizes = tuple([span.size for span in call.spans])
    times = tuple([(name, spans[name].start) for name in TIMES if name in spans])
    return _Outline(call.kernel, sizes, tuple(call.task.shapes.items()) if call.task else (), times)


@functools.lru_cache(maxsize=1024)
def _outlined_entry(outline: _Outline) -> tuple[Any, Read]:
    loads, read = _outlined_loads(outline, not fingerprint(outline.kernel))
    return _entry(outline.kernel, loads), read


@functools.lru_cache(maxsize=1024)
def _outlined_loads(outline: _Outline, lengths: bool) -> tuple[Loads, Read]:
    kernel, sizes, shapes, times = outline
    bound = bind(kernel, dict(zip(arguments(kernel), sizes, strict=True)), dict(shapes))
    return _loads(bound, dict(times), lengths)


def _loads(bound: list[Argument], starts: Mapping[str, int], lengths: bool) -> tuple[Loads, Read]:
    """The places in `starts` are constants, and perhaps the `lengths`. All else is read."""
    loads, read = list[Loader | int](), list[Start | int]()
    for kind, parts in bound:
        if kind == FLOAT:
            loads.append(starts[parts[0].array])
            continue
        fixed: list[int | None] = []
        for part in parts:
            if type(part) is Start and part.array in starts:
                fixed.append(starts[part.array] + part.offset)
            elif type(part) is not Start and lengths:
                fixed.append(part)
            else:
                fixed.append(None)
                read.append(part)
        loads.append(Loader(kind, tuple(fixed)))
    return tuple(loads), tuple(read)


def _numbers(read: Read, spans: Mapping[str, Span], address: int) -> list[int]:
    return [
        address + ITEM_SIZE * (spans[part.array].start + part.offset)
        if isinstance(part, Start)
        else part
        for part in read
    ]


@functools.lru_cache(maxsize=1024)
def _entry(kernel: Kernel, loads: Loads) -> Any:
    names: dict[Any, str] = {}
    line = f"return status({written(kernel, loads, names)})"
    return compile_entry([line], names, quick=True)


class Callback:
    """A plain Python kernel behind a C function pointer. `error` is what it last raised.

    ctypes swallows an exception that leaves a callback, and Ctrl-C during compiled code is raised
    at the very first Python instruction, before any `try` of a function could catch it. A generator
    resumes inside its `try`, so the callback is a generator's `__next__`.
    """

    def __init__(self, call: Callable[[], Any]) -> None:
        self._raised: list[BaseException] = []
        calls = _calls(call, self._raised)
        next(calls)
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_int32)(calls.__next__)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    @property
    def error(self) -> Any:
        return self._raised[-1]


def _calls(call: Callable[[], Any], raised: list[BaseException]) -> Iterator[int]:
    status = 0
    while True:
        try:
            while True:
                yield status
                returned = call()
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
            status = RAISED if isinstance(error, Exception) else INTERRUPTED
