"""Strips: short runs of floats that kernels hold in vector registers.

LLVM does not keep a tile of sums in registers when it vectorises plain loops, so these few
operations say it outright. They emit portable LLVM vector code and no CPU's own intrinsics.
Comparisons return one bit per lane, and are false for NaN.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _strip_bits() -> int:
    """Four strips of sums and one of data must fit in the register file."""
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 2048 if "+avx512f" in features else 512


_STRIP_BITS = _strip_bits()


class Strip(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = _STRIP_BITS // dtype.bitwidth
        super().__init__(name=f"Strip({dtype} x {self.lanes})")


@register_model(Strip)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, strip: Strip) -> None:
        element = manager.lookup(strip.dtype).get_value_type()
        super().__init__(manager, strip, ir.VectorType(element, strip.lanes))


def _widen(context: Any, builder: Any, value: Any, kind: Any, strip: Strip) -> Any:
    """Return a strip as it is, and a scalar repeated in every lane."""
    if isinstance(kind, Strip):
        return value
    blank = ir.Constant(context.get_value_type(strip), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, strip.dtype), _I32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_I32, strip.lanes), None))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, args[0]).data
    vector = context.get_value_type(Strip(kind.dtype))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _call(builder: Any, name: str, *operands: Any) -> Any:
    vector = operands[0].type
    bits = 32 if vector.element == ir.FloatType() else 64
    prototype = ir.FunctionType(vector, [vector] * len(operands))
    full_name = f"llvm.{name}.v{vector.count}f{bits}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, prototype, full_name), operands
    )


def _lanewise(emit: Callable[..., Any], kinds: tuple[Any, ...], result: Any = None) -> Any:
    strip = next(kind for kind in kinds if isinstance(kind, Strip))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, strip) for pair in pairs))

    return (result or strip)(*kinds), generate


def _bits(builder: Any, comparison: str, left: Any, right: Any) -> Any:
    flags = builder.fcmp_ordered(comparison, left, right)
    return builder.zext(builder.bitcast(flags, ir.IntType(left.type.count)), _I64)


def _choose(builder: Any, comparison: str, left: Any, right: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, left, right), yes, no)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many of the array's elements a strip holds; always a divisor of 64."""
    return types.int64(array), lambda *_: _I64(Strip(array.dtype).lanes)


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    strip = Strip(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _widen(context, builder, args[1], signature.args[1], strip)

    return strip(like, value), generate


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Read a strip from a C-contiguous array at a flat index, with no bounds check."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return (Strip(array.dtype)(array, types.int64), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, start: Any, strip: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=1)

    fits = array.layout == "C" and array.dtype == strip.dtype
    return (types.void(array, types.int64, strip), generate) if fits else None


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, total: Any) -> Any:
    return _lanewise(lambda b, *args: _call(b, "fmuladd", *args), (left, right, total))


@intrinsic
def distance(_: Any, left: Any, right: Any) -> Any:
    return _lanewise(lambda b, x, y: _call(b, "fabs", b.fsub(x, y)), (left, right))


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    return _lanewise(lambda b, x, y: b.fmul(x, y), (left, right))


@intrinsic
def larger(_: Any, candidate: Any, best: Any) -> Any:
    """The lanewise maximum; a NaN candidate loses."""
    return _lanewise(lambda b, x, y: _choose(b, ">", x, y, x, y), (candidate, best))


@intrinsic
def smaller(_: Any, candidate: Any, best: Any) -> Any:
    """The lanewise minimum; a NaN candidate loses."""
    return _lanewise(lambda b, x, y: _choose(b, "<", x, y, x, y), (candidate, best))


@intrinsic
def where_at_most(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    return _lanewise(lambda b, *args: _choose(b, "<=", *args), (left, right, yes, no))


@intrinsic
def below(_: Any, left: Any, right: Any) -> Any:
    return _lanewise(lambda b, x, y: _bits(b, "<", x, y), (left, right), types.int64)


@intrinsic
def at_most(_: Any, left: Any, right: Any) -> Any:
    return _lanewise(lambda b, x, y: _bits(b, "<=", x, y), (left, right), types.int64)


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def first_bit(_: Any, mask: Any) -> Any:
    """The lowest lane that is set; 64 if none is."""
    zero_is_undefined = ir.IntType(1)(0)
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(
        args[0], zero_is_undefined
    )
