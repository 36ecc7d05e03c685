"""The vector code of `balanced`: loops along a row of any length, and over the places of zeros.

numba would vectorize such loops by itself, but only long ones, and with a scalar loop for the remainder.
"""

from collections.abc import Callable

from llvmlite import ir

from ..formats import TRACE
from ..zeros import WORD
from .vectors import F32, I32, WIDE, Variable, Vector, kernel, loop

_LANES = 16 if WIDE else 8
_UNROLLED = 4


class _Window:
    """One vector of each array that a loop walks. Lanes beyond the arrays' end read as zeros, and are not written."""

    def __init__(self, index: Vector, inside: Vector | None = None) -> None:
        self.index, self._offset, self._inside = index, index * 4, inside

    def load(self, array: Vector) -> Vector:
        return (array + self._offset).load(F32, _LANES, self._inside)

    def store(self, array: Vector, values: Vector) -> None:
        (array + self._offset).store(values, self._inside)


def _walk(count: Vector, body: Callable[[_Window, int], None]) -> None:
    """Cover `count` floats. `body` also gets its place in an unrolled group, so that it can keep several sums."""
    builder, group = count.builder, _UNROLLED * _LANES
    groups, vectors = count & -group, count & -_LANES
    with loop(builder, groups, step=group) as first:
        for place in range(_UNROLLED):
            body(_Window(first + place * _LANES), place)
    with loop(builder, vectors, start=groups, step=_LANES) as first:
        body(_Window(first), 0)
    with builder.if_then((count > vectors).value):
        lanes = Vector(builder, ir.VectorType(I32, _LANES)(list(range(_LANES))))
        body(_Window(vectors, (count - vectors).cast("trunc", I32).broadcast(_LANES) > lanes), 1)


@kernel("float32")
def energy(row: Vector, count: Vector) -> Vector:
    """The sum of squares."""
    sums = [Variable(row.builder, F32, _LANES) for _ in range(_UNROLLED)]

    def body(window: _Window, place: int) -> None:
        x = window.load(row)
        sums[place].set(x.call("fmuladd", x, sums[place].get()))

    _walk(count, body)
    a, b, c, d = (each.get() for each in sums)
    total = (a + b) + (c + d)
    while (half := total.lanes // 2) > 1:
        total = total.part(0, half) + total.part(half, half)
    return total.apply("extract_element", total, I32(0)) + total.apply("extract_element", total, I32(1))


@kernel()
def add_squares(row: Vector, count: Vector, factor: Vector, energies: Vector) -> None:
    """Add the square of ``row * factor`` to `energies`, and TRACE too where that is not zero."""
    factor = factor.broadcast(_LANES)

    def body(window: _Window, _: int) -> None:
        x = window.load(row) * factor
        trace = x.is_zero().select(x.like(0), x.like(TRACE))
        window.store(energies, window.load(energies) + x.call("fmuladd", x, trace))

    _walk(count, body)


@kernel()
def divide(row: Vector, count: Vector, by_row: Vector, by_column: Vector, target: Vector) -> None:
    """Take the scales out, given their reciprocals."""
    by_row = by_row.broadcast(_LANES)
    _walk(count, lambda window, _: window.store(target, window.load(row) * by_row * window.load(by_column)))


@kernel()
def multiply(row: Vector, count: Vector, by_row: Vector, by_column: Vector) -> None:
    """Put the scales back."""
    by_row = by_row.broadcast(_LANES)
    _walk(count, lambda window, _: window.store(row, window.load(row) * window.load(by_column) * by_row))


@kernel()
def find_zeros(values: Vector, words: Vector, places: Vector) -> None:
    """Write so many `words` of `places`."""
    with loop(values.builder, words) as word:
        for first in range(0, WORD, 32):
            zeros = (values + (word * WORD + first) * 4).load(F32, 32).is_zero()
            (places + word * 8 + first // 8).store(zeros.apply("bitcast", zeros, I32))


@kernel()
def put_zeros(values: Vector, count: Vector, places: Vector) -> None:
    """Set those of `count` floats to zero that the bits at `places` mark."""
    each_bit = Vector(values.builder, ir.VectorType(I32, _LANES)([1 << lane for lane in range(_LANES)]))

    def body(window: _Window, _: int) -> None:
        # A select would become a masked store, which is slow on AMD's processors.
        bits = (places + (window.index >> 3)).load(ir.IntType(_LANES), 1).cast("zext", I32).broadcast(_LANES)
        kept = (bits & each_bit).is_zero().cast("sext", I32).settled()
        window.store(values, (window.load(values).cast("bitcast", I32) & kept).cast("bitcast", F32))

    _walk(count, body)
