"""Strips: short runs of floats that kernels hold in vector registers.

LLVM does not keep a tile of sums in registers when it vectorises plain loops, so these few
operations say it outright. They emit portable LLVM vector code and no CPU's own intrinsics.
Comparisons return one bit per lane, and are false for NaN.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types.containers import UniTuple
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model

# An intrinsic gets the types of its arguments, and returns a signature and what emits its code.
_Generate: TypeAlias = Callable[
    [BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value | None
]
Typed: TypeAlias = tuple[Signature, _Generate]

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _has_avx512() -> bool:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return "+avx512f" in features


# The strips of sums and one of data must fit in the registers: 32 of 512 bits, or 16 of 256.
_STRIP_BITS, STRIPS_OF_SUMS = (2048, 4) if _has_avx512() else (512, 6)
# A loop of many comparisons takes this many lanes at a time, and has a bit for each in this type.
MASK_LANES, MASK = (16, np.uint16) if _has_avx512() else (8, np.uint8)
HALF_LANES, HALF_MASK = (32, np.uint32) if _has_avx512() else (16, np.uint16)
HALVES_ORDER = np.arange(HALF_LANES).reshape(2, -1).T.ravel()


class Strip(types.Type):
    def __init__(self, dtype: types.Float, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or _STRIP_BITS // dtype.bitwidth
        super().__init__(name=f"Strip({dtype} x {self.lanes})")


def strip_of(array: types.Array) -> Strip:
    return Strip(cast("types.Float", array.dtype))


@register_model(Strip)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, strip: Strip) -> None:
        element = manager.lookup(strip.dtype).get_value_type()
        super().__init__(manager, strip, ir.VectorType(element, strip.lanes))


def _widen(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, strip: Strip
) -> ir.Value:
    """Return a strip as it is, and a scalar repeated in every lane."""
    if isinstance(kind, Strip):
        return value
    blank = ir.Constant(context.get_value_type(strip), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, strip.dtype), _I32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_I32, strip.lanes), None))


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, args[0]).data
    strip = next(
        each for each in (signature.return_type, *signature.args) if isinstance(each, Strip)
    )
    vector = context.get_value_type(strip)
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _call(builder: ir.IRBuilder, name: str, *operands: ir.Value) -> ir.Value:
    vector = operands[0].type
    bits = 32 if vector.element == ir.FloatType() else 64
    prototype = ir.FunctionType(vector, [vector] * len(operands))
    full_name = f"llvm.{name}.v{vector.count}f{bits}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, prototype, full_name), operands
    )


def _lanewise(
    emit: Callable[..., ir.Value], kinds: tuple[types.Type, ...], result: types.Type | None = None
) -> Typed:
    strip = next(kind for kind in kinds if isinstance(kind, Strip))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, strip) for pair in pairs))

    return (result or strip)(*kinds), generate


def _compare(builder: ir.IRBuilder, comparison: str, left: ir.Value, right: ir.Value) -> ir.Value:
    if isinstance(left.type.element, ir.IntType):
        return builder.icmp_signed(comparison, left, right)
    return builder.fcmp_ordered(comparison, left, right)


def _bits(builder: ir.IRBuilder, comparison: str, left: ir.Value, right: ir.Value) -> ir.Value:
    flags = _compare(builder, comparison, left, right)
    return builder.zext(builder.bitcast(flags, ir.IntType(left.type.count)), _I64)


def choose(
    builder: ir.IRBuilder,
    comparison: str,
    left: ir.Value,
    right: ir.Value,
    yes: ir.Value,
    no: ir.Value,
) -> ir.Value:
    return builder.select(_compare(builder, comparison, left, right), yes, no)


@intrinsic
def lanes(_: Context, array: types.Array) -> Typed:
    """Return how many of the array's elements a strip holds; always a divisor of 64."""
    return types.int64(array), lambda *_: _I64(strip_of(array).lanes)


@intrinsic
def width_of(_: Context, strip: Strip) -> Typed:
    return types.int64(strip), lambda *_: _I64(strip.lanes)


def _filling(like: types.Array, value: types.Type, strip: Strip) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _widen(context, builder, args[1], signature.args[1], strip)

    return strip(like, value), generate


@intrinsic
def filled(_: Context, like: types.Array, value: types.Type) -> Typed:
    return _filling(like, value, strip_of(like))


