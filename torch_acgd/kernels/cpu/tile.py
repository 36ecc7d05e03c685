"""What the vector code of `rotated` shares. It works on a tile: a few blocks side by side, each in its own lane.

A tile is 256 rows of one vector. A 256-point transform is a 16-point one over the low four bits of
the row number and another over the high four. In the order low, high, signs, high, low, both rounds take
three trips over the tile, each on sixteen rows at a time and with no shuffles. Only the way in and out
transposes, so that a block is 256 neighbouring values and has a scale of its own.

With 512-bit vectors, the encoder takes twice as many blocks. The decoder's would then outgrow the first-level
cache, so its rows stay at 256 bits, and it works on two groups of sixteen at once.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from ..formats import BLOCK
from ..hashing import ROUNDS
from .vectors import AVX2, F32, I32, WIDE, Variable, Vector, loop

ENCODED_BLOCKS = 16 if WIDE else 8
ENCODER_ROW = 4 * ENCODED_BLOCKS  # bytes
# Byte offsets in the work space, after the encoder's tile.
SIGNS, CODES, ENERGY, DOT = (ENCODER_ROW * row for row in (BLOCK, BLOCK + 32, BLOCK + 96, BLOCK + 97))
TILE_BYTES = DOT + ENCODER_ROW
RUN = 16  # values that the tilt mixes
SIGN_BIT = 1 << 31


def store_halves(address: Vector, words: Sequence[Vector], row: int) -> None:
    """Split 32-bit words into two rows of 16 bits. If there are two `words`, they hold the even and the odd lanes."""
    if len(words) == 1:
        halves = [words[0], words[0] >> 16]
    else:
        even, odd = words
        halves = [(even & 0xFFFF) | (odd << 16), (even >> 16) | (odd & 0xFFFF0000)]
    store_rows(address, row, halves)


def draw_signs(work: Vector, key: Vector, block: Vector, lanes: int, row: int) -> None:
    """`hashing.words` for these blocks, as 32 rows of 16 signs."""
    width, interleaved = row // 4, 4 * lanes // row
    low, high = (half.cast("trunc", I32).broadcast(width) for half in (key, key >> 32))
    offsets = Vector(work.builder, ir.VectorType(I32, width)(list(range(0, 16 * lanes, 16 * interleaved))))
    (stride, first_shift), *later_rounds = ROUNDS
    first = Variable(work.builder, I32, width)  # the first round's product grows by a constant
    first.set(((block * 16).cast("trunc", I32).broadcast(width) + offsets) * stride + low)
    with loop(work.builder, 16) as i:
        words = []
        for lane in range(interleaved):
            state = first.get() + 16 * lane * stride
            state = state ^ (state >> first_shift)
            for (multiplier, shift), addend in zip(later_rounds, (high, *[high.like(0)] * 2), strict=True):
                state = state * multiplier + addend
                state = state ^ (state >> shift)
            words.append(state)
        first.set(first.get() + stride)
        store_halves(work + SIGNS + i * (2 * row), words, row)


def negate_where(word: Vector, bit: int, row: Vector) -> Vector:
    if row.element == F32:
        return (row.cast("bitcast", I32) ^ (word.bit_mask(bit) & SIGN_BIT)).cast("bitcast", F32)
    if WIDE:  # this form suits its mask registers
        return word.has_bit(bit).select(row.like(0) - row, row)
    if AVX2:  # the lowest bit keeps the sign from being 0
        left = word.element.width - 1 - bit
        return row.times_sign((word | 1) << left if bit else (word << left) | 1)
    return (row ^ word.bit_mask(bit)) - word.bit_mask(bit)


def load_rows(address: Vector, stride: int, element: Any, lanes: int, count: int = 16) -> list[Vector]:
    return [(address + i * stride).load(element, lanes) for i in range(count)]


def store_rows(address: Vector, stride: int, rows: list[Vector]) -> None:
    for i, row in enumerate(rows):
        (address + i * stride).store(row)


def prefetch(ahead: Sequence[Vector], trip: int, step: Vector, blocks: int, steps: int = 16) -> None:
    """Fetch a little of the memory that the caller needs next, evenly over the three trips. An address may be 0."""
    first, last = blocks * trip // 3, blocks * (trip + 1) // 3
    lines = (last - first) * 16 // steps
    for stream in ahead:
        with step.builder.if_then((stream > 0).value):
            for line in range(lines):
                (stream + step * (64 * lines) + 64 * (16 * first + line)).prefetch()
