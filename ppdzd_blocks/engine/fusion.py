"""Fuse a stretch of the table into one function, for long runs.

The function makes the same calls of the same kernels, so the results are the same to the bit. But
each array's place and length is a constant in it, which lets the compiler inline and unroll. Its
source depends on the diagram's structure alone, and is cached on disk under that. A user's compiled
function is called through its address, so it is never part of what is cached.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ppdzd_blocks.compiler.layout import TIMES
from ppdzd_blocks.engine.jit.cache import compile_entry, is_cached
from ppdzd_blocks.engine.table import Table
from ppdzd_blocks.model.kernels import Kernel, arguments, fingerprint

# The entry's arguments: the call being made, the buffer's address, then the table's own rows.
CALL, BUFFER, ROWS = range(3)


class Fusion:
    """The calls `first` to `last` of a table, as one row."""

    def __init__(self, table: Table, first: int, last: int) -> None:
        self._first = first
        names: dict[Kernel, str] = {}
        self._body: list[str] = []
        for i, each in enumerate(table.calls[first:last]):
            if fingerprint(each.kernel):
                values = [
                    f"b[{span.start}]" if name in TIMES else f"view(b, {span.start}, {span.size})"
                    for name, span in zip(arguments(each.kernel), each.spans, strict=True)
                ]
                name = names.setdefault(each.kernel, f"kernel_{len(names)}")
                made = f"status({name}({', '.join(values)}))"
                made += f" if b[{each.when.start}] else 0" if each.when else ""
            else:
                made = f"call(a[{ROWS + 2 * i}], a[{BUFFER}], a[{ROWS + 2 * i + 1}])"
            self._body += [f"a[{CALL}] = {i}", f"s{i} = {made}", f"if s{i}: return s{i}"]
        self._body.append("return 0")
        self._kernels = {name: kernel for kernel, name in names.items()}
        head = [0, table.layout.buffer.ctypes.data]
        self._arguments = np.array([*head, *table.rows[first:last].ravel()], dtype=np.int64)
        self._entry: Any = None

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
