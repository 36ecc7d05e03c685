"""`rand_k` on a chunk."""

import numpy as np

from ..formats import RandK
from .message import Ahead, Message
from .support import Array, at, jit, random_word


@jit
def _transfer(chunk: Array, start: int, message: Message, encoding: bool) -> None:
    """Copy the kept entries between a chunk and the payload; see `reference._kept_indices`."""
    numel, k = message.numel, message.settings[0]
    values, gain = at(message.payload, k, chunk.dtype), chunk.dtype.type(numel / k)
    offset = int(np.int64(message.key >> np.uint64(1))) % numel
    stride, spare = divmod(numel, k)
    done = 0
    while done < len(chunk):  # twice where the offset wraps around inside the chunk
        low = (start + done - offset) % numel
        high = min(numel, low + len(chunk) - done)
        first = low * k // numel
        edge, remainder = divmod(first * numel, k)
        draws = at(message.work, min(k, (high * k + numel - 1) // numel) - first, np.uint32)
        for i in range(len(draws)):
            draws[i] = random_word(message.key, first + i)
        for i in range(len(draws)):
            remainder += spare
            carry = int(remainder >= k)
            remainder -= carry * k
            pick = edge + ((np.int64(draws[i]) * (stride + carry)) >> 32)
            if low <= pick < high:
                if encoding:
                    values[np.uint64(first + i)] = chunk[np.uint64(pick - low + done)]
                else:
                    chunk[np.uint64(pick - low + done)] = values[np.uint64(first + i)] * gain
            edge += stride + carry
        done += high - low


@jit
def encode(fmt: RandK, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    _transfer(chunk, start, message, True)


@jit
def decode(fmt: RandK, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    chunk[:] = 0
    _transfer(chunk, start, message, False)