@intrinsic
def narrow(_: Context, like: types.Array, value: types.Type) -> Typed:
    """Repeat a value in a strip that is one cache line long on any CPU."""
    dtype = cast("types.Float", like.dtype)
    return _filling(like, value, Strip(dtype, 512 // dtype.bitwidth))


@intrinsic
def for_masks(_: Context, like: types.Array, value: types.Type) -> Typed:
    """Repeat a value in ``MASK_LANES`` lanes, for a loop that holds many strips."""
    return _filling(like, value, Strip(cast("types.Float", like.dtype), MASK_LANES))


@intrinsic
def for_halves(_: Context, like: types.Array, value: types.Type) -> Typed:
    """Repeat a value in ``HALF_LANES`` lanes, whose ``upper_halves`` fill one register."""
    return _filling(like, value, Strip(cast("types.Float", like.dtype), HALF_LANES))


def _loading(array: types.Array, strip: Strip, *more: types.Type) -> Typed | None:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=1)

    return (strip(array, types.int64, *more), generate) if array.layout == "C" else None


@intrinsic
def load(_: Context, array: types.Array, start: types.Integer) -> Typed | None:
    """Read a strip from a C-contiguous array at a flat index, with no bounds check."""
    return _loading(array, strip_of(array))


@intrinsic
def load_like(_: Context, array: types.Array, start: types.Integer, like: Strip) -> Typed | None:
    """Read a strip of as many lanes as another, at a flat index, as ``load`` does."""
    return _loading(array, like, like)


@intrinsic
def store(_: Context, array: types.Array, start: types.Integer, strip: Strip) -> Typed | None:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=1)

    fits = array.layout == "C" and array.dtype == strip.dtype
    return (types.void(array, types.int64, strip), generate) if fits else None


@intrinsic
def atomic_maximum(
    _: Context, array: types.Array, index: types.Integer, value: types.Float
) -> Typed:
    """Raise an element to this value, even while other threads or processes do the same.

    Neither may be negative, since only then do floats have the order of their bits.
    """
    integer = ir.IntType(cast("types.Float", array.dtype).bitwidth)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), integer.as_pointer())
        builder.atomic_rmw("umax", address, builder.bitcast(args[2], integer), "monotonic")

    return types.void(array, types.int64, array.dtype), generate


