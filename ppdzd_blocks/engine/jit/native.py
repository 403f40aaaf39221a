"""The one C signature that every table entry has, and the pointer operations around it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, lower_builtin, type_callable

from ppdzd_blocks.model.kernels import kernel

# status = entry(buffer, arguments), where the arguments are pairs (offset, length) in the buffer.
SIGNATURE = types.int32(types.CPointer(types.float64), types.CPointer(types.int64))
RAISED = -1  # the status of a kernel that raised an exception
MOST_ON_STACK = 1000  # numbers; beside more, allocating them takes no time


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


@functools.cache
def on_stack(size: int) -> Any:
    """A kernel for an array of so many numbers that nothing else can point to.

    The compiler can then keep it in registers. It lasts until the kernel that called it returns.
    """
    kind = types.float64[::1]

    def scratch() -> Any:
        return np.empty(size)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, item = context.make_array(kind)(context, builder), cgutils.intp_t(8)
        data = cgutils.alloca_once(builder, context.get_value_type(types.float64), max(size, 1))
        shape = [cgutils.intp_t(size)]
        context.populate_array(
            array, data=data, shape=shape, strides=[item], itemsize=item, meminfo=None
        )
        return array._getvalue()

    if size > MOST_ON_STACK:
        return kernel(scratch)
    type_callable(scratch)(lambda context: lambda: kind)
    lower_builtin(scratch)(generate)
    return scratch


def copy(source: Any, target: Any) -> Any:
    """Fill `target` from another array that is as long, and return it.

    numba makes it one copy, where it would guard a loop against overlap.
    """
    for i in range(source.size):
        target[i] = source[i]
    return target


@type_callable(copy)
def _type_copy(context: Any) -> Any:
    return lambda source, target: target


@lower_builtin(copy, types.Array, types.Array)
def _lower_copy(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    source, target = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, values, strict=True)
    )
    cgutils.raw_memcpy(builder, target.data, source.data, source.nitems, 8, align=8)
    return impl_ret_borrowed(context, builder, signature.return_type, values[1])
