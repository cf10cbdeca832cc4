"""Sixteen floats as one value in compiled code, with arithmetic and an exponential.

numba vectorises neither `np.exp` nor an outer loop, so the loops spell their vectors out. LLVM
cuts these into whatever registers the processor has. No sum is ever reordered.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
_FUSED = ("contract",)  # a product and a sum may be rounded once
# By bits: the polynomial's degree, for errors of 2e-7 and 3e-15, and the least argument of exp.
# That stays well clear of subnormal floats, which are slow.
_EXP = {32: (5, -80.0), 64: (11, -700.0)}


class Lanes(types.Type):
    """The numba type of WIDTH floats."""

    def __init__(self, bits: int) -> None:
        self.bits, self.scalar = bits, types.Float(f"float{bits}")
        self.vector = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), WIDTH)
        super().__init__(f"Lanes{bits}")

    def constant(self, number: float) -> Any:
        """Return the LLVM constant with this number in every lane."""
        return self.vector([float(number)] * WIDTH)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


_SINGLE, _DOUBLE = Lanes(32), Lanes(64)


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """Return lanes as they are, or a number in every lane."""
    if isinstance(kind, Lanes):
        return value
    number = context.cast(builder, value, kind, lanes.scalar)
    first = builder.insert_element(lanes.vector(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Let a function of two numbers take lanes on either side."""

    def typer(left: Any, right: Any) -> Lanes | None:
        kinds = {kind for kind in (left, right) if not isinstance(kind, types.Number)}
        return kinds.pop() if kinds in ({_SINGLE}, {_DOUBLE}) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *p, signature.return_type) for p in pairs))

    type_callable(function)(lambda _: typer)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


def larger(left: Any, right: Any) -> Any:
    """Return the larger of two values, lane by lane."""
    raise NotImplementedError("only compiled code has lanes")


_define(operator.add, lambda code, a, b: code.fadd(a, b, flags=_FUSED))
_define(operator.iadd, lambda code, a, b: code.fadd(a, b, flags=_FUSED))
_define(operator.sub, lambda code, a, b: code.fsub(a, b, flags=_FUSED))
_define(operator.mul, lambda code, a, b: code.fmul(a, b, flags=_FUSED))
_define(operator.truediv, lambda code, a, b: code.fdiv(a, b))
_define(operator.lt, lambda code, a, b: code.uitofp(code.fcmp_ordered("<", a, b), a.type))  # 1 or 0
_define(larger, lambda code, a, b: code.select(code.fcmp_ordered(">", a, b), a, b))


def _lanes_of(array: Any) -> Lanes:
    return _SINGLE if array.dtype == types.float32 else _DOUBLE


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    vector = _lanes_of(signature.args[0]).vector
    return builder.bitcast(builder.gep(array.data, [values[1]]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return `array.ravel()[start : start + WIDTH]` of contiguous floats, which must all exist."""
    signature = _lanes_of(array)(array, types.intp)
    return signature, lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def load_until(_: Any, array: Any, start: Any, stop: Any, beyond: Any) -> Any:
    """The same for float64, with a number in place of the entries from `stop` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = _address(context, builder, signature, values)
        count, room = (
            builder.sub(values[2], values[1]),
            cgutils.alloca_once(builder, _DOUBLE.vector),
        )
        with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH))) as (whole, some):
            with whole:
                builder.store(builder.load(source, align=8), room)
            with some:
                builder.store(_spread(context, builder, values[3], types.float64, _DOUBLE), room)
                cgutils.raw_memcpy(builder, room, source, count, 8)
        return builder.load(room)

    return _DOUBLE(array, types.intp, types.intp, types.float64), lower


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write lanes where `load` would read them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.none(array, types.intp, _lanes_of(array)), lower


