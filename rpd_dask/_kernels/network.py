"""The middle of a few strips, by a sorting network that is spelled out as it is compiled."""

from collections.abc import Sequence

from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.types.containers import UniTuple
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .simd import Typed, choose, strip_of


def sorting_network(size: int) -> list[tuple[int, int]]:
    """The pairs of places to put in order, by Batcher's odd-even merge sort."""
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
def middle_two(_: Context, strips: types.Array, count: types.IntegerLiteral) -> Typed:
    """In each lane, the two middle values of an array's first strips; ``count`` is even."""
    strip, size = strip_of(strips), count.literal_value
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

    return pair(strips, count), generate
