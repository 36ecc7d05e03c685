"""`rotated` on a chunk: the tails, the scales and extreme values. `tile_encoder` and `tile_decoder` do the rest."""

from typing import Any

import numpy as np
import torch

from ..formats import BLOCK, NEGLIGIBLE, Balanced, Rotated
from . import tile, tile_decoder, tile_encoder
from .message import Ahead, Message
from .support import CHUNK, Array, address_of, at, inlined, jit

_NEGLIGIBLE, _LANES = NEGLIGIBLE[torch.float32], tile.ENCODED_BLOCKS
_SMALLEST, _LARGEST = np.float32(1e-28), np.float32(1e30)  # beyond these, the squares may vanish or overflow
# Where a short tile is staged in the work space.
_CODES = tile.TILE_BYTES


@jit
def _copy(source: int, target: int, nbytes: int) -> None:
    words, copies = at(source, nbytes >> 2, np.uint32), at(target, nbytes >> 2, np.uint32)
    for i in range(nbytes >> 2):
        copies[i] = words[i]


@jit
def _further(address: int, offset: int) -> int:
    return address + offset if address else 0


@jit
def _encode_tile(bits: int, arguments: Any) -> None:
    if bits == 1:
        tile_encoder.encode_1(arguments)
    elif bits == 2:
        tile_encoder.encode_2(arguments)
    else:
        tile_encoder.encode_4(arguments)


@jit
def _normalize(address: int) -> Any:
    """Divide a block by its largest entry and return that. Return 0 for a negligible block."""
    bits, block = at(address, BLOCK, np.int32), at(address, BLOCK, np.float32)
    top = np.int32(0)
    for i in range(BLOCK):
        top = max(top, np.int32(bits[i] & 0x7FFFFFFF))
    peak = np.int32(top).view(np.float32)
    if peak < _NEGLIGIBLE:
        return np.float32(0)
    for i in range(BLOCK):
        block[i] /= peak
    return peak


@jit
def encode(fmt: Rotated | Balanced, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    size, work = 32 * fmt.bits, message.work
    blocks, all_blocks = (len(chunk) + BLOCK - 1) // BLOCK, (message.numel + BLOCK - 1) // BLOCK
    at(address_of(chunk), CHUNK, np.float32)[
        len(chunk) : (blocks + _LANES - 1) // _LANES * _LANES * BLOCK
    ] = 0
    energy, dot = at(work + tile.ENERGY, _LANES, np.float32), at(work + tile.DOT, _LANES, np.float32)
    for first in range(0, blocks, _LANES):
        block, lanes, offset = start // BLOCK + first, min(_LANES, blocks - first), 4 * BLOCK * first
        values, codes = address_of(chunk) + offset, message.payload + block * size
        scales = at(message.payload + all_blocks * size + 4 * block, lanes, np.float32)
        target = codes if lanes == _LANES else work + _CODES
        upcoming = _further(ahead[0], offset), _further(ahead[1], offset)
        arguments = (values, target, work, np.int64(message.key), block, upcoming[0], upcoming[1])
        _encode_tile(fmt.bits, arguments)
        ordinary = True
        for lane in range(_LANES):
            ordinary &= (energy[lane] > _SMALLEST) & (energy[lane] < _LARGEST)
        if ordinary:
            for lane in range(_LANES):
                scales[lane] = energy[lane] / dot[lane]
            continue
        again = False
        for lane in range(lanes):
            scales[lane] = 1
            if not _SMALLEST < energy[lane] < _LARGEST:
                scales[lane] = _normalize(values + 4 * BLOCK * lane)
                again |= scales[lane] != 0
        if again:
            _encode_tile(fmt.bits, arguments)
        for lane in range(lanes):
            if scales[lane] != 0:
                scales[lane] *= energy[lane] / dot[lane]
        if lanes < _LANES:
            _copy(target, codes, lanes * size)


@jit
def rotate_back(fmt: Rotated | Balanced, count: int, start: int, message: Message, ahead: Ahead) -> None:
    """Leave a chunk's whole numbers in the message's spare room, for `finish`."""
    size, work, lanes = 32 * fmt.bits, message.work, 8 if fmt.bits == 4 else 16
    blocks = (count + BLOCK - 1) // BLOCK
    for first in range(0, blocks, lanes):
        block, offset = start // BLOCK + first, 4 * BLOCK * first
        codes = message.payload + block * size
        if blocks - first < lanes:  # read nothing beyond the payload
            _copy(codes, work + _CODES, (blocks - first) * size)
            codes = work + _CODES
        arguments = (codes, message.spare + offset, work, np.int64(message.key), block)
        upcoming = (_further(ahead[0], offset), _further(ahead[1], offset), _further(ahead[2], offset))
        if fmt.bits == 1:
            tile_decoder.decode_1(arguments + upcoming)
        elif fmt.bits == 2:
            tile_decoder.decode_2(arguments + upcoming)
        else:
            tile_decoder.decode_4(arguments + upcoming)


@inlined
def finish(
    fmt: Rotated | Balanced, message: Message, start: int, first: int, count: int, chunk: int, scales: Any
) -> None:
    """Write `count` values of one block, from index `first` of the `chunk`. `tile_decoder` explains the `scales`."""
    block_scales = message.payload + (message.numel + BLOCK - 1) // BLOCK * 32 * fmt.bits
    rest = (count, at(block_scales + (start + first) // BLOCK * 4, 1, np.float32)[0], chunk + 4 * first)
    block, run = first // BLOCK, message.spare + first % BLOCK // tile.RUN * tile_decoder.RUN_STRIDE
    if fmt.bits == 4:  # a chunk is two tiles
        wholes = run + block // 8 * 4 * 8 * BLOCK + block % 8 * 4 * tile.RUN
        tile_decoder.finish_32((wholes,) + rest + scales)  # noqa: RUF005 (numba cannot unpack)
    else:
        tile_decoder.finish_16((run + block * 2 * tile.RUN,) + rest + scales)  # noqa: RUF005


@jit
def decode(fmt: Rotated | Balanced, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    """It writes whole blocks, so the chunk needs room for those."""
    rotate_back(fmt, len(chunk), start, message, ahead)
    for first in range(0, len(chunk), BLOCK):
        finish(fmt, message, start, first, BLOCK, address_of(chunk), ())