@intrinsic
def double(_: Any, value: Any) -> Any:
    """Return lanes of float64, from other lanes or from a number."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _spread(context, builder, values[0], value, _DOUBLE)
        return builder.fpext(lanes, _DOUBLE.vector) if value == _SINGLE else lanes

    return _DOUBLE(value), lower


@intrinsic
def single(_: Any, lanes: Any) -> Any:
    """Return lanes rounded to float32."""
    return _SINGLE(_DOUBLE), lambda _, builder, __, x: builder.fptrunc(x[0], _SINGLE.vector)


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    parts = [builder.extract_element(value, ir.IntType(32)(i)) for i in range(WIDTH)]
    while half := len(parts) // 2:
        parts = list(map(combine, parts[:half], parts[half:]))
    return parts[0]


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Return the sum of the lanes."""
    return lanes.scalar(lanes), lambda _, builder, __, x: _fold(builder, x[0], builder.fadd)


@intrinsic
def largest(_: Any, lanes: Any) -> Any:
    """Return the largest of the lanes."""

    def lower(context: Any, code: Any, signature: Any, values: Any) -> Any:
        return _fold(code, values[0], lambda a, b: code.select(code.fcmp_ordered(">", a, b), a, b))

    return lanes.scalar(lanes), lower


@intrinsic
def bits_above(_: Any, lanes: Any, cut: Any) -> Any:
    """Return the integer whose bit i says whether lane i lies above a number."""

    def lower(context: Any, code: Any, signature: Any, values: Any) -> Any:
        above = code.fcmp_ordered(">", values[0], _spread(context, code, values[1], cut, lanes))
        if sys.byteorder == "big":  # LLVM would make lane 0 the highest bit
            backwards = ir.VectorType(ir.IntType(32), WIDTH)(list(reversed(range(WIDTH))))
            above = code.shuffle_vector(above, above, backwards)
        return code.zext(code.bitcast(above, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(lanes, cut), lower


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set. There must be one."""
    return types.int64(types.int64), lambda _, code, __, x: code.cttz(x[0], cgutils.true_bit)


@intrinsic
def exp(_: Any, lanes: Any) -> Any:
    """Return exp(x), or 0 below the least argument. It must not overflow."""

    def lower(context: Any, code: Any, signature: Any, values: Any) -> Any:
        too_low = code.fcmp_ordered("<", values[0], lanes.constant(_EXP[lanes.bits][1]))
        return code.select(too_low, lanes.constant(0), _emit_power(code, lanes, values[0], np.e))

    return lanes(lanes), lower


@intrinsic
def clipped_exp2(_: Any, lanes: Any) -> Any:
    """Return 2^x, with x raised to where `exp` ends. It takes fewer operations than that."""

    def lower(context: Any, code: Any, signature: Any, values: Any) -> Any:
        x, least = values[0], lanes.constant(_EXP[lanes.bits][1] / np.log(2))
        clipped = code.select(code.fcmp_ordered("<", x, least), least, x)
        return _emit_power(code, lanes, clipped, base=2.0)

    return lanes(lanes), lower


def _emit_power(code: Any, lanes: Lanes, x: Any, base: float) -> Any:
    """Emit base^x = 2^n base^(x - n s), where base^s = 2, for the integer n nearest to x / s.

    The second factor is a polynomial, and the first is n written into the bits of an exponent.
    """
    (degree, _), floats = _EXP[lanes.bits], np.finfo(f"float{lanes.bits}")
    step = 1 / np.log2(base)  # LLVM leaves out the products with a step of 1
    fit = np.polynomial.Chebyshev.interpolate(lambda r: base**r, degree, [-step / 2, step / 2])
    powers = fit.convert(kind=np.polynomial.Polynomial).coef
    integers = ir.VectorType(ir.IntType(lanes.bits), WIDTH)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return code.fadd(code.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    # Adding this rounds to an integer, and leaves n plus the exponent's bias in the last bits.
    shifter = lanes.constant(1.5 * 2.0**floats.nmant + floats.maxexp - 1)
    shifted = multiply_add(x, lanes.constant(1 / step), shifter)
    rest = multiply_add(code.fsub(shifted, shifter), lanes.constant(-step), x)
    result = lanes.constant(powers[-1])
    for power in powers[-2::-1]:
        result = multiply_add(result, rest, lanes.constant(power))
    bits = code.shl(code.bitcast(shifted, integers), integers([int(floats.nmant)] * WIDTH))
    return code.fmul(result, code.bitcast(bits, lanes.vector), flags=_FUSED)
