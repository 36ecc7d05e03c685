"""`natural` on a chunk."""

import numpy as np

from ..formats import Natural
from .message import Ahead, Message
from .support import Array, address_of, at, jit, pack_plane, random_word, unpack_plane


@jit
def _plane(message: Message, start: int, bit: int) -> int:
    return message.payload + message.numel + bit * ((message.numel + 7) >> 3) + (start >> 3)


@jit
def encode(fmt: Natural, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    count, key = len(chunk), message.key
    low, high = at(message.payload + start, count, np.uint8), at(message.work, count, np.uint8)
    if chunk.itemsize == 4:
        single = at(address_of(chunk), count, np.uint32)
        for i in range(count):
            bits = np.uint32(0x7F800000) if np.uint32(single[i] & 0x7FFFFFFF) > 0x7F800000 else single[i]
            code = np.uint32(bits + (random_word(key, start + i) >> 9)) >> 23
            low[i], high[i] = code, code >> 8
    else:
        double = at(address_of(chunk), count, np.int64)
        for i in range(count):
            wide = 0x7FF << 52 if np.isnan(chunk[i]) else double[i]
            wide = (wide + (np.int64(random_word(key, start + i)) << 20)) >> 52
            low[i], high[i] = wide, wide >> 8
    for bit in range(1 if chunk.itemsize == 4 else 4):
        pack_plane(message.work, count, bit, _plane(message, start, bit))


@jit
def decode(fmt: Natural, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    count = len(chunk)
    for bit in range(1 if chunk.itemsize == 4 else 4):
        unpack_plane(_plane(message, start, bit), count, bit, message.work)
    low, high = at(message.payload + start, count, np.uint8), at(message.work, count, np.uint8)
    if chunk.itemsize == 4:
        single = at(address_of(chunk), count, np.uint32)
        for i in range(count):
            single[i] = (low[i] << 23) | (high[i] << 31)
    else:
        double = at(address_of(chunk), count, np.int64)
        for i in range(count):
            double[i] = (np.int64(low[i]) << 52) | (np.int64(high[i]) << 60)
