"""Fuse a stretch of the table into one function, for long runs.

The function makes the same calls of the same kernels, so the results are the same to the bit. But
each array's place and length is a constant in it, which lets the compiler inline and unroll. Its
source depends on the diagram's structure alone, and is cached on disk under that. A user's compiled
function is called through its address, so it is never part of what is cached.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.program import Call
from ppdzd_blocks.engine.jit.cache import compile_entry, is_cached
from ppdzd_blocks.engine.jit.entries import fixed_loads, loads_of
from ppdzd_blocks.engine.jit.loading import written
from ppdzd_blocks.engine.table import Table
from ppdzd_blocks.model.kernels import compiles, fingerprint

# The entry's arguments: the call that failed, the buffer's address, then what each batch needs.
CALL, BUFFER, ROWS = range(3)
LEAST_REPEATS = 8  # of a pattern of calls that becomes a loop, as those of many agents do
LONGEST_PATTERN = 32  # calls


def batches(calls: Sequence[Call]) -> Iterator[tuple[int, int]]:
    """Cut the calls into patterns that repeat but for their places: each one's length and count."""
    kinds = [
        (call.kernel, [span.size for span in call.spans], call.task and call.task.shapes)
        if call.when is None and _inlines(call)
        else object()
        for call in calls
    ]

    def repeats(first: int, length: int) -> int:
        unlike = (i for i in range(first + length, len(kinds)) if kinds[i] != kinds[i - length])
        return (next(unlike, len(kinds)) - first) // length

    first = 0
    while first < len(kinds):
        found = ((length, repeats(first, length)) for length in range(1, LONGEST_PATTERN + 1))
        length, count = next((each for each in found if each[1] >= LEAST_REPEATS), (1, 1))
        yield length, count
        first += length * count


def _inlines(call: Call) -> bool:
    return bool(not call.body and compiles(call.kernel) and fingerprint(call.kernel))


class Fusion:
    """The calls `first` to `last` of a table, as one row."""

    def __init__(self, table: Table, first: int, last: int) -> None:
        self._body, self._names, self._address = list[str](), dict[Any, str](), table.address
        # After the head, each batch has three numbers: a row of the table, or else its count and
        # where the addresses of its arrays are listed. Then comes the index of its first call.
        grouped = list(batches(table.calls[first:last]))
        head, places = [0, self._address], list[int]()
        for length, count in grouped:
            at, calls = len(head), table.calls[first : first + length * count]
            if count == 1:
                head += [*table.rows[first], first]
                self._body += self._single(calls[0], at)
            else:
                head += [count, ROWS + 3 * len(grouped) + len(places), first]
                for call in calls:
                    places += loads_of(call, self._address)[1]
                self._body += self._loop(calls[:length], at)
            first += len(calls)
        self._body.append("return 0")
        self._arguments = np.array([*head, *places], dtype=np.int64)
        self._entry: Any = None

    def _single(self, call: Call, at: int) -> list[str]:
        if _inlines(call):
            made = f"status({written(call.kernel, fixed_loads(call), self._names)})"
            made += f" if b[{call.when.start}] else 0" if call.when else ""
        else:
            made = f"call(a[{at}], a[{BUFFER}], a[{at + 1}])"
        return _checked(made, f"a[{at + 2}]")

    def _loop(self, pattern: list[Call], at: int) -> list[str]:
        lines, taken = [], 0
        for i, call in enumerate(pattern):
            loads, numbers = loads_of(call, self._address)
            made = f"status({written(call.kernel, loads, self._names, f'p + {taken}')})"
            lines += _checked(made, f"a[{at + 2}] + {len(pattern)} * r + {i}")
            taken += len(numbers)
        lines.insert(0, f"p = a[{at + 1}] + {taken} * r")
        return [f"for r in range(a[{at}]):", *(f"    {line}" for line in lines)]

    @property
    def cached(self) -> bool:
        return is_cached(self._body, self._names)

    @property
    def failed_call(self) -> int:
        """After a failure, the row of the table that caused it."""
        return int(self._arguments[CALL])

    def row(self) -> list[int]:
        """Compile or load the function, and return the row that calls it."""
        self._entry = compile_entry(self._body, self._names)
        return [self._entry.address, self._arguments.ctypes.data]


def _checked(made: str, row: str) -> list[str]:
    return [f"s = {made}", "if s:", f"    a[{CALL}] = {row}", "    return s"]
