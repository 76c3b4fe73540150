"""Rows of 16 floats as values in a kernel. numba vectorises no loop so short, nor one over rows that may overlap.

They have +, -, *, /, `min`, `max`, `abs` and `np.floor`, and a number beside a row stands for a row of that number.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16


class _Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Vector({element})")


_SINGLE, _DOUBLE = _Vector(types.float32), _Vector(types.float64)


def _ir(kind: _Vector) -> Any:
    return ir.VectorType(ir.FloatType() if kind == _SINGLE else ir.DoubleType(), WIDTH)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _ir(kind))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _ir(_Vector(signature.args[0].dtype)).as_pointer())


def _throughout(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    if given == kind:
        return value
    number = context.cast(builder, value, given, kind.element)
    first = builder.insert_element(_ir(kind)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """`WIDTH` values of a contiguous real `array`, from the flat index `start` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Vector(array.dtype)), generate


@intrinsic
def store_complex(_: Any, array: Any, start: Any, real: Any, imag: Any) -> Any:
    """Two rows in turns, as complex64 holds them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        turns = ir.VectorType(ir.IntType(32), 2 * WIDTH)([i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)])
        both = builder.shuffle_vector(arguments[2], arguments[3], turns)
        builder.store(
            both, builder.bitcast(_address(context, builder, signature, arguments), both.type.as_pointer()), 4
        )
        return context.get_dummy_value()

    return types.void(array, types.intp, _SINGLE, _SINGLE), generate


def _spreader(kind: _Vector) -> Any:
    @intrinsic
    def spread(_: Any, number: Any) -> Any:
        return kind(number), lambda context, builder, _, values: _throughout(context, builder, values[0], number, kind)

    return spread


spread, spread_double = _spreader(_SINGLE), _spreader(_DOUBLE)
"""A row that is one number throughout, in single and in double precision."""


@intrinsic
def single(_: Any, row: Any) -> Any:
    """A row of doubles in single precision."""
    return _SINGLE(_DOUBLE), lambda _, builder, __, values: builder.fptrunc(values[0], _ir(_SINGLE))


@intrinsic
def power_of_two(_: Any, whole: Any) -> Any:
    """2 to a whole power, which is a float32 or a row of them."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        integer = ir.VectorType(ir.IntType(32), WIDTH) if whole == _SINGLE else ir.IntType(32)
        bits = builder.shl(builder.add(builder.fptosi(arguments[0], integer), integer(127)), integer(23))
        return builder.bitcast(bits, arguments[0].type)

    return (_SINGLE(whole) if whole == _SINGLE else types.float32(types.float32)), generate


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2], flags=("fast",)), *values[2:])

    return a(a, a, a, a), generate


# These are built in place. As overloads, each use would be compiled as a function of its own.
def _binary(symbol: Any, build: Callable[..., Any]) -> None:
    @type_callable(symbol)
    def typed(_: Any) -> Any:
        return lambda a, b: next((own for own in (a, b) if isinstance(own, _Vector)), None)

    @lower_builtin(symbol, _Vector, _Vector)
    @lower_builtin(symbol, _Vector, types.Number)
    @lower_builtin(symbol, types.Number, _Vector)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_throughout(context, builder, *pair, signature.return_type) for pair in pairs))


def _unary(symbol: Any, name: str) -> None:
    @type_callable(symbol)
    def typed(_: Any) -> Any:
        return lambda a: a if isinstance(a, _Vector) else None

    @lower_builtin(symbol, _Vector)
    def generate(_: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        full = f"llvm.{name}.v{WIDTH}f{kind.element.bitwidth}"
        return builder.call(
            get_or_insert_function(builder.module, ir.FunctionType(_ir(kind), [_ir(kind)]), full), values
        )


_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=("fast",)))
_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=("fast",)))
_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=("fast",)))
_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_binary(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b, flags=("fast",)), a, b))
_binary(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b, flags=("fast",)), a, b))
_unary(abs, "fabs")
_unary(np.floor, "floor")
