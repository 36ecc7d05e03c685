"""The vector code of `rotated`, for one tile: a few blocks side by side, each in its own lane.

A tile is 256 rows of one vector. A 256-point transform is a 16-point one over the low four bits of
the row number and another over the high four. In the order low, high, signs, high, low, both rounds take
three trips over the tile, each with sixteen rows in registers and no shuffles. Only the way in and out
transposes, so that a block is 256 neighbouring values and has a scale of its own.

With 512-bit vectors, the encoder takes twice as many blocks. The decoder's would then outgrow the first-level
cache, so its rows stay at 256 bits, and it works on two groups of sixteen at once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..formats import BLOCK, GAIN, LEVELS, THRESHOLDS, TILT
from ..hashing import ROUNDS
from .vectors import F32, I16, I32, WIDE, Vector, butterflies, join, lanes_to_rows, load_transposed, loop

ENCODED_BLOCKS = 16 if WIDE else 8
_GROUPS_AT_ONCE = 2 if WIDE else 1  # in the decoder
_ENCODER_ROW, _DECODER_ROW = 4 * ENCODED_BLOCKS, 32  # bytes
# Byte offsets in the work space, after the tile itself.
SIGNS, CODES, ENERGY, DOT = (_ENCODER_ROW * row for row in (BLOCK, BLOCK + 32, BLOCK + 96, BLOCK + 97))
TILE_BYTES = DOT + _ENCODER_ROW
SIGN_BIT = 1 << 31
# At 4 bits, a polynomial that is k at the k-th threshold finds the level in fewer steps than a search.
_TOP = 2.5
_CURVE = np.polyfit(THRESHOLDS[4], np.arange(1, 8) / THRESHOLDS[4], 3, w=THRESHOLDS[4]).tolist()


def _store_halves(address: Vector, word: Vector, row: int) -> None:
    """Split 32-bit words into two rows of 16 bits, in lanes as wide as fits the `row`."""
    for i, half in enumerate((word, word >> 16)):
        (address + i * row).store(half if 4 * word.lanes == row else half.cast("trunc", I16))


def _draw_signs(work: Vector, key: Vector, block: Vector, lanes: int, row: int) -> None:
    """`hashing.words` for these blocks, as 32 rows of 16 signs."""
    addends = [half.cast("trunc", I32).broadcast(lanes) for half in (key, key >> 32)]
    offsets = Vector(work.builder, ir.VectorType(I32, lanes)(list(range(0, 16 * lanes, 16))))
    with loop(work.builder, 16) as i:
        state = (block * 16 + i).cast("trunc", I32).broadcast(lanes) + offsets
        for (multiplier, shift), addend in zip(ROUNDS, addends + [state.like(0)] * 2, strict=True):
            state = state * multiplier + addend
            state = state ^ (state >> shift)
        _store_halves(work + SIGNS + i * (2 * row), state, row)


def _negate_where(word: Vector, bit: int, row: Vector) -> Vector:
    if row.element == F32:
        return (row.cast("bitcast", I32) ^ (word.bit_mask(bit) & SIGN_BIT)).cast("bitcast", F32)
    if WIDE:  # this form suits its mask registers
        return word.has_bit(bit).select(row.like(0) - row, row)
    return (row ^ word.bit_mask(bit)) - word.bit_mask(bit)


def _flip(rows: list[Vector], signs: Vector) -> list[Vector]:
    word = signs.load(I16 if rows[0].element == I16 else I32, rows[0].lanes)
    return [_negate_where(word, i, row) for i, row in enumerate(rows)]


def _load_rows(address: Vector, stride: int, element: Any, lanes: int) -> list[Vector]:
    return [(address + i * stride).load(element, lanes) for i in range(16)]


def _store_rows(address: Vector, stride: int, rows: list[Vector]) -> None:
    for i, row in enumerate(rows):
        (address + i * stride).store(row)


def _prefetch(ahead: Sequence[Vector], trip: int, step: Vector, blocks: int, steps: int = 16) -> None:
    """Fetch a little of the memory that the caller needs next, evenly over the three trips' steps."""
    first, last = blocks * trip // 3, blocks * (trip + 1) // 3
    lines = (last - first) * 16 // steps
    for stream in ahead:
        for line in range(lines):
            (stream + step * (64 * lines) + 64 * (16 * first + line)).prefetch()


