"""Rotates and quantizes one `tile`."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from llvmlite import ir

from ..formats import BLOCK, GAIN, LEVELS, THRESHOLDS, TILT
from .tile import (
    CODES,
    DOT,
    ENCODED_BLOCKS,
    ENCODER_ROW,
    ENERGY,
    RUN,
    SIGNS,
    draw_signs,
    load_rows,
    negate_where,
    prefetch,
    store_rows,
)
from .vectors import F32, I32, Vector, butterflies, fence, kernel, lanes_to_rows, load_four, loop

# At 4 bits, a polynomial that is k at the k-th threshold finds the level in fewer steps than a search.
_TOP = 2.5
_CURVE = np.polyfit(THRESHOLDS[4], np.arange(1, 8) / THRESHOLDS[4], 3, w=THRESHOLDS[4]).tolist()


def _pairs(
    address: Vector, stride: int, firsts: list[Vector] | None = None
) -> Iterator[tuple[Vector, Vector]]:
    """Rows i and i + 8 of sixteen rows of floats, after all butterflies but theirs.

    The first eight may be in registers already. They wait in memory for the others, since sixteen would not fit.
    """
    store_rows(address, stride, butterflies(firsts or load_rows(address, stride, F32, ENCODED_BLOCKS, 8)))
    fence(address.builder)
    seconds = butterflies(load_rows(address + 8 * stride, stride, F32, ENCODED_BLOCKS, 8))
    for i, second in enumerate([row.settled() for row in seconds]):
        fence(address.builder)
        yield (address + i * stride).load(F32, ENCODED_BLOCKS), second


def _tilt_in(values: Vector, tile: Vector, signs: Vector, energy: Vector) -> None:
    """The first trip, for one run of each block. It also adds the squares to `energy`."""
    lanes, word = ENCODED_BLOCKS, signs.load(I32, ENCODED_BLOCKS)
    total = energy.load(F32, lanes)
    totals, rows, seconds = [total.like(0), total], [], tile + 8 * ENCODER_ROW
    for first in range(0, RUN, 4):
        fence(tile.builder)
        for i, b in enumerate(load_four(values + 4 * first, 4 * BLOCK, F32, lanes), start=first):
            totals[i % 2] = b.call("fmuladd", b, totals[i % 2]).settled()
            if i < 8:
                rows.append(b)
                continue
            a, tilt = rows[i - 8], b.like(TILT)
            rows[i - 8] = negate_where(word, i - 8, b.call("fmuladd", tilt, a)).settled()
            (tile + i * ENCODER_ROW).store(negate_where(word, i, a.call("fmuladd", tilt, b.apply("fneg", b))))
    energy.store(totals[0] + totals[1])
    store_rows(tile, ENCODER_ROW, butterflies(rows))
    fence(tile.builder)
    store_rows(seconds, ENCODER_ROW, butterflies(load_rows(seconds, ENCODER_ROW, F32, lanes, 8)))


def _middle_trip(work: Vector, ahead: Sequence[Vector]) -> None:
    stride = 16 * ENCODER_ROW
    with loop(work.builder, 16) as step:
        prefetch(ahead, 1, step, ENCODED_BLOCKS)
        column, firsts = work + step * ENCODER_ROW, []
        word = (column + SIGNS + stride).load(I32, ENCODED_BLOCKS)
        for i, (a, b) in enumerate(_pairs(column, stride)):
            firsts.append(negate_where(word, i, a + b).settled())
            (column + (8 + i) * stride).store(negate_where(word, 8 + i, a - b))
        for i, (a, b) in enumerate(_pairs(column, stride, firsts)):
            store_rows(column + i * stride, 8 * stride, [a + b, a - b])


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


def _quantize(rows: Vector, bits: int, deviation: Vector, work: Vector, codes: Vector) -> None:
    """Transform the sixteen `rows`. Store their codes, 16 bits to a row of `codes`, and add to the dot product."""
    dots = [deviation.like(0), (work + DOT).load(F32, ENCODED_BLOCKS)]  # two chains hide the latency
    words, per_word = [deviation.cast("bitcast", I32).like(0)] * bits, 16 // bits

    def in_order() -> Iterator[Vector]:
        differences = []
        for a, b in _pairs(rows, ENCODER_ROW):
            differences.append((a - b).settled())
            yield a + b
        yield from differences

    for i, row in enumerate(in_order()):
        size, (part, place) = row.call("fabs"), divmod(i, per_word)
        index, level = _index_and_level(bits, size, deviation)
        sign = (row.cast("bitcast", I32) >> (32 - bits * (place + 1))) & (1 << (bits * (place + 1) - 1))
        words[part] = (words[part] | sign | (index << (bits * place))).settled()
        dots[i % 2] = size.call("fmuladd", level, dots[i % 2]).settled()
    store_rows(codes, ENCODER_ROW, words)
    (work + DOT).store(dots[0] + dots[1])


def _encode(
    bits: int, values: Vector, codes: Vector, work: Vector, key: Vector, block: Vector, *ahead: Vector
) -> None:
    """Write the codes of ENCODED_BLOCKS blocks, and leave |x|^2 at ENERGY and <Rx, Q(Rx)> at DOT."""
    builder, lanes, row_bytes = work.builder, ENCODED_BLOCKS, ENCODER_ROW
    draw_signs(work, key, block, lanes, row_bytes)
    zero = Vector(builder, ir.VectorType(F32, lanes)(None))
    for total in (ENERGY, DOT):
        (work + total).store(zero)
    with loop(builder, 16) as group:
        prefetch(ahead, 0, group, lanes)
        tile = work + group * (16 * row_bytes)
        _tilt_in(values + group * 64, tile, work + SIGNS + group * row_bytes, work + ENERGY)
    _middle_trip(work, ahead)
    deviation = (work + ENERGY).load(F32, lanes).call("sqrt") * GAIN
    with loop(builder, 16) as group:
        prefetch(ahead, 2, group, lanes)
        rows = work + group * (16 * row_bytes)
        _quantize(rows, bits, deviation, work, work + CODES + group * (bits * row_bytes))
    with loop(builder, bits) as part:
        halves = load_rows(work + CODES + part * (16 * row_bytes), row_bytes, I32, lanes)
        words = [low | (high << 16) for low, high in zip(halves[::2], halves[1::2], strict=True)]
        for lane, row in enumerate(lanes_to_rows(words, lanes)):
            (codes + part * 32 + lane * 32 * bits).store(row)


encode_1, encode_2, encode_4 = (kernel()(functools.partial(_encode, bits)) for bits in LEVELS)
