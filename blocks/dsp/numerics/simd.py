"""Explicit SIMD vectors for numba kernels.

A loop that LLVM may vectorize for one size can stay scalar for the next. These vectors are LLVM's own, so
they are vector code for any size, and are split to fit the registers of the machine. They take + - * /
with each other and with scalars. Nothing checks bounds: pad the last axis to whole vectors.

numba's cache does not notice a change to this file: delete `__pycache__` after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


class Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(name=f"Vector({element}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: int) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    ]
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, context.get_value_type(Vector(array_type.dtype, lanes)).as_pointer())


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """A scalar in every lane, or a vector at the target's precision."""
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, Vector):
        narrowing = source.element.bitwidth > target.element.bitwidth
        return builder.fptrunc(value, vector) if narrowing else builder.fpext(value, vector)
    scalar = context.cast(builder, value, source, target.element)
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), target.lanes), None)
    )


def loader(lanes: int) -> Any:
    """Makes `load(array, index)`: the `lanes` values from the tuple `index` of a contiguous float array."""

    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments, lanes)
            return builder.load(address, align=array.dtype.bitwidth // 8)

        return Vector(array.dtype, lanes)(array, index), generate

    return intrinsic(load)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` from the tuple `index` on, at the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = _convert(context, builder, arguments[2], vector, Vector(array.dtype, vector.lanes))
        address = _address(context, builder, signature, arguments, vector.lanes)
        builder.store(value, address, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(array, index, vector), generate


@intrinsic
def zeros_like(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]` for a tuple `index`, without the test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, 1)
        return builder.load(builder.bitcast(address, context.get_value_type(array.dtype).as_pointer()))

    return array.dtype(array, index), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, which number a power of two."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, lanes = arguments[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            mask = ir.VectorType(ir.IntType(32), lanes)
            low, high = (ir.Constant(mask, list(range(start, start + lanes))) for start in (0, lanes))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in (low, high)))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.element(vector), generate


def _binary(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    def apply(typing: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Vector) else right

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = _convert(context, builder, arguments[0], left, result)
            return instruction(builder, first, _convert(context, builder, arguments[1], right, result))

        return result(left, right), generate

    return intrinsic(apply)


maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define(operators: tuple[Any, ...], name: str) -> None:
    # "contract" lets a multiply and an add fuse.
    apply = _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))

    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    for each in operators:
        overload(each)(implement)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")
