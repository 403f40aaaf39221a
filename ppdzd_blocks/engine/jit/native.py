"""The one C signature that every table entry has, and the pointer operations around it."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

# status = entry(buffer, arguments), where the arguments are pairs (offset, length) in the buffer.
SIGNATURE = types.int32(types.CPointer(types.float64), types.CPointer(types.int64))
RAISED = -1  # the status of a kernel that raised an exception


@intrinsic
def view(typing: Any, buffer: Any, start: Any, size: Any) -> Any:
    """Part of the buffer as an array that owns nothing, so that it is never reference-counted."""
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, item = context.make_array(kind)(context, builder), values[2].type(8)
        data = builder.gep(values[0], [values[1]], inbounds=True)
        context.populate_array(
            array, data=data, shape=[values[2]], strides=[item], itemsize=item, meminfo=None
        )
        return array._getvalue()

    return kind(buffer, types.intp, types.intp), generate