def _middle_trip(work: Vector, element: Any, blocks: int, ahead: Sequence[Vector], at_once: int = 1) -> None:
    row = blocks * (2 if element == I16 else 4)
    with loop(work.builder, 16 // at_once) as step:
        column = work + step * (at_once * row)
        rows = butterflies(_load_rows(column, 16 * row, element, at_once * blocks))
        _prefetch(ahead, 1, step, blocks, 16 // at_once)
        _store_rows(column, 16 * row, butterflies(_flip(rows, column + SIGNS + 16 * row)))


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
    return index, index.look_up(F32, LEVELS[4] * (index.lanes // 8))


def _quantize(rows: list[Vector], bits: int, deviation: Vector, work: Vector, codes: Vector) -> None:
    """Store the codes of sixteen rows, 16 bits to a row of `codes`, and add to the dot product."""
    dots = [deviation.like(0), (work + DOT).load(F32, ENCODED_BLOCKS)]  # two chains hide the latency
    for part in range(bits):
        word = deviation.cast("bitcast", I32).like(0)
        for i, row in enumerate(rows[part * 16 // bits : (part + 1) * 16 // bits]):
            size = row.call("fabs")
            index, level = _index_and_level(bits, size, deviation)
            word |= (index | (row.cast("bitcast", I32) >> 31 << (bits - 1))) << (i * bits)
            dots[i % 2] = size.call("fmuladd", level, dots[i % 2])
        (codes + part * _ENCODER_ROW).store(word)
    (work + DOT).store(dots[0] + dots[1])


def _encode(
    bits: int, values: Vector, codes: Vector, work: Vector, key: Vector, block: Vector, *ahead: Vector
) -> None:
    """Write the codes of ENCODED_BLOCKS blocks, and leave |x|^2 at ENERGY and <Rx, Q(Rx)> at DOT."""
    builder, lanes, row_bytes = work.builder, ENCODED_BLOCKS, _ENCODER_ROW
    _draw_signs(work, key, block, lanes, row_bytes)
    for total in (ENERGY, DOT):
        (work + total).store(Vector(builder, ir.VectorType(F32, lanes)(None)))
    with loop(builder, 16) as group:
        _prefetch(ahead, 0, group, lanes)
        rows = [
            row for i in (0, 32) for row in load_transposed(values + group * 64 + i, 4 * BLOCK, F32, lanes)
        ]
        energies = [rows[0].like(0), (work + ENERGY).load(F32, lanes)]
        for i, row in enumerate(rows):
            energies[i % 2] = row.call("fmuladd", row, energies[i % 2])
        (work + ENERGY).store(energies[0] + energies[1])
        pairs, tilt = list(zip(rows[:8], rows[8:], strict=True)), rows[0].like(TILT)
        rows = [b.call("fmuladd", tilt, a) for a, b in pairs]
        rows += [a.call("fmuladd", tilt, b.apply("fneg", b)) for a, b in pairs]
        rows = _flip(rows, work + SIGNS + group * row_bytes)
        _store_rows(work + group * (16 * row_bytes), row_bytes, butterflies(rows[:8]) + butterflies(rows[8:]))
    _middle_trip(work, F32, lanes, ahead)
    deviation = (work + ENERGY).load(F32, lanes).call("sqrt") * GAIN
    with loop(builder, 16) as group:
        _prefetch(ahead, 2, group, lanes)
        rows = butterflies(_load_rows(work + group * (16 * row_bytes), row_bytes, F32, lanes))
        _quantize(rows, bits, deviation, work, work + CODES + group * (bits * row_bytes))
    with loop(builder, bits) as part:
        halves = _load_rows(work + CODES + part * (16 * row_bytes), row_bytes, I32, lanes)
        words = [low | (high << 16) for low, high in zip(halves[::2], halves[1::2], strict=True)]
        for lane, row in enumerate(lanes_to_rows(words, lanes)):
            (codes + part * 32 + lane * 32 * bits).store(row)


def _load_groups(address: Vector, stride: int, element: Any, lanes: int) -> Vector:
    """The same row of each group that the decoder has in hand."""
    return join([(address + i * stride).load(element, lanes) for i in range(_GROUPS_AT_ONCE)])


def _dequantize(bits: int, codes: Vector, element: Any, lanes: int) -> list[Vector]:
    rows, levels = [], LEVELS[bits]
    for part in range(bits):
        word = _load_groups(codes + part * _DECODER_ROW, bits * _DECODER_ROW, element, lanes)
        for low in range(0, 16, bits):
            if WIDE:  # the table has room for the signs, and repeats so that higher bits do not matter
                signed = (*levels, *(-level for level in levels)) * (word.lanes >> bits)
                rows.append(((word >> low) & (word.lanes - 1)).look_up(element, signed))
                continue
            if bits == 4:
                size = ((word >> low) & 7).look_up(I32, levels)
            else:
                size = (word.bit_mask(low) & (levels[0] ^ levels[-1])) ^ levels[0]
            rows.append(_negate_where(word, low + bits - 1, size))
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
    builder, row_bytes, steps = work.builder, _DECODER_ROW, 16 // _GROUPS_AT_ONCE
    element, lanes = (I32, 8) if bits == 4 else (I16, 16)
    _draw_signs(work, key, block, lanes, row_bytes)
    with loop(builder, bits) as part:
        for i, word in enumerate(load_transposed(codes + part * 32, 32 * bits, I32, lanes)):
            _store_halves(work + CODES + (part * 8 + i) * (2 * row_bytes), word, row_bytes)
    with loop(builder, steps) as step:
        _prefetch(ahead, 0, step, lanes, steps)
        group = step * _GROUPS_AT_ONCE
        rows = butterflies(_dequantize(bits, work + CODES + group * (bits * row_bytes), element, lanes))
        for i in range(_GROUPS_AT_ONCE):
            _store_rows(
                work + (group + i) * (16 * row_bytes), row_bytes, [r.part(i * lanes, lanes) for r in rows]
            )
    _middle_trip(work, element, lanes, ahead, _GROUPS_AT_ONCE)
    with loop(builder, steps) as step:
        _prefetch(ahead, 2, step, lanes, steps)
        group = step * _GROUPS_AT_ONCE
        rows = [
            _load_groups(work + (group * 16 + i) * row_bytes, 16 * row_bytes, element, lanes)
            for i in range(16)
        ]
        rows = _flip(butterflies(rows[:8]) + butterflies(rows[8:]), work + SIGNS + group * row_bytes)
        halves = zip(lanes_to_rows(rows[:8], lanes), lanes_to_rows(rows[8:], lanes), strict=True)
        for lane, wholes in enumerate(halves):
            scale = (scales + 4 * lane).load(F32, 1).broadcast(wholes[0].lanes)
            a, b = (whole.cast("sitofp", F32) * scale for whole in wholes)
            first, second = a + b * TILT, a * TILT - b  # not fused, so that every processor rounds alike
            for i in range(_GROUPS_AT_ONCE):
                target = out + (group + i) * 64 + 4 * BLOCK * lane
                target.store(first.part(8 * i, 8))
                (target + 32).store(second.part(8 * i, 8))


def _callable(body: Callable[..., None], bits: int) -> Any:
    """Make `body` a numba function of one tuple of 64-bit integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = len(signature.args[0])
        body(bits, *(Vector(builder, builder.extract_value(args[0], i)) for i in range(count)))
        return context.get_dummy_value()

    return intrinsic(lambda typing, numbers: (types.void(numbers), emit))


encode_1, encode_2, encode_4 = (_callable(_encode, bits) for bits in LEVELS)
decode_1, decode_2, decode_4 = (_callable(_decode, bits) for bits in LEVELS)
