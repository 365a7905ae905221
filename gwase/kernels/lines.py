"""A cache line of complex numbers, as one value that compiled loops keep in vector registers.

numba vectorises only an innermost loop, and so cannot keep several sums in registers while it runs
through their terms. With this type a loop says so itself. LLVM turns a line into the vectors that
the processor has.

Lines are added, subtracted and multiplied part by part, or by a real number. `load` and `store`
count the positions of a flat array in lines, and check no bounds.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from gwase.arrays import Array

LINE_BYTES = 64
# An intrinsic gets the types of its arguments, and returns a signature and a writer of its code.
intrinsic: Any = extending.intrinsic


def lanes(dtype: Any) -> int:
    """The complex numbers in a line: 8 in single precision, and 4 in double."""
    return LINE_BYTES // np.dtype(dtype).itemsize


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """An empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


class _Line(types.Type):
    """numba's type of a line, which holds real and imaginary parts in turn."""

    def __init__(self, real: Any) -> None:
        self.real = real
        self.count = 8 * LINE_BYTES // real.bitwidth
        super().__init__(f"line({real})")


@register_model(_Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _Line) -> None:
        real = manager.lookup(line.real).get_value_type()
        super().__init__(manager, line, ir.VectorType(real, line.count))


def _line_of(array: Any) -> _Line:
    return _Line(getattr(array.dtype, "underlying_float", array.dtype))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of a line, from the array and the position that begin the arguments."""
    array, position = signature.args[:2]
    vector = context.get_value_type(_line_of(array))
    start = context.make_array(array)(context, builder, values[0]).data
    offset = context.cast(builder, values[1], position, types.intp)
    return builder.gep(builder.bitcast(start, vector.as_pointer()), [offset])


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Pick the parts with these numbers from two vectors in a row."""
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _line_of(array)(array, position), code


@intrinsic
def store(_: Any, array: Any, position: Any, line: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.none(array, position, line), code


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Ask the memory for a line that will be read soon. It may lie outside the array."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])

    return types.none(array, position), code


@intrinsic
def zero(_: Any, array: Any) -> Any:
    """A line of zeros in the precision of an array."""
    line = _line_of(array)
    return line(array), lambda context, *_: cgutils.get_null_value(context.get_value_type(line))


@intrinsic
def times_i(_: Any, line: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [x - 1 if x % 2 else line.count + x + 1 for x in range(line.count)]
        return _shuffled(builder, values[0], builder.fneg(values[0]), order)

    return line(line), code


@intrinsic
def _spread(_: Any, number: Any, line: Any) -> Any:
    """A line like the given one, with a real number in all its parts."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = context.cast(builder, values[0], number, line.real)
        first = builder.insert_element(values[1], real, ir.IntType(32)(0))
        return _shuffled(builder, first, first, [0] * line.count)

    return line(number, line), code


def _define(operations: list[Any], instruction: str) -> None:
    """Define an arithmetic operator part by part. Its left side may be a real number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract", "nsz"])

        return right(left, right), code

    def implementation(left: Any, right: Any) -> Any:
        def of_lines(left: Any, right: Any) -> Any:
            return apply(left, right)

        def of_a_number(left: Any, right: Any) -> Any:
            return apply(_spread(left, right), right)

        if isinstance(right, _Line):
            return of_lines if isinstance(left, _Line) else of_a_number
        return None

    for operation in operations:
        overload(operation)(implementation)


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub], "fsub")
_define([operator.mul], "fmul")
