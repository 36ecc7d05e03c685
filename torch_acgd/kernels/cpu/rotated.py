"""`rotated` on a chunk: the tails, the scales and extreme values. `rotated_tile` does the rest."""

from typing import Any

import numpy as np
import torch

from ..formats import BLOCK, NEGLIGIBLE, Balanced, Rotated
from . import rotated_tile as tile
from .message import Ahead, Message
from .support import CHUNK, Array, address_of, at, jit

_NEGLIGIBLE, _LANES = NEGLIGIBLE[torch.float32], tile.ENCODED_BLOCKS
# Where a short tile is staged in the work space.
_CODES = tile.TILE_BYTES
_SCALES = _CODES + CHUNK // 2


@jit
def _copy(source: int, target: int, nbytes: int) -> None:
    words, copies = at(source, nbytes >> 2, np.uint32), at(target, nbytes >> 2, np.uint32)
    for i in range(nbytes >> 2):
        copies[i] = words[i]


@jit
def _encode_tile(bits: int, arguments: Any) -> None:
    if bits == 1:
        tile.encode_1(arguments)
    elif bits == 2:
        tile.encode_2(arguments)
    else:
        tile.encode_4(arguments)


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
        arguments = (values, target, work, np.int64(message.key), block, ahead[0] + offset, ahead[1] + offset)
        _encode_tile(fmt.bits, arguments)
        again = False
        for lane in range(lanes):
            scales[lane] = 1
            if not 1e-28 < energy[lane] < 1e30:  # the squares vanished or overflowed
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
def decode(fmt: Rotated | Balanced, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    size, work, lanes = 32 * fmt.bits, message.work, 8 if fmt.bits == 4 else 16
    blocks, all_blocks = (len(chunk) + BLOCK - 1) // BLOCK, (message.numel + BLOCK - 1) // BLOCK
    for first in range(0, blocks, lanes):
        block, offset = start // BLOCK + first, 4 * BLOCK * first
        codes, scales = message.payload + block * size, message.payload + all_blocks * size + 4 * block
        if blocks - first < lanes:  # read nothing beyond the payload
            at(work + _CODES, (_SCALES + 64 - _CODES) >> 2, np.uint32)[:] = 0
            _copy(codes, work + _CODES, (blocks - first) * size)
            _copy(scales, work + _SCALES, (blocks - first) * 4)
            codes, scales = work + _CODES, work + _SCALES
        arguments = (codes, scales, address_of(chunk) + offset, work, np.int64(message.key), block)
        upcoming = (ahead[0] + offset, ahead[1] + offset, ahead[2] + offset)
        if fmt.bits == 1:
            tile.decode_1(arguments + upcoming)
        elif fmt.bits == 2:
            tile.decode_2(arguments + upcoming)
        else:
            tile.decode_4(arguments + upcoming)
