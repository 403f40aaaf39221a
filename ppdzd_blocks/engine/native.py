"""The one C signature that every table entry has, and the pointer operations around it."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

# status = entry(buffer, arguments), where the arguments are pairs (offset, length) in the buffer.
SIGNATURE = types.int32(types.CPointer(types.float64), types.CPointer(types.int64))
RAISED = -1  # the status of a kernel that raised an exception


@intrinsic
def shifted(typing: Any, pointer: Any, offset: Any) -> Any:
    """pointer + offset."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]], inbounds=True)

    return pointer(pointer, types.int64), generate
