"""Rotates one `tile` back in whole numbers, and then turns stretches of those into floats."""

import functools
from collections.abc import Sequence
from typing import Any

from ..formats import LEVELS, TILT
from .tile import CODES, RUN, SIGNS, draw_signs, load_rows, negate_where, prefetch, store_halves, store_rows
from .vectors import (
    AVX2,
    F32,
    I16,
    I32,
    WIDE,
    Vector,
    butterflies,
    join,
    kernel,
    lanes_to_rows,
    load_transposed,
    loop,
)

_GROUPS_AT_ONCE = 2 if WIDE else 1
_DECODER_ROW = 32  # bytes
RUN_STRIDE = RUN * _DECODER_ROW  # bytes from one run of a decoded block to its next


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
            rows.append(negate_where(word, low + bits - 1, size))
    return rows


def _first_transform(bits: int, codes: Vector, element: Any, lanes: int) -> list[Vector]:
    """The butterflies across sixteen rows of levels. At 2 bits, tables of bytes can do their first stage."""
    if bits != 2 or not AVX2:
        return butterflies(_dequantize(bits, codes, element, lanes))
    words = [(codes + part * _DECODER_ROW).load(I16, lanes) for part in range(2)]
    pairs = [(word >> low) & 15 for word in words for low in range(0, 16, 4)]
    levels, halves = (*LEVELS[2], *(-level for level in LEVELS[2])), []
    for sign in (1, -1):
        # A lane's upper byte reads entry 0. That and the offset add one constant, which only the first output keeps.
        offset = 2 * max(levels)
        table = [first + sign * second + offset for second in levels for first in levels]
        total, *others = butterflies([pair.look_up_bytes(table) for pair in pairs])
        halves.append([total - len(pairs) * (offset + 256 * table[0]), *others])
    return [row for both in zip(*halves, strict=True) for row in both]


def _flip(rows: list[Vector], signs: Vector) -> list[Vector]:
    word = signs.load(I16 if rows[0].element == I16 else I32, rows[0].lanes)
    return [negate_where(word, i, row) for i, row in enumerate(rows)]


def _middle_trip(tile: Vector, work: Vector, element: Any, blocks: int, ahead: Sequence[Vector]) -> None:
    stride, steps = 16 * _DECODER_ROW, 16 // _GROUPS_AT_ONCE
    with loop(work.builder, steps) as step:
        column = step * (_GROUPS_AT_ONCE * _DECODER_ROW)
        rows = butterflies(load_rows(tile + column, stride, element, _GROUPS_AT_ONCE * blocks))
        prefetch(ahead, 1, step, blocks, steps)
        store_rows(tile + column, stride, butterflies(_flip(rows, work + column + SIGNS + stride)))


def _decode(
    bits: int, codes: Vector, tile: Vector, work: Vector, key: Vector, block: Vector, *ahead: Vector
) -> None:
    """Rotate back in whole numbers, up to the tilt: 16 blocks in int16, or at 4 bits 8 blocks in int32.

    In the end, the `tile` holds the first run of each block, then the second of each, and so on.
    """
    builder, row_bytes, steps = work.builder, _DECODER_ROW, 16 // _GROUPS_AT_ONCE
    element, lanes = (I32, 8) if bits == 4 else (I16, 16)
    draw_signs(work, key, block, lanes, row_bytes)
    with loop(builder, bits) as part:
        size, starts = 32 * bits, range(lanes // 8)
        sets = [
            load_transposed(codes + part * 32 + start * size, len(starts) * size, I32, 8) for start in starts
        ]
        for i, words in enumerate(zip(*sets, strict=True)):
            store_halves(work + CODES + (part * 8 + i) * (2 * row_bytes), words, row_bytes)
    with loop(builder, steps) as step:
        prefetch(ahead, 0, step, lanes, steps)
        group = step * _GROUPS_AT_ONCE
        rows = _first_transform(bits, work + CODES + group * (bits * row_bytes), element, lanes)
        for i in range(_GROUPS_AT_ONCE):
            store_rows(
                tile + (group + i) * (16 * row_bytes), row_bytes, [r.part(i * lanes, lanes) for r in rows]
            )
    _middle_trip(tile, work, element, lanes, ahead)
    with loop(builder, steps) as step:
        prefetch(ahead, 2, step, lanes, steps)
        group = step * _GROUPS_AT_ONCE
        rows = [
            _load_groups(tile + (group * 16 + i) * row_bytes, 16 * row_bytes, element, lanes)
            for i in range(16)
        ]
        rows = _flip(butterflies(rows[:8]) + butterflies(rows[8:]), work + SIGNS + group * row_bytes)
        halves = zip(lanes_to_rows(rows[:8], lanes), lanes_to_rows(rows[8:], lanes), strict=True)
        run = RUN * element.width // 8  # bytes
        for lane, (a, b) in enumerate(halves):
            for i in range(_GROUPS_AT_ONCE):
                target = tile + (group + i) * RUN_STRIDE + run * lane
                target.store(a.part(8 * i, 8))
                (target + run // 2).store(b.part(8 * i, 8))


def _finish(
    element: Any, wholes: Vector, count: Vector, scale: Vector, target: Vector, *scales: Vector
) -> None:
    """Scale and tilt `count` of a block's `wholes`, in runs of 16. No step is fused, so all processors round alike.

    For `balanced`, `scales` has a row's scale and the address of its columns'. If it has a third number, the
    result is added to `target`, and the sum multiplied by that.
    """
    size = element.width // 8
    with loop(wholes.builder, count, step=RUN) as first:
        halves = (
            (wholes + first * (RUN_STRIDE // RUN) + i * size).load(element, 8).cast("sitofp", F32)
            for i in (0, 8)
        )
        a, b = (half * scale.broadcast(8) for half in halves)
        for offset, x in ((first * 4, a + b * TILT), (first * 4 + 32, a * TILT - b)):
            if scales:
                x = x * (scales[1] + offset).load(F32, 8) * scales[0].broadcast(8)
            if len(scales) > 2:
                x = ((target + offset).load(F32, 8) + x) * scales[2].broadcast(8)
            (target + offset).store(x)


decode_1, decode_2, decode_4 = (kernel()(functools.partial(_decode, bits)) for bits in LEVELS)
finish_16, finish_32 = (kernel()(functools.partial(_finish, element)) for element in (I16, I32))
