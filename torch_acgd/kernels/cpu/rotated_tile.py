"""The vector code of `rotated`, for one tile: a few blocks side by side, each in its own lane.

A tile is 256 rows of one 256-bit vector. A 256-point transform is a 16-point one over the low four bits of
the row number and another over the high four. In the order low, high, signs, high, low, both rounds take
three trips over the tile, each with sixteen rows in registers and no shuffles. Only the way in and out
transposes, so that a block is 256 neighbouring values and has a scale of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..formats import BLOCK, GAIN, LEVELS, THRESHOLDS, TILT
from ..hashing import ROUNDS
from .vectors import F32, I16, I32, Vector, butterflies, lanes_to_rows, load_transposed, loop

ROW = 32  # bytes
# Byte offsets in the work space, after the tile itself.
SIGNS, CODES, ENERGY, DOT = (ROW * row for row in (BLOCK, BLOCK + 32, BLOCK + 96, BLOCK + 97))
TILE_BYTES = DOT + ROW
SIGN_BIT = 1 << 31
# At 4 bits, a polynomial that is k at the k-th threshold finds the level in fewer steps than a search.
_TOP = 2.5
_CURVE = np.polyfit(THRESHOLDS[4], np.arange(1, 8) / THRESHOLDS[4], 3, w=THRESHOLDS[4]).tolist()


def _store_halves(address: Vector, word: Vector) -> None:
    """Split 32-bit words into two rows of 16 bits, as wide as fits the lanes."""
    for i, half in enumerate((word, word >> 16)):
        (address + i * ROW).store(half.cast("trunc", I16) if word.lanes == 16 else half)


def _draw_signs(work: Vector, key: Vector, block: Vector, lanes: int) -> None:
    """`hashing.words` for these blocks, as 32 rows of 16 signs."""
    addends = [half.cast("trunc", I32).broadcast(lanes) for half in (key, key >> 32)]
    offsets = Vector(work.builder, ir.VectorType(I32, lanes)(list(range(0, 16 * lanes, 16))))
    with loop(work.builder, 16) as i:
        state = (block * 16 + i).cast("trunc", I32).broadcast(lanes) + offsets
        for (multiplier, shift), addend in zip(ROUNDS, addends + [state.like(0)] * 2, strict=True):
            state = state * multiplier + addend
            state = state ^ (state >> shift)
        _store_halves(work + SIGNS + i * (2 * ROW), state)


def _negate_where(mask: Vector, row: Vector) -> Vector:
    if row.element == F32:
        return (row.cast("bitcast", I32) ^ (mask & SIGN_BIT)).cast("bitcast", F32)
    return (row ^ mask) - mask


def _flip(rows: list[Vector], signs: Vector) -> list[Vector]:
    word = signs.load(I16 if rows[0].lanes == 16 else I32, rows[0].lanes)
    return [_negate_where(word.bit_mask(i), row) for i, row in enumerate(rows)]


def _load_rows(address: Vector, step: int, element: Any) -> list[Vector]:
    return [(address + i * step * ROW).load(element, 16 if element == I16 else 8) for i in range(16)]


def _store_rows(address: Vector, step: int, rows: list[Vector]) -> None:
    for i, row in enumerate(rows):
        (address + i * step * ROW).store(row)


def _prefetch(ahead: Sequence[Vector], trip: int, step: Vector, lanes: int) -> None:
    """Fetch a little of the memory that the caller needs next, evenly over the three trips' steps."""
    first, last = lanes * trip // 3, lanes * (trip + 1) // 3
    for stream in ahead:
        for line in range(last - first):
            (stream + step * (64 * (last - first)) + 64 * (16 * first + line)).prefetch()


def _middle_trip(work: Vector, element: Any, ahead: Sequence[Vector]) -> None:
    with loop(work.builder, 16) as column:
        rows = butterflies(_load_rows(work + column * ROW, 16, element))
        _prefetch(ahead, 1, column, rows[0].lanes)
        _store_rows(work + column * ROW, 16, butterflies(_flip(rows, work + SIGNS + (column + 16) * ROW)))


def _index_and_level(bits: int, size: Vector, deviation: Vector) -> tuple[Vector, Vector]:
    """Quantize magnitudes whose root mean square is `deviation`."""
    if bits == 1:
        return size.cast("bitcast", I32).like(0), size.like(1)
    if bits == 2:
        above = size > deviation * THRESHOLDS[2][0]
        return above.cast("zext", I32), above.select(*map(size.like, reversed(LEVELS[2])))
    size = size * deviation.apply("fdiv", deviation.like(1), deviation)
    size = (size.like(_TOP) > size).select(size, size.like(_TOP))
    slope = size.like(_CURVE[0])
    for coefficient in _CURVE[1:]:
        slope = slope.call("fmuladd", size, size.like(coefficient))
    index = (slope * size).cast("fptosi", I32)
    return index, index.look_up(F32, LEVELS[4])


