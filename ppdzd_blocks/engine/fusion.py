"""Fuse a stretch of the table into one function, for long runs.

The function makes the same calls of the same kernels, so the results are the same to the bit. But
each array's place and length is a constant in it, which lets the compiler inline and unroll. Its
source depends on the diagram's structure alone, and is cached on disk under that. A user's compiled
function is called through its address, so it is never part of what is cached.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.layout import TIMES
from ppdzd_blocks.compiler.program import Call
from ppdzd_blocks.engine.jit.cache import compile_entry, is_cached
from ppdzd_blocks.engine.table import Table
from ppdzd_blocks.model.kernels import Kernel, arguments, compiles, fingerprint

# The entry's arguments: the call that failed, the buffer's address, then what each batch needs.
CALL, BUFFER, ROWS = range(3)
LEAST_BATCH = 8  # like calls in a row that become a loop, as those of many agents do


def batches(calls: Sequence[Call]) -> list[list[Call]]:
    """The calls in order, each alone or in a run of calls that differ only in their places."""

    def likeness(call: Call) -> object:
        plain = call.when is None and compiles(call.kernel) and fingerprint(call.kernel)
        return (call.kernel, [span.size for span in call.spans]) if plain else object()

    runs = (list(run) for _, run in itertools.groupby(calls, likeness))
    return [b for run in runs for b in ([run] if len(run) >= LEAST_BATCH else [[c] for c in run])]


class Fusion:
    """The calls `first` to `last` of a table, as one row."""

    def __init__(self, table: Table, first: int, last: int) -> None:
        self._first, self._body = first, list[str]()
        self._names: dict[Kernel, str] = {}
        # After the head, each batch has two numbers: a row of the table, or else its count and
        # where the places of its arrays are listed. Then comes the index of its first call.
        grouped = batches(table.calls[first:last])
        head, places, index = [0, table.layout.buffer.ctypes.data], list[int](), 0
        for batch in grouped:
            at = len(head)
            if len(batch) == 1:
                head += [*table.rows[first + index], index]
                self._body += self._single(batch[0], at)
            else:
                head += [len(batch), ROWS + 3 * len(grouped) + len(places), index]
                places += [span.start for call in batch for span in call.spans]
                self._body += self._loop(batch[0], at)
            index += len(batch)
        self._body.append("return 0")
        self._kernels = {name: kernel for kernel, name in self._names.items()}
        self._arguments = np.array([*head, *places], dtype=np.int64)
        self._entry: Any = None

    def _single(self, call: Call, at: int) -> list[str]:
        if compiles(call.kernel) and fingerprint(call.kernel):
            made = self._made(call, [str(span.start) for span in call.spans])
            made += f" if b[{call.when.start}] else 0" if call.when else ""
        else:
            made = f"call(a[{at}], a[{BUFFER}], a[{at + 1}])"
        return [f"s = {made}", "if s:", f"    a[{CALL}] = a[{at + 2}]", "    return s"]

    def _loop(self, call: Call, at: int) -> list[str]:
        width = len(call.spans)
        return [
            f"for r in range(a[{at}]):",
            f"    p = a[{at + 1}] + {width} * r",
            f"    s = {self._made(call, [f'a[p + {k}]' for k in range(width)])}",
            "    if s:",
            f"        a[{CALL}] = a[{at + 2}] + r",
            "        return s",
        ]

    def _made(self, call: Call, starts: list[str]) -> str:
        values = [
            f"b[{span.start}]" if name in TIMES else f"view(b, {start}, {span.size})"
            for name, span, start in zip(arguments(call.kernel), call.spans, starts, strict=True)
        ]
        name = self._names.setdefault(call.kernel, f"kernel_{len(self._names)}")
        return f"status({name}({', '.join(values)}))"

    @property
    def cached(self) -> bool:
        return is_cached(self._body, self._kernels)

    @property
    def failed_call(self) -> int:
        """After a failure, the row of the table that caused it."""
        return self._first + int(self._arguments[CALL])

    def row(self) -> list[int]:
        """Compile or load the function, and return the row that calls it."""
        self._entry = compile_entry(self._body, self._kernels)
        return [self._entry.address, self._arguments.ctypes.data]
