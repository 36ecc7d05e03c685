"""`dithering` on a chunk. Encoding needs the whole segment's norm first, and takes the chunks in order."""

import numba
import numpy as np

from ..formats import Dithering
from .message import Ahead, Message
from .support import (
    CHUNK,
    OPTIONS,
    Array,
    address_of,
    at,
    count_ones,
    jit,
    pack_plane,
    random_word,
    trailing_zeros,
    unpack_plane,
)

# The cursor's slots: two floats for the norm so far, and two integers for the place in the unary stream.
_PEAK, _SUM, _BIT, _NEXT = range(4)
_SIGNS = 4 * CHUNK  # in the work space, after the levels


@numba.njit(fastmath={"reassoc", "arcp"}, **OPTIONS)
def _power_sum(chunk: Array, peak: float, p: float) -> float:
    total = 0.0
    if p == 2:
        for i in range(len(chunk)):
            total += (chunk[i] / peak) ** 2
    elif p == 1:
        for i in range(len(chunk)):
            total += abs(chunk[i] / peak)
    elif p < np.inf:
        for i in range(len(chunk)):
            total += abs(chunk[i] / peak) ** p
    return total


@jit
def _peak(chunk: Array) -> float:
    """The largest magnitude, or NaN. Comparing the bits as integers lets the loop be vectorized."""
    if chunk.itemsize == 4:
        single, top = at(address_of(chunk), len(chunk), np.int32), np.int32(0)
        for i in range(len(chunk)):
            top = max(top, np.int32(single[i] & 0x7FFFFFFF))
        return np.float64(np.int32(top).view(np.float32))
    double, wide = at(address_of(chunk), len(chunk), np.int64), np.int64(0)
    for i in range(len(chunk)):
        wide = max(wide, double[i] & 0x7FFFFFFFFFFFFFFF)
    return np.int64(wide).view(np.float64)


@jit
def survey(fmt: Dithering, chunk: Array, message: Message) -> None:
    """Take a chunk into the norm, which is kept relative to the largest entry so that it cannot overflow."""
    state, peak = at(message.cursor, 2, np.float64), _peak(chunk)
    if not peak <= state[_PEAK] and not np.isnan(state[_PEAK]):
        state[_SUM] *= (state[_PEAK] / peak) ** fmt.p
        state[_PEAK] = peak
    if state[_PEAK] > 1e-300:
        state[_SUM] += _power_sum(chunk, state[_PEAK], fmt.p)
    at(message.payload, 1, chunk.dtype)[0] = state[_PEAK] * state[_SUM] ** (1 / fmt.p)


@jit
def encode(fmt: Dithering, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    s, width, words = message.settings
    count, real = len(chunk), chunk.dtype.type
    norm = at(message.payload, 1, chunk.dtype)[0]
    stream = at(message.payload + chunk.itemsize, words, np.uint32)
    levels, signs = at(message.work, count, np.int32), at(message.work + _SIGNS, count, np.uint8)
    for i in range(count):
        steps = abs(chunk[i]) / norm * real(s)
        steps = min(steps, real(s)) if steps > 0 else real(0)
        uniform = real(np.int32(random_word(message.key, start + i) >> 8)) * real(2.0**-24)
        levels[i] = np.int32(steps) + np.int32(uniform < steps - real(np.int32(steps)))
        signs[i] = chunk[i] < 0
    pack_plane(message.work + _SIGNS, count, 0, address_of(stream) + 4 * words + (start >> 3))

    if start == 0:
        stream[:] = 0
    if width:
        pending, held, index = 0, 0, start * width >> 5
        for i in range(count):
            pending |= int(np.int64(levels[i])) << held
            held += width
            if held >= 32:
                stream[np.uint64(index)] = pending
                pending, held, index = pending >> 32, held - 32, index + 1
        if held:
            stream[index] = pending
        return
    cursor = at(message.cursor, 4, np.int64)
    bit = cursor[_BIT]
    index = min(bit >> 5, words - 1)
    word = np.int64(stream[index])
    for i in range(count):
        bit = min(bit + levels[i], 32 * words - 1)
        word = (word & -np.int64(bit >> 5 == index)) | (1 << (bit & 31))
        index = bit >> 5
        stream[np.uint64(index)] = word
        bit += 1
    cursor[_BIT] = bit


@jit
def _seek(stream: Array, ones: int) -> int:
    """The bit after the first `ones` set bits."""
    index = 0
    while index < len(stream) and count_ones(stream[index]) < ones:
        ones -= count_ones(stream[index])
        index += 1
    if index == len(stream):
        return 32 * index
    word = np.int64(stream[index])
    for _ in range(ones - 1):
        word &= word - 1
    return 32 * index + trailing_zeros(word) + 1


@jit
def _read_unary(stream: Array, bit: int, levels: Array) -> int:
    """Fill `levels` from `bit` on. A stream that runs out, as garbage may, gives zeros."""
    index = bit >> 5
    word = np.int64(stream[index]) >> (bit & 31) << (bit & 31) if index < len(stream) else 0
    for i in range(len(levels)):
        while word == 0:
            index += 1
            if index >= len(stream):
                levels[i:] = 0
                return 32 * len(stream)
            word = np.int64(stream[np.uint64(index)])
        end = 32 * index + trailing_zeros(word)
        levels[i], bit = end - bit, end + 1
        word &= word - 1
    return bit


@jit
def decode(fmt: Dithering, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    s, width, words = message.settings
    count, real = len(chunk), chunk.dtype.type
    stream = at(message.payload + chunk.itemsize, words, np.uint32)
    levels, signs = at(message.work, count, np.int32), at(message.work + _SIGNS, count, np.uint8)
    if width:
        pending, held, index = 0, 0, start * width >> 5
        for i in range(count):
            if held < width:
                pending |= int(np.int64(stream[np.uint64(index)])) << held
                held, index = held + 32, index + 1
            levels[i] = pending & ((1 << width) - 1)
            pending, held = pending >> width, held - width
    else:
        cursor = at(message.cursor, 4, np.int64)
        if cursor[_NEXT] != start:  # this thread begins in the middle
            cursor[_BIT] = _seek(stream, start)
        cursor[_BIT], cursor[_NEXT] = _read_unary(stream, cursor[_BIT], levels), start + count
    unpack_plane(address_of(stream) + 4 * words + (start >> 3), count, 0, message.work + _SIGNS)
    unit = at(message.payload, 1, chunk.dtype)[0] / real(s)
    for i in range(count):
        chunk[i] = real(np.int32(-levels[i]) if signs[i] else levels[i]) * unit