@intrinsic
def upper_halves(_: Context, strip: Strip) -> Typed:
    """Take the upper 16 bits of each lane as a float32, which makes a bfloat16, as integers.

    The strip is from ``for_halves``. The lanes of its two halves come in turns, as
    ``HALVES_ORDER`` lists them, since to move values across a register is slow.
    """
    count = strip.lanes
    words = ir.VectorType(_I32, count // 2)
    halves = ir.VectorType(ir.IntType(16), count)

    def emit(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
        if strip.dtype.bitwidth == 64:
            values = builder.fptrunc(values, ir.VectorType(ir.FloatType(), count))
        first, second = (
            builder.bitcast(builder.shuffle_vector(values, values, words(part.tolist())), words)
            for part in np.arange(count).reshape(2, -1)
        )
        first = builder.lshr(first, words([16] * words.count))
        turns = ir.VectorType(_I32, count)([k + count * (k % 2) for k in range(count)])
        return builder.shuffle_vector(
            builder.bitcast(first, halves), builder.bitcast(second, halves), turns
        )

    return _lanewise(emit, (strip,), Strip(cast("types.Float", types.int16), strip.lanes))


@intrinsic
def without_sign(_: Context, halves: Strip) -> Typed:
    """Clear the sign of ``upper_halves``. They then have the order of the floats, with NaN last."""
    return _lanewise(
        lambda b, x: b.and_(x, ir.Constant(x.type, [0x7FFF] * halves.lanes)), (halves,)
    )


@intrinsic
def multiply_add(_: Context, left: types.Type, right: types.Type, addend: types.Type) -> Typed:
    return _lanewise(lambda b, *args: _call(b, "fmuladd", *args), (left, right, addend))


@intrinsic
def distance(_: Context, left: types.Type, right: types.Type) -> Typed:
    return _lanewise(lambda b, x, y: _call(b, "fabs", b.fsub(x, y)), (left, right))


@intrinsic
def times(_: Context, left: types.Type, right: types.Type) -> Typed:
    return _lanewise(lambda b, x, y: b.fmul(x, y), (left, right))


@intrinsic
def minus(_: Context, left: types.Type, right: types.Type) -> Typed:
    return _lanewise(lambda b, x, y: b.fsub(x, y), (left, right))


@intrinsic
def divided(_: Context, left: types.Type, right: types.Type) -> Typed:
    return _lanewise(lambda b, x, y: b.fdiv(x, y), (left, right))


@intrinsic
def larger(_: Context, candidate: types.Type, best: types.Type) -> Typed:
    """Return the lanewise maximum; a NaN candidate loses."""
    return _lanewise(lambda b, x, y: choose(b, ">", x, y, x, y), (candidate, best))


@intrinsic
def smaller(_: Context, candidate: types.Type, best: types.Type) -> Typed:
    """Return the lanewise minimum; a NaN candidate loses."""
    return _lanewise(lambda b, x, y: choose(b, "<", x, y, x, y), (candidate, best))


@intrinsic
def where_at_most(
    _: Context, left: types.Type, right: types.Type, yes: types.Type, no: types.Type
) -> Typed:
    return _lanewise(lambda b, *args: choose(b, "<=", *args), (left, right, yes, no))


@intrinsic
def where_below(
    _: Context, left: types.Type, right: types.Type, yes: types.Type, no: types.Type
) -> Typed:
    return _lanewise(lambda b, *args: choose(b, "<", *args), (left, right, yes, no))


@intrinsic
def below(_: Context, left: types.Type, right: types.Type) -> Typed:
    return _lanewise(lambda b, x, y: _bits(b, "<", x, y), (left, right), types.int64)


@intrinsic
def at_most(_: Context, left: types.Type, right: types.Type) -> Typed:
    return _lanewise(lambda b, x, y: _bits(b, "<=", x, y), (left, right), types.int64)


@intrinsic
def no_counts(_: Context, like: Strip) -> Typed:
    """Return zeros for ``add_to_counts``: one for each lane, or one in all for a long strip.

    Only AVX-512 has long strips. It has registers of bits, which it counts at once. AVX2 is slow to
    collect them. Lanes count in floats with AVX-512, as only those does LLVM add under a mask; they
    are exact up to 2²⁴.
    """
    integer = cast("types.Float", types.Integer.from_bitwidth(like.dtype.bitwidth))
    each = like if _has_avx512() else Strip(integer, like.lanes)
    counts = types.int64 if like.lanes * like.dtype.bitwidth > 512 else each
    return counts(like), lambda context, *_: ir.Constant(context.get_value_type(counts), None)


@intrinsic
def add_to_counts(_: Context, counts: types.Type, mask: types.Integer) -> Typed:
    """Add 1 for each lane whose bit is set."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        if not isinstance(counts, Strip):
            return builder.add(args[0], builder.ctpop(args[1]))
        bits = builder.trunc(args[1], ir.IntType(counts.lanes))
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), counts.lanes))
        if isinstance(counts.dtype, types.Float):
            ones = ir.Constant(args[0].type, [1.0] * counts.lanes)
            return builder.select(flags, builder.fadd(args[0], ones), args[0])
        return builder.add(args[0], builder.zext(flags, args[0].type))

    return counts(counts, types.int64), generate


@intrinsic
def total(_: Context, counts: types.Type) -> Typed:
    if not isinstance(counts, Strip):
        return types.int64(counts), lambda _, __, ___, args: args[0]
    integers = ir.VectorType(ir.IntType(counts.dtype.bitwidth), counts.lanes)
    name = f"llvm.vector.reduce.add.v{counts.lanes}i{counts.dtype.bitwidth}"

    def emit(builder: ir.IRBuilder, each: ir.Value) -> ir.Value:
        each = each if each.type == integers else builder.fptosi(each, integers)
        prototype = ir.FunctionType(integers.element, [integers])
        add = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.zext(builder.call(add, [each]), _I64)

    return _lanewise(emit, (counts,), types.int64)


@intrinsic
def to_floats(_: Context, counts: Strip, like: Strip) -> Typed:
    return _lanewise(
        lambda b, x, y: x if x.type == y.type else b.sitofp(x, y.type), (counts, like), like
    )


@intrinsic
def count_bits(_: Context, mask: types.Integer) -> Typed:
    return types.int64(types.int64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def first_bit(_: Context, mask: types.Integer) -> Typed:
    """Return the lowest lane that is set; 64 if none is."""
    zero_is_undefined = ir.IntType(1)(0)
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(
        args[0], zero_is_undefined
    )


def sorting_network(size: int) -> list[tuple[int, int]]:
    """Return the pairs of places to put in order, by Batcher's odd-even merge sort."""
    powers = [2**k for k in range((size - 1).bit_length())]
    return [
        (low, low + gap)
        for run in powers
        for gap in reversed(powers[: run.bit_length()])
        for start in range(gap % run, size - gap, 2 * gap)
        for low in range(start, min(start + gap, size - gap))
        if low // (2 * run) == (low + gap) // (2 * run)
    ]


@intrinsic(prefer_literal=True)
def middle_two(_: Context, strips: types.Array, count: types.IntegerLiteral, like: Strip) -> Typed:
    """Return each lane's two middle values among an array's first strips; ``count`` is even."""
    strip, size = like, count.literal_value
    pair = UniTuple(strip, 2)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(strips)(context, builder, args[0]).data
        first = builder.bitcast(data, context.get_value_type(strip).as_pointer())
        held = [builder.load(builder.gep(first, [ir.IntType(32)(k)]), align=1) for k in range(size)]
        for low, high in sorting_network(size):  # The compiler drops what the middle does not need.
            x, y = held[low], held[high]
            held[low], held[high] = (
                choose(builder, "<", x, y, x, y),
                choose(builder, ">", x, y, x, y),
            )
        return context.make_tuple(builder, pair, held[size // 2 - 1 : size // 2 + 1])

    return pair(strips, count, like), generate
