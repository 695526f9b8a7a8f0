"""Sixteen floats at once for numba, with the few functions that Monte Carlo needs.

The types are LLVM's own vectors, which it maps onto whatever registers the processor has. Operators take two vectors,
or a vector and a number.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_jitable, register_model

from yuragi._types import Array

LANES = 16

Lanes = Any  # in compiled code only
intrinsic: Any = extending.intrinsic  # its first parameter is numba's own, which a type checker would ask callers for


class _Vector(types.Type):
    def __init__(self, name: str, number: Any, element: ir.Type) -> None:
        super().__init__(name)
        self.number, self.layout = number, ir.VectorType(element, LANES)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.layout)


_FLOATS = _Vector("FloatLanes", types.float32, ir.FloatType())
_BITS = _Vector("BitLanes", types.uint32, ir.IntType(32))
_BY_NUMBER = {vector.number: vector for vector in (_FLOATS, _BITS)}


def _operation(result: _Vector, operands: _Vector, build: Callable) -> Callable:
    """For `intrinsic`: the signature and code of `build(builder, *vectors)`, with numbers spread over the lanes."""

    def spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
        if isinstance(kind, _Vector):
            return value
        zero = ir.Constant(_BITS.layout, None)
        number = context.cast(builder, value, kind, operands.number)
        single = builder.insert_element(ir.Constant(operands.layout, None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(single, single, zero)

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *(spread(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return lambda *kinds: (result(*kinds), code)


def _unary(result: _Vector, operand: _Vector, build: Callable) -> Any:
    return intrinsic(lambda _, x: _operation(result, operand, build)(x))


def _define(symbols: tuple[Callable, ...], vector: _Vector, instruction: str) -> None:
    flags = {"flags": ("contract",)} if vector is _FLOATS else {}
    typed = _operation(vector, vector, lambda builder, a, b: getattr(builder, instruction)(a, b, **flags))
    apply = intrinsic(lambda _, a, b: typed(a, b))
    for symbol in symbols:
        overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if vector in (a, b) else None)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define((getattr(operator, _name), getattr(operator, f"i{_name}")), _FLOATS, _instruction)
for _name, _instruction in {"add": "add", "xor": "xor", "and_": "and_", "or_": "or_"}.items():
    _define((getattr(operator, _name),), _BITS, _instruction)
_define((operator.lshift,), _BITS, "shl")
_define((operator.rshift,), _BITS, "lshr")


def _square_root(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), [x])


full = _unary(_FLOATS, _FLOATS, lambda builder, x: x)
sqrt = _unary(_FLOATS, _FLOATS, _square_root)
_bits_of = _unary(_BITS, _FLOATS, lambda builder, x: builder.bitcast(x, _BITS.layout))
_from_bits = _unary(_FLOATS, _BITS, lambda builder, x: builder.bitcast(x, _FLOATS.layout))
_to_float = _unary(_FLOATS, _BITS, lambda builder, x: builder.sitofp(x, _FLOATS.layout))
_to_whole = _unary(_BITS, _FLOATS, lambda builder, x: builder.fptosi(x, _BITS.layout))


@intrinsic
def if_below(_: Any, x: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` where x < bound, else `otherwise`."""
    typed = _operation(_FLOATS, _FLOATS, lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
    return typed(x, bound, then, otherwise)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(start, _BY_NUMBER[signature.args[0].dtype].layout.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array of float32 or uint32 whose last axis is the lanes. Bounds are not checked."""
    return _BY_NUMBER[array.dtype](array, row), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, row, value), code


def aligned_rows(count: int) -> Array:
    """Zeros, (count, LANES), with each row on one cache line."""
    block = np.zeros((count + 1) * LANES, np.float32)
    return block[-block.ctypes.data % 64 // 4 :][: count * LANES].reshape(count, LANES)


inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False)


@inlined
def uniform(state: Lanes) -> tuple[Lanes, Lanes]:
    """Numbers in (0, 1) and the next state, by xoshiro128+ of Blackman and Vigna. A state is four rows of bits."""
    a, b, c, d = state
    bits, c, d = a + d, c ^ a, d ^ b
    state = a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21)
    return _to_float(bits >> 9) * 2.0**-23 + 2.0**-24, state


@inlined
def log(x: Lanes) -> Lanes:
    """For positive x = 2ⁿ m with m in [√½, √2): n ln 2 + 2 artanh((m − 1)/(m + 1)), to 1e-7."""
    shifted = _bits_of(x) + (0x3F800000 - 0x3F3504F3)
    mantissa = _from_bits((shifted & 0x007FFFFF) + 0x3F3504F3)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    t = s * s
    return (_to_float(shifted >> 23) - 127.0) * math.log(2) + s * (2.0 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7))))


@inlined
def fraction(x: Lanes) -> Lanes:
    """x mod 1, for 0 ≤ x < 2³¹."""
    return x - _to_float(_to_whole(x))


@inlined
def on_circle(u: Lanes) -> tuple[Lanes, Lanes]:
    """cos and sin of 2π(u − ½) for u in [0, 1], from the Taylor series of half the angle."""
    x = (u - 0.5) * math.pi
    t = x * x
    sine = x * (1.0 + t * (-1 / 6 + t * (1 / 120 + t * (-1 / 5040 + t * (1 / 362880 - t * (1 / 39916800))))))
    cosine = 1 / 40320 + t * (-1 / 3628800 + t * (1 / 479001600))
    cosine = 1.0 + t * (-1 / 2 + t * (1 / 24 + t * (-1 / 720 + t * cosine)))
    return cosine * cosine - sine * sine, 2.0 * sine * cosine
