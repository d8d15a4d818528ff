"""A float32 vector type for numba kernels.

LLVM's own vectoriser keeps partial sums in memory, and leaves a scalar tail that rounds differently. With
explicit vectors the sums stay in registers and every pixel meets the same instructions. The type is plain
LLVM IR, so it runs on any CPU. After editing this file, delete __pycache__: numba will not notice.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Callers do not pass the typing context that each function below takes first.
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic


def _has_avx512() -> bool:
    if numba.config.CPU_FEATURES is not None:  # type: ignore[attr-defined]
        return "+avx512f" in numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return bool(binding.get_host_cpu_features().get("avx512f"))


LANES = 16 if _has_avx512() else 8
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)

# 2^f on [-0.5, 0.5], from the highest power down; relative error under 2e-7.
_EXP2 = (1.3264727e-3, 9.6715130e-3, 5.5507337e-2, 2.4022242e-1, 6.9314698e-1, 1.0)
# ln(1 + f) / f for 1 + f between the roots of 1/2 and 2, likewise; absolute error under 1e-7.
_LOG = (-0.10135259, 0.1623608, -0.17247383, 0.19898367, -0.2497003, 0.33335119, -0.50000364, 0.99999994)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in a float's low bits


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


vector = _VectorType()


def _constant(value: float, of: Any = _FLOATS) -> Any:
    return ir.Constant(of, [value] * LANES)


def _call(builder: Any, name: str, *args: Any) -> Any:
    shape = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{LANES}f32"), args)


def _polynomial(builder: Any, coefficients: tuple[float, ...], x: Any) -> Any:
    value = _constant(coefficients[0])
    for coefficient in coefficients[1:]:
        value = _call(builder, "fmuladd", value, x, _constant(coefficient))
    return value


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), _FLOATS.as_pointer())


def _contiguous(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """LANES values from a flat index on. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4, typ=_FLOATS)

    return (vector(array, types.intp), emit) if _contiguous(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return (types.void(array, types.intp, vector), emit) if _contiguous(array) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_constant(0.0), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _constant(0, _INTEGERS))

    return vector(types.float32), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, half = args[0], LANES // 2
        while half:
            partner = ir.Constant(_INTEGERS, [lane ^ half for lane in range(LANES)])
            sums, half = builder.fadd(sums, builder.shuffle_vector(sums, sums, partner)), half // 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(vector), emit


def _lanewise(count: int, build: Callable[..., Any]) -> tuple[Any, Any]:
    return vector(*[vector] * count), lambda context, builder, signature, args: build(builder, *args)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the CPU can."""
    return _lanewise(3, lambda builder, *args: _call(builder, "fmuladd", *args))


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _lanewise(1, lambda builder, x: _call(builder, "sqrt", x))


@intrinsic
def if_greater(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """A NaN in a or b gives `otherwise`."""
    return _lanewise(4, lambda builder, x, y, p, q: builder.select(builder.fcmp_ordered(">", x, y), p, q))


@intrinsic
def exp2(typing: Any, a: Any) -> Any:
    """2^a for a under 127. NaN and all under -60 give 2^-60, which keeps slow denormals away."""

    def build(builder: Any, x: Any) -> Any:
        x = builder.select(builder.fcmp_ordered(">", x, _constant(-60.0)), x, _constant(-60.0))
        rounded = builder.fadd(x, _constant(_ROUNDER))
        fraction = builder.fsub(x, builder.fsub(rounded, _constant(_ROUNDER)))
        power = _polynomial(builder, _EXP2, fraction)
        exponent = builder.shl(builder.bitcast(rounded, _INTEGERS), _constant(23, _INTEGERS))
        return builder.bitcast(builder.add(builder.bitcast(power, _INTEGERS), exponent), _FLOATS)

    return _lanewise(1, build)


@intrinsic
def log(typing: Any, a: Any) -> Any:
    """The natural logarithm of a >= 0; finite at 0."""

    def build(builder: Any, x: Any) -> Any:
        bits, shift = builder.bitcast(x, _INTEGERS), _constant(23, _INTEGERS)
        exponent = builder.ashr(builder.sub(bits, _constant(0x3F3504F3, _INTEGERS)), shift)  # the root of 1/2
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), _FLOATS)
        fraction = builder.fsub(mantissa, _constant(1.0))
        whole = builder.fmul(builder.sitofp(exponent, _FLOATS), _constant(math.log(2)))
        return _call(builder, "fmuladd", _polynomial(builder, _LOG, fraction), fraction, whole)

    return _lanewise(1, build)


@intrinsic
def sliding_counts(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """Lane k is the sum of `width` uint16 values from index + k on."""
    shorts = ir.VectorType(ir.IntType(16), LANES)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        sums = cgutils.alloca_once_value(builder, _constant(0, shorts))
        with cgutils.for_range(builder, args[2]) as loop:
            address = builder.bitcast(builder.gep(data, [builder.add(args[1], loop.index)]), shorts.as_pointer())
            builder.store(builder.add(builder.load(sums), builder.load(address, align=2, typ=shorts)), sums)
        return builder.uitofp(builder.load(sums), _FLOATS)

    return (vector(array, types.intp, types.intp), emit) if array.dtype == types.uint16 else None


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(2, lambda builder, x, y: getattr(builder, instruction)(x, y))

    @overload(symbol, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares annotations with the lambda's
        return (lambda a, b: apply(a, b)) if a == b == vector else None


for _symbol, _instruction in [
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define(_symbol, _instruction)