def _quantize(rows: list[Vector], bits: int, deviation: Vector, work: Vector, codes: Vector) -> None:
    """Store the codes of sixteen rows, 16 bits to a row of `codes`, and add to the dot product."""
    dots = [deviation.like(0), (work + DOT).load(F32, 8)]  # two chains hide the latency
    for part in range(bits):
        word = deviation.cast("bitcast", I32).like(0)
        for i, row in enumerate(rows[part * 16 // bits : (part + 1) * 16 // bits]):
            size = row.call("fabs")
            index, level = _index_and_level(bits, size, deviation)
            word |= (index | (row.cast("bitcast", I32) >> 31 << (bits - 1))) << (i * bits)
            dots[i % 2] = size.call("fmuladd", level, dots[i % 2])
        (codes + part * ROW).store(word)
    (work + DOT).store(dots[0] + dots[1])


def _encode(
    bits: int, values: Vector, codes: Vector, work: Vector, key: Vector, block: Vector, *ahead: Vector
) -> None:
    """Write the codes of 8 blocks, and leave |x|^2 at ENERGY and <Rx, Q(Rx)> at DOT."""
    builder = work.builder
    _draw_signs(work, key, block, 8)
    for total in (ENERGY, DOT):
        (work + total).store(Vector(builder, ir.VectorType(F32, 8)(None)))
    with loop(builder, 16) as group:
        _prefetch(ahead, 0, group, 8)
        rows = [row for i in (0, 32) for row in load_transposed(values + group * 64 + i, 4 * BLOCK, F32)]
        energies = [rows[0].like(0), (work + ENERGY).load(F32, 8)]
        for i, row in enumerate(rows):
            energies[i % 2] = row.call("fmuladd", row, energies[i % 2])
        (work + ENERGY).store(energies[0] + energies[1])
        pairs, tilt = list(zip(rows[:8], rows[8:], strict=True)), rows[0].like(TILT)
        rows = [b.call("fmuladd", tilt, a) for a, b in pairs]
        rows += [a.call("fmuladd", tilt, b.apply("fneg", b)) for a, b in pairs]
        rows = _flip(rows, work + SIGNS + group * ROW)
        _store_rows(work + group * (16 * ROW), 1, butterflies(rows[:8]) + butterflies(rows[8:]))
    _middle_trip(work, F32, ahead)
    deviation = (work + ENERGY).load(F32, 8).call("sqrt") * GAIN
    with loop(builder, 16) as group:
        _prefetch(ahead, 2, group, 8)
        rows = butterflies(_load_rows(work + group * (16 * ROW), 1, F32))
        _quantize(rows, bits, deviation, work, work + CODES + group * (bits * ROW))
    with loop(builder, bits) as part:
        halves = _load_rows(work + CODES + part * (16 * ROW), 1, I32)
        words = [low | (high << 16) for low, high in zip(halves[::2], halves[1::2], strict=True)]
        for lane, row in enumerate(lanes_to_rows(words)):
            (codes + part * 32 + lane * 32 * bits).store(row)


def _dequantize(bits: int, codes: Vector, element: Any, lanes: int) -> list[Vector]:
    rows = []
    for part in range(bits):
        word = (codes + part * ROW).load(element, lanes)
        for low in range(0, 16, bits):
            if bits == 4:
                size = ((word >> low) & 7).look_up(I32, LEVELS[4])
            else:
                size = (word.bit_mask(low) & (LEVELS[bits][0] ^ LEVELS[bits][-1])) ^ LEVELS[bits][0]
            rows.append(_negate_where(word.bit_mask(low + bits - 1), size))
    return rows


def _decode(
    bits: int,
    codes: Vector,
    scales: Vector,
    out: Vector,
    work: Vector,
    key: Vector,
    block: Vector,
    *ahead: Vector,
) -> None:
    """Decode in whole numbers: 16 blocks in int16, or at 4 bits 8 blocks in int32."""
    builder = work.builder
    element, lanes = (I32, 8) if bits == 4 else (I16, 16)
    _draw_signs(work, key, block, lanes)
    with loop(builder, bits) as part:
        words = load_transposed(codes + part * 32, 32 * bits, I32)
        if lanes == 16:
            more = load_transposed(codes + part * 32 + 8 * 32 * bits, 32 * bits, I32)
            words = [a.shuffle(b, range(16)) for a, b in zip(words, more, strict=True)]
        for i, word in enumerate(words):
            _store_halves(work + CODES + (part * 8 + i) * (2 * ROW), word)
    with loop(builder, 16) as group:
        _prefetch(ahead, 0, group, lanes)
        rows = _dequantize(bits, work + CODES + group * (bits * ROW), element, lanes)
        _store_rows(work + group * (16 * ROW), 1, butterflies(rows))
    _middle_trip(work, element, ahead)
    with loop(builder, 16) as group:
        _prefetch(ahead, 2, group, lanes)
        rows = _load_rows(work + group * (16 * ROW), 1, element)
        rows = _flip(butterflies(rows[:8]) + butterflies(rows[8:]), work + SIGNS + group * ROW)
        for lane, wholes in enumerate(zip(lanes_to_rows(rows[:8]), lanes_to_rows(rows[8:]), strict=True)):
            scale = (scales + 4 * lane).load(F32, 1).broadcast(8)
            a, b = (whole.cast("sitofp", F32) * scale for whole in wholes)
            target = out + group * 64 + 4 * BLOCK * lane
            target.store(a + b * TILT)  # not fused, so that every processor rounds alike
            (target + 32).store(a * TILT - b)


def _callable(body: Callable[..., None], bits: int) -> Any:
    """Make `body` a numba function of one tuple of 64-bit integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = len(signature.args[0])
        body(bits, *(Vector(builder, builder.extract_value(args[0], i)) for i in range(count)))
        return context.get_dummy_value()

    return intrinsic(lambda typing, numbers: (types.void(numbers), emit))


encode_1, encode_2, encode_4 = (_callable(_encode, bits) for bits in LEVELS)
decode_1, decode_2, decode_4 = (_callable(_decode, bits) for bits in LEVELS)
